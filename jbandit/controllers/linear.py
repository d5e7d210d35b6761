"""A fixed gain."""

from typing import Any

from jax import Array

from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.settings import Gain, offered_as
from jbandit.controllers.vectorised import vectorised
from jbandit.numerics import checks
from jbandit.numerics.lanes import matvec
from jbandit.numerics.pytree import Numeric, assign, pytree
from jbandit.problem.matrices import gain_matrix
from jbandit.problem.plant import Plant


@offered_as("linear")
@vectorised
@pytree
class Linear(Controller):
    """u = -Kx for `K [k, d]`, which is the plant's K0 by default."""

    K: Gain = None

    def __post_init__(self) -> None:
        if self.K is not None:
            assign(self, K=checks.real("K", self.K, 0, 1, 2))

    def gain(self, plant: Plant) -> Any:
        return plant.K0 if self.K is None else gain_matrix("K", self.K, plant.states, plant.inputs)

    def init(self, plant: Plant, key: Array) -> tuple[()]:
        return ()

    def act(self, plant: Plant, state: tuple[()], x: Numeric) -> Array:
        return -matvec(self.gain(plant), x)

    def update(self, plant: Plant, state: tuple[()], feedback: Feedback) -> tuple[()]:
        return state

    @staticmethod
    def _nanoseconds(states: int, inputs: int, memory: int) -> float:
        return 0
