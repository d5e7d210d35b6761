"""The gradient perturbation controller of Agarwal, Bullins, Hazan, Kakade and Singh (2019)."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbandit.bco.domains import SpectralBalls
from jbandit.controllers.optimisers import descent, require_optimiser, start_optimiser
from jbandit.controllers.protocol import Controller, FullFeedback
from jbandit.controllers.ranges import Point, Ranges, Scales, falling_radii, law, longest_memory
from jbandit.controllers.settings import Code, PerLag, Real, Settings, offered_as
from jbandit.controllers.vectorised import compiled, vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, assign, exportable, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.policies import ideal, lags
from jbandit.problem.plant import Plant


@exportable
class GPCState(NamedTuple):
    past: Array  # [2H + 1, d, ...], newest first
    M: Array  # [H, k, d, ...]
    optimiser: Any
    updates: Array  # [...]


class _Ranges(Ranges):
    def searched(self, known: Settings) -> list[str]:
        return ["radii", "step_size"]

    def memories(self, settling: float) -> list[int]:
        top = longest_memory(settling)
        return [top // 2, top, 2 * top]

    def guess(self, known: Settings, scales: Scales, point: Point, T: int) -> Settings:
        step = 5 / (scales.entries * point.memory * scales.curvature * math.sqrt(T)) * point.times("step_size")
        return {"radii": falling_radii(4 * scales.policy, point), "step_size": law(step, T, -1 / 2)}


@offered_as("gpc")
@vectorised
@pytree
class GPC(Controller):
    """Projected gradient descent on the surrogate cost. It sees each cost function, so it is not a bandit controller.

    The surrogate f_t(M) is c_t at the state and action that M would have reached from rest H + 1 rounds earlier.
    Each round, M becomes M - step_size * grad f_t(M), with the singular values of M[i] clipped at radii[i].

    Args:
        radii: `[H]`, one for each lag. Its length is the memory H.
        step_size: The same in every round.
        optimiser: An optax transformation, which turns each seed's gradient into its move. `step_size` multiplies
            the move, so `optax.sgd(1.0)` is the default rule and `optax.adam(1.0)` is Adam at the rate `step_size`.
    """

    radii: PerLag
    step_size: Real
    optimiser: Code = static(default=None)
    search_ranges: ClassVar[Any] = _Ranges()
    full_information: ClassVar[bool] = True

    def __post_init__(self) -> None:
        radii, step_size = (
            checks.nonnegative("radii", self.radii, 1),
            checks.nonnegative("step_size", self.step_size, 0),
        )
        assign(self, radii=radii, step_size=step_size)
        require_optimiser(self.optimiser)

    @property
    def memory(self) -> int:
        return len(self.radii)

    def init(self, plant: Plant, key: Array) -> GPCState:
        stream = Stream.of_key(key)
        M, past = lags.zero_policy(plant, self.memory, stream), lags.no_past(plant, 2 * self.memory + 1, stream)
        return GPCState(past, M, start_optimiser(self.optimiser, M), stream.zeros((), jnp.int32))

    def act(self, plant: Plant, state: GPCState, x: Numeric) -> Array:
        return lags.action(plant, state.M, state.past[: self.memory], x)

    def update(self, plant: Plant, state: GPCState, feedback: FullFeedback) -> GPCState:
        if not hasattr(feedback, "cost_function"):
            raise InputError("GPC needs the cost function. Give it FullFeedback(*feedback, cost_function).")
        y, v = self._reached(plant, state)
        by_y, by_v = jax.grad(lambda y, v: feedback.cost_function(y, v).sum(), (0, 1))(y, v)
        return self._descend(plant, state, by_y, by_v, feedback.w)

    @compiled
    def _reached(self, plant: Plant, state: GPCState) -> tuple[Array, Array]:
        return ideal.reached(plant, state.M, state.past)

    @compiled
    def _descend(self, plant: Plant, state: GPCState, by_y: Array, by_v: Array, w: Array) -> GPCState:
        gradient = ideal.pull_back(plant, state.past, by_y, by_v)
        move, optimiser = descent(self.optimiser, gradient, state.optimiser, state.M)
        M = SpectralBalls(self.radii, plant.inputs, plant.states).project(state.M + self.step_size * move)
        return GPCState(lags.remember(state.past, w), M, optimiser, state.updates + 1)

    def updates(self, state: GPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: GPCState) -> Array:
        return state.M
