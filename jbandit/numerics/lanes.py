"""Arithmetic on arrays whose trailing axes are a batch.

A vector is `[d, ...]`: the dots are empty for one seed, `[lanes]` for a tile of seeds and `[rounds, lanes]` for a
block of rounds. With seeds on the last axis, every operation vectorises across them however small the plant is.
`vmap` cannot give this layout, because most of its rules move the batch to the front.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.pytree import Numeric

# Up to this many terms, a sum is written out so that it fuses with its neighbours.
UNROLLED = 16


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def pad_rank(value: Numeric, rank: int) -> Array:
    """Append axes of length one, so that a parameter broadcasts over the batch."""
    array = jnp.asarray(value)
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def total(x: Array) -> Array:
    """The sum over the first axis: `[d, ...]` to `[...]`."""
    return add_up(x[j] for j in range(len(x))) if len(x) <= UNROLLED else x.sum(0)


def matvec(matrix: Numeric, x: Array) -> Array:
    """`matrix @ x` for `x [d, ...]` and one matrix for the whole batch. A number or a vector is a diagonal."""
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2:
        return pad_rank(matrix, x.ndim) * x
    if len(x) > UNROLLED:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    return add_up(pad_rank(matrix[:, j], x.ndim) * x[j][None] for j in range(len(x)))


def safe_sqrt(x: Array) -> Array:
    """A square root whose gradient at zero is zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def over_lanes(function: Callable[..., Any], in_axes: Any = -1) -> Callable[..., Any]:
    """Map a function of one seed over a trailing axis of lanes."""
    return jax.vmap(function, in_axes=in_axes, out_axes=-1)


def one_kernel(function: Callable[..., Sequence[Array]], *arrays: Array) -> list[Array]:
    """An elementwise `function(*arrays)` with several results, computed in a single loop.

    XLA's CPU back end gives each result its own loop and repeats the shared work in each. Its only kernel with
    several results is the variadic reduction. So the inputs get a second, constant row, which LLVM folds away, and
    the results are "summed" over the two rows. The values are exactly those of `function(*arrays)`.
    """
    shape = (2, *jnp.broadcast_shapes(*(array.shape for array in arrays)))
    first = lax.broadcasted_iota(jnp.int32, shape, 0) == 0

    def masked(array: Array, filler: int) -> Array:
        return lax.select(first, jnp.broadcast_to(array, shape), jnp.full(shape, filler, array.dtype))

    results = [masked(result, 0) for result in function(*(masked(array, 1) for array in arrays))]
    zeros = [result.dtype.type(0) for result in results]
    return lax.reduce(results, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,))
