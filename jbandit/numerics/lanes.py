"""Arithmetic on arrays whose trailing axes are a batch.

A vector is `[d, ...]`: the dots are empty for one seed, `[lanes]` for a tile of seeds and `[rounds, lanes]` for a
block of rounds. With seeds on the last axis, every operation vectorises across them however small the plant is.
`vmap` cannot give this layout, because most of its rules move the batch to the front.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.pytree import Numeric, is_traced
from jbandit.numerics.settings import full_products

T = TypeVar("T")

# Up to this many terms, a sum is written out so that it fuses with its neighbours.
UNROLLED = 16


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def pad_rank(value: Numeric, rank: int) -> Array:
    """Append axes of length one, so that a parameter broadcasts over the batch."""
    array = jnp.asarray(value)
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def total(x: Array) -> Array:
    """The sum over the first axis: `[d, ...]` to `[...]`. XLA's own reduction of it often fails to vectorise."""
    if len(x) > UNROLLED**3:
        return x.sum(0)
    if len(x) <= 3 * UNROLLED:
        return add_up(x[j] for j in range(len(x)))
    rows = len(x) // UNROLLED
    part = add_up(x[j * rows : (j + 1) * rows] for j in range(UNROLLED))
    return add_up([total(part), *x[UNROLLED * rows :]])


def dot(a: Array, b: Array) -> Array:
    """`total(a * b)`, without storing the products."""
    return add_up(a[j] * b[j] for j in range(len(a))) if len(a) <= UNROLLED else total(a * b)


def total_where(mask: Array, x: Array) -> Array:
    """`total(where(mask, x, 0))`, without storing the terms. `x` has one row, or as many as `mask`."""
    if len(mask) > 3 * UNROLLED:
        return total(jnp.where(mask, x, 0))
    return add_up(jnp.where(mask[j], x[j % len(x)], 0) for j in range(len(mask)))


def scaled(number: Numeric, x: Array) -> Array:
    """Each seed's `number [...]` times its `x [*shape, ...]`."""
    return jnp.broadcast_to(number, x.shape) * x


def stored(value: T) -> T:
    """The same value, computed once. XLA would otherwise repeat cheap work in every loop that reads it."""
    return _on_a_cpu(lax.optimization_barrier, value)


def _on_a_cpu(remedy: Callable[[T], T], value: T) -> T:
    """On a GPU, repeating work is cheaper than another kernel."""
    return lax.platform_dependent(value, cpu=remedy, default=_same) if is_traced(value) else value


def _same(value: T) -> T:
    return value


def matvec(matrix: Numeric, x: Array) -> Array:
    """`matrix @ x` for `x [d, ...]` and one matrix for the whole batch. A number or a vector is a diagonal."""
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2:
        return pad_rank(matrix, x.ndim) * x
    if len(x) > UNROLLED:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    return add_up(pad_rank(matrix[:, j], x.ndim) * x[j][None] for j in range(len(x)))


def over_lanes(function: Callable[..., Any], in_axes: Any = -1) -> Callable[..., Any]:
    """Map a function of one seed over a trailing axis of lanes."""
    return jax.vmap(function, in_axes=in_axes, out_axes=-1)


def each(function: Callable[..., T], *arrays: Any) -> T:
    """Map `function` over the first axis, for code with matrix factorisations.

    On a CPU it goes one at a time, because jaxlib's batched LAPACK calls can deadlock when programs run side by side.
    """
    function = jax.jit(function)  # traced once for both kinds of platform
    return lax.platform_dependent(
        *arrays, cpu=lambda *arrays: lax.map(lambda one: function(*one), arrays), default=jax.vmap(function)
    )


def each_seed(function: Callable[..., T], like: Array, *arrays: Any) -> T:
    """`function`, which is written for one seed and may factorise matrices, for seeds in the shape of `like`."""
    with full_products(), jax.numpy_rank_promotion("allow"):
        if not like.ndim:
            return _alone(function, *arrays)
        results = each(function, *jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), arrays))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def _alone(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)`, which a later `vmap` maps by `each`. Its derivative is mapped as usual."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(*arrays)
    count = len(traced.consts)

    def plain(*flat: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, flat[:count], *flat[count:])

    def in_turn(_: int, mapped: list[bool], *flat: Any) -> tuple[list[Any], list[bool]]:
        def one(*own: Any) -> list[Any]:
            left = iter(own)
            return plain(*(next(left) if is_own else shared for shared, is_own in zip(flat, mapped, strict=True)))

        found = each(one, *itertools.compress(flat, mapped))
        return found, [True] * len(found)

    (unbatched := jax.custom_batching.custom_vmap(plain)).def_vmap(in_turn)
    (whole := jax.custom_jvp(lambda *flat: unbatched(*flat))).defjvp(functools.partial(jax.jvp, plain))
    return jax.tree.unflatten(jax.tree.structure(results), whole(*traced.consts, *jax.tree.leaves(arrays)))


@jax.custom_jvp
def together(*results: Array) -> list[Array]:
    """The same arrays, which have one shape, computed in a single loop and kept in memory.

    XLA's CPU back end gives each result its own loop and repeats the shared work in each, and again in every user of
    a cheap result. Its only kernel with several results is the variadic reduction. So each result gets a second row
    of zeros, and is "summed" over the two rows.
    """
    return _on_a_cpu(_in_one_loop, list(results))


def _in_one_loop(results: list[Array]) -> list[Array]:
    shape = (2, *results[0].shape)
    first = lax.broadcasted_iota(jnp.int32, shape, 0) == 0
    rows = [lax.select(first, jnp.broadcast_to(result, shape), jnp.zeros(shape, result.dtype)) for result in results]
    zeros = [result.dtype.type(0) for result in results]
    return list(lax.reduce(rows, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,)))


# JAX's own rule for the reduction fails when only some results have a tangent.
together.defjvp(lambda results, tangents: (together(*results), list(tangents)))


def by_lane(build: Callable[..., T], vector: Numeric, *numbers: Numeric) -> T:
    """`build(vector, *numbers)`, a pytree. If they have a last axis of lanes, so have its leaves."""
    return build(vector, *numbers) if jnp.ndim(vector) < 2 else over_lanes(build)(vector, *numbers)
