"""A fixed disturbance-action policy."""

from jax import Array

from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.vectorised import vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, assign, pytree
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.problem.plant import Plant


@vectorised
@pytree
class FixedPolicy(Controller):
    """The disturbance-action policy u_t = -K0 x_t + sum_i M[i] w_{t-i} for `M [H, k, d]`, for ever."""

    M: Numeric

    def __post_init__(self) -> None:
        assign(self, M=checks.real("M", self.M, 3))

    def init(self, plant: Plant, key: Array) -> Array:
        if self.M.shape[1:] != (plant.inputs, plant.states):
            raise InputError(f"M has shape {self.M.shape}, but the plant needs (H, {plant.inputs}, {plant.states}).")
        return lags.no_past(plant, len(self.M), Stream.of_key(key))

    def act(self, plant: Plant, state: Array, x: Numeric) -> Array:
        return lags.action(plant, self.M, state, x)

    def update(self, plant: Plant, state: Array, feedback: Feedback) -> Array:
        return lags.remember(state, feedback.w)

    def policy(self, plant: Plant, state: Array) -> Array:
        return lags.shared(self.M, state)
