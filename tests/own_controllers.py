"""Controllers as users would write them."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jbandit import Controller, Plant, Problem, pytree
from jbandit.problem import Quadratic, Uniform

# The best gain is 0.5377, from the Riccati equation.
SCALAR = Problem(Plant(0.9, 1, K0=0.1), Uniform(), Quadratic())


@pytree
class Proportional(Controller):
    gain: float
    bias: Any = 0.0
    search_ranges: ClassVar = {"gain": (0.01, 1.5)}

    def init(self, plant, key):
        return ()

    def act(self, plant, state, x):
        return self.bias - self.gain * x

    def update(self, plant, state, feedback):
        return state


@pytree
class Counting:
    """A base learner whose policy of two lags counts its updates and adds up its losses."""

    rate: float

    def init(self, key):
        return jnp.zeros(2)

    def point(self, state):
        return self.rate * state[:, None, None]

    def update(self, state, loss):
        return state + jnp.stack([1, loss])
