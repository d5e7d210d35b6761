"""Convex sets that a learner's centre stays in. Points are `[*shape, ...]`, with any batch axes last."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jbandit.bco.spectral import clip_singular_values
from jbandit.numerics import checks
from jbandit.numerics.lanes import pad_rank
from jbandit.numerics.pytree import Numeric, assign, pytree, static


class Domain(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def project(self, point: Array) -> Array:
        """The nearest point in the Euclidean norm."""
        ...


@pytree
class SpectralBalls:
    """Arrays `[n, rows, columns]` whose block i has spectral norm at most `radii[i]`."""

    radii: Numeric
    rows: int = static()
    columns: int = static()

    def __post_init__(self) -> None:
        assign(self, radii=checks.nonnegative("radii", self.radii, 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.radii), self.rows, self.columns)

    def project(self, point: Array) -> Array:
        return clip_singular_values(point, pad_rank(jnp.asarray(self.radii, point.dtype), point.ndim - 2))
