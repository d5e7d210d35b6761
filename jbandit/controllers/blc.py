"""Algorithm 1 of Cassel and Koren, "Bandit Linear Control" (2020)."""

import dataclasses

import jax.numpy as jnp

from jbandit.bco.domains import SpectralBalls
from jbandit.bco.learner import OnePoint
from jbandit.bco.reduction import Reduction
from jbandit.bco.schedule import PeriodicSchedule, RandomSchedule
from jbandit.controllers.dap import Scheduled
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, assign, pytree, static
from jbandit.problem.plant import Plant


@pytree
class OnePointPolicy(Scheduled):
    """Algorithm 3 over disturbance-action policies. A subclass says when it is updated."""

    radii: Numeric
    step_size: Numeric
    curvature: Numeric = 0.0
    regulariser: Numeric = 0.0

    def __post_init__(self) -> None:
        assign(
            self,
            radii=checks.nonnegative("radii", self.radii, 1),
            step_size=checks.nonnegative("step_size", self.step_size, 0),
            curvature=checks.nonnegative("curvature", self.curvature, 0),
            regulariser=checks.nonnegative("regulariser", self.regulariser, 0),
        )

    @property
    def memory(self) -> int:
        return len(self.radii)

    def learner(self, plant: Plant) -> OnePoint:
        radii = jnp.asarray(self.radii, plant.dtype)
        # A lag of radius zero is not explored, and must not spoil gradients in the others.
        weights = jnp.where(radii > 0, jnp.where(radii > 0, radii, 1) ** -2, jnp.inf)
        return OnePoint(
            SpectralBalls(radii, plant.inputs, plant.states),
            step_size=jnp.asarray(self.step_size, plant.dtype),
            preconditioner=weights + jnp.asarray(self.regulariser, plant.dtype),
            curvature=jnp.asarray(self.curvature, plant.dtype),
        )


@pytree
class BLC(OnePointPolicy):
    """Algorithm 1: Algorithm 2, with memory 2H + 2, around Algorithm 3, playing a disturbance-action policy.

    After tau - 1 updates it plays M[i] = centre[i] + r[i] U[i] for a uniform unit array U, where
    r[i] = (radii[i]^-2 + regulariser + curvature * step_size * tau / 2)^(-1/2). An update with cost c sets
    centre[i] to centre[i] - step_size * dkH * c * r[i] U[i], with singular values clipped at radii[i].

    Args:
        radii: r0 `[H]`, one for each lag. Its length is the memory H.
        step_size: The paper's eta.
        curvature: The paper's alpha_f in the strongly convex regime, and 0 in the others.
        regulariser: 0 in the strongly convex regime.
        baseline: A variant. Subtract a running mean of earlier feedback, which keeps the estimate unbiased.
        average: A variant with no proof. Feed the mean cost since the last update, less its first H rounds.
        schedule: "random" as in the paper, or "periodic" to update every 2H + 2 rounds, with no guarantee.
    """

    _: dataclasses.KW_ONLY
    baseline: bool = static(default=False)
    average: bool = static(default=False)
    schedule: str = static(default="random")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.schedule not in ("random", "periodic"):
            raise InputError(f"schedule must be 'random' or 'periodic', not {self.schedule!r}.")

    def reduction(self, plant: Plant) -> Reduction:
        gap = 2 * self.memory + 2
        schedule = RandomSchedule(gap) if self.schedule == "random" else PeriodicSchedule(gap)
        return Reduction(self.learner(plant), schedule, self.baseline, self.average, settle=self.memory)
