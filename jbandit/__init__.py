"""Bandit linear control in JAX. Names load on first use, so that the command line starts without JAX."""

from typing import TYPE_CHECKING

from jbandit.lazy import lazy_names

if TYPE_CHECKING:
    from jbandit.controllers.protocol import Controller, Feedback, FullFeedback
    from jbandit.errors import InputError
    from jbandit.numerics.pytree import pytree
    from jbandit.problem.plant import Plant
    from jbandit.problem.problem import Problem
    from jbandit.simulation.simulate import simulate
    from jbandit.study.run import run_study
    from jbandit.study.study import load_study

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "Feedback",
    "FullFeedback",
    "InputError",
    "Plant",
    "Problem",
    "load_study",
    "pytree",
    "run_study",
    "simulate",
]

_HOMES = {
    "Controller": "controllers.protocol",
    "Feedback": "controllers.protocol",
    "FullFeedback": "controllers.protocol",
    "InputError": "errors",
    "Plant": "problem.plant",
    "Problem": "problem.problem",
    "load_study": "study.study",
    "run_study": "study.run",
    "pytree": "numerics.pytree",
    "simulate": "simulation.simulate",
}
_PACKAGES = ("bco", "controllers", "files", "problem", "regret", "report", "study", "theory")


__getattr__ = lazy_names(__name__, _HOMES, _PACKAGES)


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
