"""The last few rounds of something, `[rows, ...]`. Round t's value is in row t mod rows, and only that row is written.

XLA copies a whole ring unless it can see that every read comes before the write. The barriers here show it that.
"""

from jax import Array, lax

from jbandit.numerics.lanes import stored, total


def put(ring: Array, t: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(ring, stored(row), t % len(ring), 0, allow_negative_indices=False)


def oldest(ring: Array, t: Array) -> Array:
    """The row that round t is about to replace."""
    return stored(ring[t % len(ring)])


def sum_then_put(ring: Array, t: Array, row: Array) -> tuple[Array, Array]:
    """The sum of the rows, and the ring with round t's `row`."""
    summed, ring, row = stored((total(ring), ring, row))
    return summed, put(ring, t, row)
