"""The fast rollout of `fitted-cost`, whose plan changes only between blocks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.fitted_cost import FittedCost, FittedState
from jbandit.numerics.pytree import choose
from jbandit.policies.lags import Lags
from jbandit.simulation.plain import PlainRollout
from jbandit.simulation.rollout import Block


class PlannedRollout(PlainRollout):
    """It carries the same state as the plain rollout. The controller's `block` must be a multiple of the length."""

    controller: FittedCost

    def play(self, x: Array, controller: Any, t: Array, w: Array, last: Array | None) -> tuple[Array, Any, Block]:
        plant, n, basis = self.plant, len(t), Lags(self.plant, self.controller.memory)
        learned, samples, past, probe, stream = controller
        gain, feedforward, offset = learned.plan
        live: Any = n if last is None else last - t[0] + 1
        history, past, w = basis.unfold(basis.pack(past), w, None if last is None else live)

        held = learned.spread, learned.updates, stream
        spread, updates, streams = jax.tree.map(lambda a: jnp.repeat(a[..., None, :], n - 1, axis=-2), held)
        later = self.controller._probe(plant, spread, updates, streams, t[:-1, None], w[:, :-1])
        term = offset[:, None] + jnp.concatenate([probe[:, None], later], axis=1) + basis.terms(feedforward, history)
        end, states, u, c = self.environment.play_own_gains(t, x, gain, term, w, last)
        samples = _written(samples, t[0] - 1, jnp.concatenate([states, u, w, c[None]]).swapaxes(0, 1), live)

        final = t[0] + live - 1
        after = self.controller._learn_if_due(plant, learned, samples, final, live > 0)
        newest = lax.dynamic_index_in_dim(w, jnp.maximum(live - 1, 0), 1, keepdims=False)
        next_probe = self.controller._probe(plant, after.spread, after.updates, stream, final, newest)
        if last is not None:
            next_probe = choose(live > 0, next_probe, probe)
        updated = (t == final)[:, None] & (after.updates > learned.updates)[None]
        block = Block(states, u, w, c, updated, jnp.repeat(learned.response[..., None, :], n, axis=-2))
        return end, FittedState(after, samples, basis.unpack(past), next_probe, stream), block


def _written(ring: Array, played: Array, rows: Array, live: Any) -> Array:
    """The ring with the first `live` of `rows`, which do not pass a multiple of their number."""
    n, late = len(rows), played % len(rows)
    first = (played - late) % len(ring)
    if not isinstance(live, int):
        places = jnp.arange(n, dtype=jnp.int32)[:, None, None] - late
        kept = lax.dynamic_slice_in_dim(ring, first, n)
        rows = jnp.where((places >= 0) & (places < live), jnp.roll(rows, late, 0), kept)
    return lax.dynamic_update_slice_in_dim(ring, rows, first, 0)
