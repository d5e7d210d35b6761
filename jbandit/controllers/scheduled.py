"""Algorithm 1 of Cassel and Koren, for any learner and schedule. Comments give the lines of the paper's box."""

from abc import abstractmethod
from typing import Any, NamedTuple

from jax import Array

from jbandit.bco.reduction import Reduction, ReductionState
from jbandit.controllers.based import Based
from jbandit.controllers.protocol import Feedback
from jbandit.controllers.vectorised import vectorised
from jbandit.numerics.pytree import Numeric, exportable
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.problem.plant import Plant


@exportable
class ScheduledState(NamedTuple):
    past: Array  # [rows, d, ...], the features
    reduction: ReductionState


@vectorised
class Scheduled(Based):
    """A disturbance-action policy whose M is the point of Algorithm 2. Such controllers get the fast rollout."""

    @abstractmethod
    def reduction(self, plant: Plant) -> Reduction:
        """Algorithm 2, over the points of the basis."""

    def init(self, plant: Plant, key: Array) -> ScheduledState:
        learner = self.reduction(plant).init(key, plant.dtype)  # lines 2 and 3
        return ScheduledState(self._basis(plant).blank(Stream.of_key(key)), learner)

    def act(self, plant: Plant, state: ScheduledState, x: Numeric) -> Array:
        return lags.action(plant, self.policy(plant, state), state.past, x)  # line 5

    def update(self, plant: Plant, state: ScheduledState, feedback: Feedback) -> ScheduledState:
        past = self._basis(plant).advance(state.past, feedback.w)  # line 6
        learned = self.reduction(plant).step(state.reduction, feedback.t, feedback.cost)  # lines 7 onwards
        return ScheduledState(past, learned)

    def updates(self, state: ScheduledState) -> Array:
        return state.reduction.updates

    def policy(self, plant: Plant, state: Any) -> Array:
        return self._basis(plant).weights(self.reduction(plant).point(state.reduction))
