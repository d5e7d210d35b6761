"""The last few rounds of something, `[rows, ...]`. Round t's value is in row t mod rows, and only that row is written.

XLA copies a whole ring unless it can see that every read comes before the write. The barriers here show it that.
"""

from typing import TypeVar

from jax import Array, lax

from jbandit.numerics.lanes import scaled, stored, total

T = TypeVar("T")


def put(ring: Array, t: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(ring, stored(row), t % len(ring), 0, allow_negative_indices=False)


def oldest(ring: Array, t: Array) -> Array:
    """The row that round t is about to replace."""
    return ring[t % len(ring)]


def weighted_sum(weight: Array, ring: Array) -> Array:
    """Each seed's `weight` times the sum of its rows."""
    return scaled(stored(weight), total(ring))


def done_reading(results: T, *rings: Array) -> tuple[T, tuple[Array, ...]]:
    """All that was computed from the rings, and the same rings, which may now be written in place."""
    return stored((results, rings))
