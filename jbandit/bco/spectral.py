"""Clip the singular values of many small matrices at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbandit.numerics.lanes import add_up, dot, pad_rank, stored, together
from jbandit.numerics.settings import full_products

# Jacobi sweeps that reach rounding error, by the side rounded up to a power of two: (float32, float64).
_SWEEPS = {4: (4, 6), 8: (7, 10)}


def clip_singular_values(blocks: Array, radius: Array) -> Array:
    """Lower to `radius [n, ...]` the singular values of `blocks [n, rows, columns, ...]` that exceed it.

    This is the nearest point of the spectral ball in the Frobenius norm. With Z Z' = V diag(s^2) V', it is
    Z - V diag(max(0, 1 - radius / s)) V' Z, so a block inside the ball comes back bit for bit.
    """
    side = blocks.shape[1]
    if side > blocks.shape[2]:
        return clip_singular_values(blocks.swapaxes(1, 2), radius).swapaxes(1, 2)
    if side > max(_SWEEPS):
        return _clip_by_svd(blocks, radius)
    blocks = stored(blocks)
    if side == 2:
        return _clip_two_rows(blocks, radius * radius)
    columns = jnp.moveaxis(blocks, (2, 1), (0, 1))
    gram = stored(dot(columns[:, :, None], columns[:, None]))  # [side, side, n, ...]
    excess = (_excess_of_one if side == 1 else _excess_by_rotations)(gram, radius * radius)
    excess = jnp.moveaxis(stored(excess), 2, 0)
    return blocks - add_up(excess[:, :, b : b + 1] * blocks[:, b : b + 1] for b in range(side))


def _excess_of_one(gram: Array, limit: Array) -> Array:
    return _cut(gram[0, 0], limit)[None, None]


def _clip_two_rows(blocks: Array, limit: Array) -> Array:
    """Any function of a 2 x 2 matrix is a combination of the identity and the matrix less its mean eigenvalue."""
    p, q = jnp.moveaxis(blocks, (1, 2), (0, 1))
    first, overlap, second = together(dot(p, p), dot(p, q), dot(q, q))
    mean, half = (first + second) / 2, (first - second) / 2
    unit, signs = jnp.where(mean == 0, 1, mean), pad_rank(np.array([1, -1], blocks.dtype), mean.ndim)
    reach = stored(_hypot(half / unit, overlap / unit) * unit)
    larger, smaller = stored(_cut(mean[None] + signs[..., None] * reach[None], limit[None]))
    slope = stored((larger - smaller) / jnp.maximum(2 * reach, jnp.finfo(blocks.dtype).tiny))
    own = stored(((larger + smaller) / 2)[:, None] + signs[None] * (slope * half)[:, None])
    return blocks - own[:, :, None] * blocks - stored(slope * overlap)[:, None, None] * blocks[:, ::-1]


def _excess_by_rotations(gram: Array, limit: Array) -> Array:
    """One-sided Jacobi. Once the rows of the Gram matrix are orthogonal, each is an eigenvalue times its vector."""
    side, unit = len(gram), _unit(gram)
    size = 1 << (side - 1).bit_length()
    rows = jnp.pad(gram / unit[None, None], [(0, size - side)] + [(0, 0)] * (gram.ndim - 1))

    def sweep(_: Array, rows: Array) -> Array:
        for mask in range(1, size):
            rows = _rotate(rows, mask)
        return rows

    rows = lax.fori_loop(0, _SWEEPS[size][gram.dtype == jnp.float64], sweep, rows)
    squares = _dots(rows, rows)
    # A row that has shrunk to rounding error points anywhere, so it must remove nothing.
    floor = (2 * jnp.finfo(gram.dtype).eps) ** 2
    lost, squares = squares < floor, jnp.maximum(squares, floor)
    weights = jnp.where(lost, 0, _cut(jnp.sqrt(squares) * unit[None], limit[None]) / squares)
    return dot(stored(weights[:, None] * rows)[:, :, None], rows[:, None])


def _rotate(rows: Array, mask: int) -> Array:
    """Make every row i orthogonal to row i ^ mask, by the smaller of the two angles that do so."""
    index, others = np.arange(len(rows)), _partners(rows, mask)
    # Both rows of a pair must get exactly opposite angles, so these sums treat them alike.
    overlap, squares = _dots(rows, others), stored(_dots(rows, rows))
    spread = (_partners(squares, mask) - squares) / 2
    first = pad_rank(index < index ^ mask, spread.ndim)
    overlap_signed = jnp.where((spread < 0) | ((spread == 0) & first), -overlap, overlap)
    tangent = overlap_signed / (jnp.abs(spread) + _hypot(spread, overlap))
    return stored(jnp.sqrt(1 / (1 + tangent * tangent))[:, None] * (rows - tangent[:, None] * others))


def _partners(rows: Array, mask: int) -> Array:
    """Row i is `rows[i ^ mask]`. A reversal vectorises where a gather would not."""
    bits = len(rows).bit_length() - 1
    flipped = [axis for axis in range(bits) if mask >> (bits - 1 - axis) & 1]
    return lax.rev(rows.reshape((2,) * bits + rows.shape[1:]), flipped).reshape(rows.shape)


def _dots(a: Array, b: Array) -> Array:
    return add_up(a[:, j] * b[:, j] for j in range(a.shape[1]))


def _unit(gram: Array) -> Array:
    """The trace, or 1 for a zero block. In this unit no square overflows."""
    trace = add_up(gram[a, a] for a in range(len(gram)))
    return jnp.where(trace == 0, 1, trace)


def _hypot(a: Array, b: Array) -> Array:
    """For entries up to 1. It is never 0, so that quotients and gradients stay finite."""
    return jnp.sqrt(a * a + b * b + jnp.finfo(a.dtype).eps ** 5)


def _cut(square: Array, limit: Array) -> Array:
    """The share of a singular value to remove. A square that overflowed gives NaN, which flags the seed."""
    outside = square > limit
    share = 1 - jnp.sqrt(jnp.where(outside, limit / jnp.where(outside, square, 1), 1))
    return jnp.where(jnp.isfinite(square), share, jnp.nan)


def _clip_by_svd(blocks: Array, radius: Array) -> Array:
    stacked = jnp.moveaxis(blocks, (1, 2), (-2, -1))
    # LAPACK may not return from a matrix with NaN. The subtraction below restores it.
    excess = _excess_by_svd(jnp.where(jnp.isfinite(stacked), stacked, 0), radius[..., None])
    return blocks - jnp.moveaxis(excess, (-2, -1), (1, 2))


@jax.custom_jvp
def _excess_by_svd(wide: Array, radius: Array) -> Array:
    left, values, right = jnp.linalg.svd(wide, full_matrices=False)
    return jnp.matmul(left * jnp.maximum(values - radius, 0)[..., None, :], right, precision="highest")


@_excess_by_svd.defjvp
def _excess_by_svd_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Singular vectors have no derivative where values repeat, as at zero. The excess g(Z Z') Z has one."""
    (wide, radius), (change, growth) = primals, tangents
    left, s, right = jnp.linalg.svd(wide, full_matrices=False)
    outside = s > radius
    inverse = jnp.where(outside, 1 / jnp.where(outside, s, 1), 0)
    g = jnp.where(outside, 1 - radius * inverse, 0)
    # Divided differences of g in s^2, written so that two close values outside the ball do not cancel.
    (a, b), (over_a, over_b), (g_a, g_b) = ((v[..., :, None], v[..., None, :]) for v in (s, inverse, g))
    both, one = (over_a > 0) & (over_b > 0), (over_a > 0) != (over_b > 0)
    slopes = jnp.where(both, radius[..., None] * over_a * over_b, (g_a - g_b) / jnp.where(one, a - b, 1))
    slopes /= jnp.where(both | one, a + b, 1)
    with full_products():
        turned = left.mT @ change
        cross = turned @ right.mT * b
        inner = slopes * (cross + cross.mT) * b
        moved = left @ (inner @ right + g_a * turned - jnp.where(outside, growth, 0)[..., None] * right)
    return _excess_by_svd(wide, radius), moved
