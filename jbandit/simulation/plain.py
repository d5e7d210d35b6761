"""The plain rollout: it steps any controller, one round at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.protocol import Feedback, FullFeedback
from jbandit.controllers.vectorised import on_lanes
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import over_lanes, stored
from jbandit.numerics.pytree import cast
from jbandit.numerics.streams import Stream
from jbandit.numerics.subclasses import behaves_as_built
from jbandit.problem.costs import charge
from jbandit.simulation.rollout import Block, Rollout


class PlainRollout(Rollout):
    length = 32

    def init(self, keys: Array) -> Any:
        return self._each("init", lambda init, key: cast(init(self.plant, key), self.plant.dtype))(keys)

    def play(self, x: Array, controller: Any, t: Array, w: Array) -> tuple[Array, Any, Block]:
        (x, controller), rounds = lax.scan(self._round, (x, controller), (t, w.swapaxes(0, 1)))
        return x, controller, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), rounds)._replace(w=w)

    def _round(self, carry: tuple[Array, Any], given: tuple[Array, Array]) -> tuple[tuple[Array, Any], Block]:
        (x, state), (t, w), plant = carry, given, self.plant

        def cost(x: Array, u: Array, stream: Stream) -> Array:
            return charge(self.problem.cost, t.reshape((1,) * (x.ndim - 1)), x, u, stream)

        def update(method: Any, state: Any, x: Array, u: Array, w: Array, c: Array, stream: Stream) -> Any:
            # t is the same for every seed, so a controller's lax.cond on it stays a real branch.
            seen = (t, x, u, w, c)
            full = self.controller.full_information
            feedback = FullFeedback(*seen, lambda x, u: cost(x, u, stream)) if full else Feedback(*seen)
            after = cast(method(plant, state, feedback), plant.dtype)
            checks.same_state(type(self.controller).__name__, state, after)
            return after

        u = self._each("act", lambda act, state, x: jnp.asarray(act(plant, state, x), plant.dtype))(state, x)
        if u.shape[:-1] != (plant.inputs,):
            raise InputError(f"The controller's act returns shape {u.shape[:-1]}, but u needs {(plant.inputs,)}.")
        u = stored(u)
        c = stored(cost(x, u, self.cost_stream))
        after = self._each("update", update)(state, x, u, w, c, self.cost_stream)
        policy = self._each("policy", lambda policy, state, x: policy(plant, state))(state, x)
        before, now = (self._each("updates", lambda updates, state, x: updates(state))(s, x) for s in (state, after))
        updated = jnp.zeros(c.shape, bool) if now is None else now > before
        step = plant.advance if behaves_as_built(plant) else over_lanes(plant.step)
        return (step(x, u, w), after), Block(x, u, w, c, updated, policy)

    def _each(self, name: str, call: Callable[..., Any]) -> Callable[..., Any]:
        return on_lanes(self.controller, name, call)
