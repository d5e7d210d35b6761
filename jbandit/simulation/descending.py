"""The fast rollout of `gpc` over lags. Its updates never read the true state, so a block's are all made first."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.gpc import GPC, GPCState
from jbandit.numerics.pytree import choose
from jbandit.policies import ideal
from jbandit.policies.ideal_in_block import in_block
from jbandit.policies.lags import Lags
from jbandit.simulation.plain import PlainRollout
from jbandit.simulation.rollout import Block


class DescendingRollout(PlainRollout):
    """It carries the same state as the plain rollout."""

    controller: GPC

    def play(self, x: Array, controller: GPCState, t: Array, w: Array, last: Array | None) -> tuple[Array, Any, Block]:
        plant, n = self.plant, len(t)
        surrogate = in_block(Lags(plant, self.controller.memory), controller.past, w)

        def descend(learned: Any, given: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
            (M, optimiser), (place, now) = learned, given
            y, v, term = surrogate.reached(M, place)
            _, slopes = ideal.slopes_of(self.environment.cost_in(now), y, v)
            after = self.controller._moved(plant, M, optimiser, surrogate.pull_back(place, *slopes))
            return after if last is None else choose(now <= last, after, learned), (term, M)

        places = jnp.arange(n, dtype=jnp.uint32)
        (M, optimiser), (term, played) = lax.scan(descend, (controller.M, controller.optimiser), (places, t))
        end, states, u, c = self.environment.play_linear(t, x, plant.K0, term.swapaxes(0, 1), w, last)
        live = jnp.int32(n) if last is None else last - t[0] + 1
        state = GPCState(surrogate.before(live), M, optimiser, controller.updates + live)
        return end, state, Block(states, u, w, c, jnp.ones(c.shape, bool), jnp.moveaxis(played, 0, -2))
