"""The plain rollout: it steps any controller, one round at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.protocol import Feedback, FullFeedback
from jbandit.controllers.vectorised import on_lanes
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import stored
from jbandit.numerics.pytree import cast, choose, settled_types
from jbandit.numerics.streams import Stream
from jbandit.problem.costs import charge
from jbandit.simulation.rollout import Block, Rollout, State

# Up to this many numbers for each seed, it is cheaper to compute an update and discard it than to branch around it.
SMALL_STATE = 128


class PlainRollout(Rollout):
    length = 32

    def init(self, keys: Array) -> Any:
        return self._each("init", lambda init, key: cast(init(self.plant, key), self.plant.dtype))(keys)

    def start(self, x0: Array | None = None) -> State:
        state = super().start(x0)
        x, u = self.environment.seen(state.x), jnp.zeros((self.plant.inputs, len(self.seeds)), self.plant.dtype)
        typed = settled_types(state.controller, lambda: self._learn(state.rounds, state.controller, x, u, x, u[0]))
        return state._replace(controller=typed)

    def play(self, x: Any, controller: Any, t: Array, w: Any, last: Array | None) -> tuple[Any, Any, Block]:
        drawn = jax.tree.map(lambda a: a.swapaxes(0, 1), w)
        (x, controller), rounds = lax.scan(functools.partial(self._round, last), (x, controller), (t, drawn))
        return x, controller, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), rounds)

    def _round(self, last: Array | None, carry: tuple[Any, Any], given: tuple[Array, Any]) -> tuple[Any, Block]:
        (whole, state), (t, drawn), plant = carry, given, self.plant
        x = self.environment.seen(whole)
        u = self._each("act", lambda act, state, x: jnp.asarray(act(plant, state, x), plant.dtype))(state, x)
        if u.shape[:-1] != (plant.inputs,):
            raise InputError(f"The controller's act returns shape {u.shape[:-1]}, but u needs {(plant.inputs,)}.")
        u = stored(u)
        x_next, w, told, c = self.environment.play(t, whole, u, drawn)

        def learn(state: Any) -> Any:
            after = self._learn(t, state, x, u, told, c)
            checks.same_types(type(self.controller).__name__, state, after)
            return after

        if last is None:
            after = learn(state)
        elif sum(leaf.size for leaf in jax.tree.leaves(state)) <= SMALL_STATE * c.size:
            after = choose(t <= last, learn(state), state)
        else:
            after = lax.cond(t <= last, learn, lambda state: state, state)
        x_next = x_next if last is None else choose(t <= last, x_next, whole)
        policy = self._each("policy", lambda policy, state, x: policy(plant, state))(state, x)
        before, now = (self._each("updates", lambda updates, state, x: updates(state))(s, x) for s in (state, after))
        updated = jnp.zeros(c.shape, bool) if now is None else now > before
        return (x_next, after), Block(u=u, w=w, c=c, updated=updated, M=policy, **self.environment.shown(whole))

    def _learn(self, t: Array, *arrays: Any) -> Any:
        return self._each("update", functools.partial(self._update, t))(*arrays, self.environment.cost_stream)

    def _update(self, t: Array, method: Any, state: Any, x: Array, u: Array, w: Array, c: Array, stream: Stream) -> Any:
        """t is the same for every seed, so a controller's lax.cond on it stays a real branch."""

        def cost(x: Array, u: Array) -> Array:
            return charge(self.environment.problem.cost, t.reshape((1,) * (x.ndim - 1)), x, u, stream)

        feedback = FullFeedback(t, x, u, w, c, cost) if self.controller.full_information else Feedback(t, x, u, w, c)
        after = cast(method(self.plant, state, feedback), self.plant.dtype)
        checks.same_state(type(self.controller).__name__, state, after)
        return after

    def _each(self, name: str, call: Callable[..., Any]) -> Callable[..., Any]:
        return on_lanes(self.controller, name, call)
