"""What the controllers that run Algorithm 3 over policies share: their settings, and where to search for them."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp

from jbandit.bco.domains import SpectralBalls
from jbandit.bco.learner import OnePoint
from jbandit.controllers.ranges import Point, Ranges, Scales, falling_radii, law, longest_memory, short
from jbandit.controllers.scheduled import Scheduled
from jbandit.controllers.settings import Key, PerLag, Real, Settings
from jbandit.numerics import checks
from jbandit.numerics.pytree import assign, pytree
from jbandit.problem.plant import Plant

# The powers of T in the paper's step size and regulariser.
_POWERS = {"strongly-convex": (-1 / 2, 0.0), "smooth": (-1 / 3, 1 / 3), "convex": (-1 / 4, 1 / 2)}


@pytree
class OnePointPolicy(Scheduled):
    """Algorithm 3 over disturbance-action policies. A subclass says when it is updated."""

    radii: PerLag
    step_size: Real
    curvature: Real = 0.0
    regulariser: Real = 0.0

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


class OnePointRanges(Ranges):
    keys: ClassVar[Mapping[str, Key]] = {"regime": Key("word", tuple(_POWERS), "strongly-convex")}

    def searched(self, known: Settings) -> list[str]:
        return ["radii", "step_size", "curvature" if known["regime"] == "strongly-convex" else "regulariser"]

    def memories(self, settling: float) -> list[int]:
        return [1, 2, longest_memory(settling)]

    def remarks(self, settings: Settings) -> list[str]:
        """With stated constants the regime sets nothing. It is checked against them instead."""
        regime = settings["regime"]
        unused = "regulariser" if regime == "strongly-convex" else "curvature"
        return [f"It sets {unused}, which the paper's {regime} regime leaves at 0."] * bool(settings[unused])

    def for_updates(self, known: Settings, scales: Scales, point: Point, T: int, updates: float) -> Settings:
        """The guess for a learner that is updated so many times in T rounds."""
        size, root = scales.entries * point.memory, math.sqrt(max(updates, 1))
        step_power, regulariser_power = _POWERS[known["regime"]]
        step = (12 if known["baseline"] else 6) / (size * scales.cost * root) * point.times("step_size")
        found = {"radii": falling_radii(scales.policy, point), "step_size": law(step, T, step_power)}
        if known["regime"] == "strongly-convex":
            return found | {"curvature": short(scales.curvature * point.times("curvature"))}
        regulariser = 2 * root / (size * scales.policy**2) * point.times("regulariser")
        return found | {"regulariser": law(regulariser, T, regulariser_power)}
