"""A plant together with its adversary."""

import jax
import numpy as np

from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, added, assign, pytree
from jbandit.problem.costs import Cost
from jbandit.problem.disturbance import Disturbance
from jbandit.problem.plant import Plant
from jbandit.problem.signals import Trace


@pytree
class Problem:
    """Each round: play u_t, pay `cost` at (x_t, u_t), and move by `plant` and `disturbance`.

    It starts at x_1 = `x0 [d]`, which is zero by default.
    """

    plant: Plant
    disturbance: Disturbance
    cost: Cost
    x0: Numeric = added(default=None)

    def __post_init__(self) -> None:
        for name, kind, hint in (
            ("plant", Plant, "Plant(A, B) or Plant.from_system"),
            ("disturbance", Disturbance, "CustomDisturbance for a function"),
            ("cost", Cost, "CustomCost for a function"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} is a {type(getattr(self, name)).__name__}. Use {hint}.")
        self.disturbance.check(self.plant.states)
        self.cost.check(self.plant.states, self.plant.inputs)
        if self.x0 is not None:
            assign(self, x0=checks.state("x0", self.x0, self.plant.states))

    @property
    def starts_at_rest(self) -> bool:
        return self.x0 is None or not np.any(self.x0)

    def traces(self) -> list[Trace]:
        """Every trace among the disturbances, targets and weights."""
        nodes = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Trace))
        return [node for node in nodes if isinstance(node, Trace)]

    def require_rounds(self, horizon: int) -> None:
        """Refuse a horizon that outlasts a trace."""
        for trace in self.traces():
            trace.require_rounds(horizon)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Use Problem(plant, disturbance, cost).")
