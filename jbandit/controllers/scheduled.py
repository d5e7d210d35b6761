"""Algorithm 1 of Cassel and Koren, for any learner and schedule. Comments give the lines of the paper's box."""

from abc import abstractmethod
from typing import Any, NamedTuple

from jax import Array

from jbandit.bco.reduction import Reduction, ReductionState
from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.vectorised import vectorised
from jbandit.numerics.pytree import Numeric, exportable
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.problem.plant import Plant


@exportable
class ScheduledState(NamedTuple):
    past: Array  # [H, d, ...], newest first
    reduction: ReductionState


@vectorised
class Scheduled(Controller):
    """A disturbance-action policy whose M is the point of Algorithm 2. Such controllers get the fast rollout."""

    @abstractmethod
    def reduction(self, plant: Plant) -> Reduction:
        """Algorithm 2, over policies `[H, k, d]`."""

    def init(self, plant: Plant, key: Array) -> ScheduledState:
        reduction = self.reduction(plant)
        state = reduction.init(key, plant.dtype)  # lines 2 and 3
        return ScheduledState(lags.no_past(plant, len(reduction.point(state)), Stream.of_key(key)), state)

    def act(self, plant: Plant, state: ScheduledState, x: Numeric) -> Array:
        return lags.action(plant, self.policy(plant, state), state.past, x)  # line 5

    def update(self, plant: Plant, state: ScheduledState, feedback: Feedback) -> ScheduledState:
        past = lags.remember(state.past, feedback.w)  # line 6
        learned = self.reduction(plant).step(state.reduction, feedback.t, feedback.cost)  # lines 7 onwards
        return ScheduledState(past, learned)

    def updates(self, state: ScheduledState) -> Array:
        return state.reduction.updates

    def policy(self, plant: Plant, state: Any) -> Array:
        return self.reduction(plant).point(state.reduction)
