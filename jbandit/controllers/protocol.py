"""What a controller is, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jbandit.problem.plant import Plant


class Feedback(NamedTuple):
    """All that a bandit controller learns from round `t`, counted from 1."""

    t: Array
    x: Array  # [d], the state that it acted in
    u: Array  # [k]
    w: Array  # [d], the disturbance that followed
    cost: Array  # the number c_t(x, u)

    @staticmethod
    def observed(plant: Plant, t: Any, x: Array, u: Array, cost: Any, x_next: Array) -> "Feedback":
        """Feedback from a system outside the simulator. It recovers w from the two states."""
        return Feedback(t, x, u, plant.disturbance(x, u, x_next), cost)


class FullFeedback(NamedTuple):
    """What a controller with `full_information` learns: the fields of `Feedback`, and the function c_t(x, u)."""

    t: Array
    x: Array
    u: Array
    w: Array
    cost: Array
    cost_function: Callable[[Array, Array], Array]


class Controller(ABC):
    """Subclass this, decorate the class with `jbandit.pytree`, and write three pure methods for a single seed."""

    # Whether `update` gets `FullFeedback`.
    full_information: ClassVar[bool] = False
    # Whether the methods also accept a trailing axis of seeds on every array but t. Others are mapped with vmap.
    _takes_lanes: ClassVar[bool] = False

    @abstractmethod
    def init(self, plant: Plant, key: Array) -> Any:
        """The state before round 1: any pytree. `key` is all the randomness that this seed gets."""

    @abstractmethod
    def act(self, plant: Plant, state: Any, x: Array) -> Array:
        """The action u `[k]` in the state `x [d]`."""

    @abstractmethod
    def update(self, plant: Plant, state: Any, feedback: Any) -> Any:
        """The state for the next round."""

    def updates(self, state: Any) -> Array | None:
        """Optional: how many times the policy has been updated."""
        return None

    def policy(self, plant: Plant, state: Any) -> Array | None:
        """Optional: the M `[H, k, d]` being played, if this is a disturbance-action policy around K0."""
        return None
