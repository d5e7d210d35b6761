"""Any fast rollout, through a sensor: it plays the estimate under the observer's corrections."""

import copy
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import matvec
from jbandit.numerics.pytree import choose
from jbandit.simulation.rollout import Block, Rollout
from jbandit.simulation.sensed import Sensed, SensedLanes


class ReducedRollout(Rollout):
    environment: SensedLanes

    def __init__(self, inner: Rollout) -> None:
        super().__init__(inner.environment.problem, inner.controller, inner.seeds)
        self.inner, self.length = inner, inner.length

    def init(self, keys: Array) -> Any:
        return self.inner.init(keys)

    def pack(self, state: Any) -> Any:
        return self.inner.pack(state)

    def unpack(self, carried: Any) -> Any:
        return self.inner.unpack(carried)

    def play(self, x: Sensed, controller: Any, t: Array, w: Any, last: Array | None) -> tuple[Any, Any, Block]:
        (w, v), C, inner = w, self.environment.C, copy.copy(self.inner)
        told, errors = self.environment.reduce(x, w, v)
        inner.environment = self.environment.charged_off(errors[:, :-1])
        estimate, controller, block = inner.play(x.estimate, controller, t, told, last)

        live: Any = len(t) if last is None else last - t[0] + 1
        end = estimate + lax.dynamic_index_in_dim(errors, live, 1, keepdims=False)
        y = matvec(C, end) + lax.dynamic_index_in_dim(v, jnp.maximum(live - 1, 0), 1, keepdims=False)
        after = Sensed(end, estimate, y) if last is None else choose(live > 0, Sensed(end, estimate, y), x)
        states = block.x + errors[:, :-1]
        readings = jnp.concatenate([x.y[:, None], matvec(C, states[:, 1:]) + v[:, :-1]], axis=1)
        return after, controller, block._replace(x=states, w=w, y=readings, estimate=block.x)
