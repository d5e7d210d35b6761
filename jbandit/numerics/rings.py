"""The last few rounds of something, `[rows, ...]`. Round t's value is in row t mod rows, and only that row is written.

XLA copies a whole ring unless it can see that every read comes before the write. The barriers here show it that.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import scaled, stored, total

T = TypeVar("T")
Sums = tuple[Array, ...]


def put(ring: Array, t: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(ring, stored(row), t % len(ring), 0, allow_negative_indices=False)


def oldest(ring: Array, t: Array, rows: Any = None) -> Array:
    """The row that round t is about to replace, or to push out of the last so many `rows`."""
    return ring[(t if rows is None or isinstance(rows, int) else t - rows) % len(ring)]


def weighted_sum(weight: Array, ring: Array, sums: Sums = ()) -> Array:
    """Each seed's `weight` times the sum of its rows. A long ring keeps `sums`, and is then not read."""
    return scaled(stored(weight), sums[0] if sums else total(ring))


def slide(sums: Sums, t: Array, row: Array, leaving: Any, rows: Any) -> Sums:
    """The sum of the ring after round t's `row`, and that of this lap alone, which stops rounding from building up."""
    if not sums:
        return ()
    whole, lap, lapped = sums[0] + row - leaving, sums[1] + row, t % rows == 0
    return jnp.where(lapped, lap, whole), jnp.where(lapped, 0, lap)


def done_reading(results: T, *rings: Array) -> tuple[T, tuple[Array, ...]]:
    """All that was computed from the rings, and the same rings, which may now be written in place."""
    return stored((results, rings))
