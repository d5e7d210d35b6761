"""Policies as vectors. Each seed's numbers are `[...]`, and are computed once for all the entries of its policy."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbandit.numerics.derivatives import safe_sqrt
from jbandit.numerics.lanes import dot, scaled, stored, total
from jbandit.numerics.streams import Stream


def size(M: Array) -> int:
    """How many entries one seed has: dkH for lags."""
    return math.prod(M.shape[:3])


def times(number: Any, M: Array) -> Array:
    return scaled(stored(jnp.asarray(number)), M)


def inner(a: Array, b: Array) -> Array:
    """The Frobenius product."""
    return stored(total(dot(a, b).reshape(-1, *a.shape[3:])))


def unit_direction(stream: Stream, t: Any, like: Array) -> Array:
    """Round t's uniform draw from the unit sphere."""
    return stored(stream.sphere(t, size(like), like.dtype).reshape(like.shape))


def onto_ball(M: Array, radius: Array) -> Array:
    """A norm that overflowed gives NaN, which flags the seed, and not the centre of the ball."""
    norm = safe_sqrt(inner(M, M))
    outside = norm > radius
    shrink = jnp.where(outside, radius / jnp.where(outside, norm, 1), 1)
    return times(jnp.where(jnp.isfinite(norm), shrink, jnp.nan), M)
