"""Disturbance-action policies: u_t = -K0 x_t + sum_i M[i] w_{t-i}."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.bco.reduction import Reduction, ReductionState
from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.vectorised import vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import dot, matvec, pad_rank, stored, total
from jbandit.numerics.pytree import Numeric, assign, exportable, pytree
from jbandit.numerics.streams import Stream
from jbandit.problem.plant import Plant


def no_past(plant: Plant, memory: int, key: Array) -> Array:
    """The disturbances before round 1, `[memory, d, ...]`, with the batch axes of `key`."""
    return jnp.zeros((memory, plant.states, *Stream.of_key(key).high.shape), plant.dtype)


def remember(past: Array, newest: Array) -> Array:
    """Shift `past [H, ...]`, which has the newest entry first."""
    return jnp.concatenate([stored(newest)[None], stored(past[:-1])])


def dap_action(plant: Plant, M: Array, past: Array, x: Array) -> Array:
    """u `[k, ...]` for `M [H, k, d, ...]` and `past [H, d, ...]`, whose first row is w_{t-1}."""
    return total(dot(pad_rank(M, past.ndim + 1), past[:, None]).swapaxes(0, 1)) - matvec(plant.K0, x)


@vectorised
@pytree
class FixedPolicy(Controller):
    """The disturbance-action policy `M [H, k, d]`, for ever."""

    M: Numeric

    def __post_init__(self) -> None:
        assign(self, M=checks.real("M", self.M, 3))

    def init(self, plant: Plant, key: Array) -> Array:
        if self.M.shape[1:] != (plant.inputs, plant.states):
            raise InputError(f"M has shape {self.M.shape}, but the plant needs (H, {plant.inputs}, {plant.states}).")
        return no_past(plant, len(self.M), key)

    def act(self, plant: Plant, state: Array, x: Array) -> Array:
        return dap_action(plant, self.M, state, x)

    def update(self, plant: Plant, state: Array, feedback: Feedback) -> Array:
        return remember(state, feedback.w)

    def policy(self, plant: Plant, state: Array) -> Array:
        return jnp.broadcast_to(pad_rank(self.M, state.ndim + 1), self.M.shape + state.shape[2:])


@exportable
class ScheduledState(NamedTuple):
    past: Array  # [H, d, ...]
    reduction: ReductionState


@vectorised
class Scheduled(Controller):
    """A disturbance-action policy whose M is the point of Algorithm 2. Such controllers get the fast rollout."""

    @abstractmethod
    def reduction(self, plant: Plant) -> Reduction:
        """Algorithm 2, over policies `[H, k, d]`."""

    def init(self, plant: Plant, key: Array) -> ScheduledState:
        reduction = self.reduction(plant)
        state = reduction.init(key, plant.dtype)
        return ScheduledState(no_past(plant, len(reduction.point(state)), key), state)

    def act(self, plant: Plant, state: ScheduledState, x: Array) -> Array:
        return dap_action(plant, self.policy(plant, state), state.past, x)

    def update(self, plant: Plant, state: ScheduledState, feedback: Feedback) -> ScheduledState:
        learned = self.reduction(plant).step(state.reduction, feedback.t, feedback.cost)
        return ScheduledState(remember(state.past, feedback.w), learned)

    def updates(self, state: ScheduledState) -> Array:
        return state.reduction.updates

    def policy(self, plant: Plant, state: Any) -> Array:
        return self.reduction(plant).point(state.reduction)
