"""Built-in controllers are written for any number of seeds at once. Users get them for one seed, checked."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from jbandit.controllers.protocol import Controller, checked_feedback
from jbandit.numerics import checks
from jbandit.numerics.lanes import over_lanes
from jbandit.numerics.subclasses import behaves_as_built
from jbandit.problem.plant import Plant

C = TypeVar("C", bound=type[Controller])


def vectorised(cls: C) -> C:
    """Declare that the methods of `cls` take a trailing axis of seeds on every array but t.

    That would let a column or a vector of the wrong length broadcast, so `act` and `update` get a check of shapes.
    """
    act, update = cls.act, cls.update

    @functools.wraps(act)
    def act_once(self: Controller, plant: Plant, state: Any, x: Array) -> Array:
        return act(self, plant, state, checks.shaped("x", x, plant.states))

    @functools.wraps(update)
    def update_once(self: Controller, plant: Plant, state: Any, feedback: Any) -> Any:
        return update(self, plant, state, checked_feedback(plant, feedback))

    cls.act, cls.update = act_once, update_once  # type: ignore[method-assign]
    return cls


def on_lanes(controller: Controller, name: str, call: Callable[..., Any]) -> Callable[..., Any]:
    """`call(method, *arrays)` for arrays with seeds on their last axis, where `method` is the controller's `name`."""
    method = getattr(type(controller), name)
    if behaves_as_built(controller):
        return functools.partial(call, functools.partial(getattr(method, "__wrapped__", method), controller))
    return over_lanes(functools.partial(call, getattr(controller, name)))
