"""Bandit linear control in JAX. Names load on first use, so that the command line starts without JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jbandit.controllers.protocol import Controller, Feedback
    from jbandit.errors import InputError
    from jbandit.numerics.pytree import pytree
    from jbandit.problem.plant import Plant
    from jbandit.problem.problem import Problem
    from jbandit.simulation.simulate import simulate

__version__ = "0.1.0"
__all__ = ["Controller", "Feedback", "InputError", "Plant", "Problem", "pytree", "simulate"]

_HOMES = {
    "Controller": "controllers.protocol",
    "Feedback": "controllers.protocol",
    "InputError": "errors",
    "Plant": "problem.plant",
    "Problem": "problem.problem",
    "pytree": "numerics.pytree",
    "simulate": "simulation.simulate",
}
_PACKAGES = ("bco", "controllers", "problem", "regret", "report", "study", "theory")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jbandit.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return importlib.import_module(f"jbandit.{name}")
    raise AttributeError(f"module 'jbandit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
