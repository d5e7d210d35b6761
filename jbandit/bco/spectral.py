"""Clip the singular values of many small matrices at once."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import add_up, one_kernel, total

# Sweeps that reach rounding error, by the smaller side: (float32, float64). One rotation is exact for side two.
_SWEEPS = {1: (0, 0), 2: (1, 1), 3: (4, 5), 4: (4, 6)}

Matrix = list[list[Array]]


def clip_singular_values(blocks: Array, radius: Array) -> Array:
    """Lower to `radius [n, ...]` the singular values of `blocks [n, rows, columns, ...]` that exceed it.

    This is the nearest point of the spectral ball in the Frobenius norm. With Z Z' = V diag(s^2) V', it is
    Z - V diag(max(0, 1 - radius / s)) V' Z, so a block inside the ball comes back bit for bit.
    """
    side = blocks.shape[1]
    if side > blocks.shape[2]:
        return clip_singular_values(blocks.swapaxes(1, 2), radius).swapaxes(1, 2)
    if side not in _SWEEPS:
        return _clip_by_svd(blocks, radius)
    rows = [jnp.moveaxis(blocks[:, a], 1, 0) for a in range(side)]  # each [columns, n, ...]
    upper = [total(rows[a] * rows[b]) for a, b in _upper(side)]
    excess = _symmetric(_excess(upper, radius, side), side)
    columns = [jnp.stack(column, axis=1)[:, :, None] for column in excess]  # each [n, side, 1, ...]
    return blocks - add_up(columns[b] * blocks[:, b : b + 1] for b in range(side))


def _excess(upper: list[Array], radius: Array, side: int) -> list[Array]:
    """From the upper triangle of the Gram matrix, that of V diag(max(0, 1 - radius / s)) V'."""
    sweeps = _SWEEPS[side][radius.dtype == jnp.float64]
    size = len(upper)

    def unpack(entries: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
        return _symmetric(list(entries[:size]), side), [list(entries[size + a * side :][:side]) for a in range(side)]

    def sweep(*entries: Array) -> list[Array]:
        gram, vectors = unpack(entries)
        for p, q in itertools.combinations(range(side), 2):
            _rotate(gram, vectors, p, q)
        return [gram[a][b] for a, b in _upper(side)] + [entry for row in vectors for entry in row]

    def finish(radius: Array, *entries: Array) -> list[Array]:
        gram, vectors = unpack(tuple(sweep(*entries)) if sweeps == 1 else entries)
        cut = [_cut(gram[j][j], radius) for j in range(side)]
        return [add_up(vectors[a][j] * cut[j] * vectors[b][j] for j in range(side)) for a, b in _upper(side)]

    entries = upper + [jnp.full_like(upper[0], a == b) for a in range(side) for b in range(side)]
    if sweeps > 1:
        entries = lax.fori_loop(0, sweeps, lambda _, entries: one_kernel(sweep, *entries), entries)
    return one_kernel(finish, radius, *entries)


def _cut(square: Array, radius: Array) -> Array:
    """The share of a singular value to remove. A square that overflowed gives NaN, which flags the seed."""
    outside = square > radius * radius
    share = 1 - jnp.sqrt(jnp.where(outside, radius * radius / jnp.where(outside, square, 1), 1))
    return jnp.where(jnp.isfinite(square), share, jnp.nan)


def _rotate(gram: Matrix, vectors: Matrix, p: int, q: int) -> None:
    """One Jacobi rotation, in place, which makes gram[p][q] zero."""
    off, spread = gram[p][q], (gram[q][q] - gram[p][p]) / 2
    size = jnp.abs(off) + jnp.abs(spread)
    turns = size > jnp.finfo(off.dtype).tiny
    # The tangent of the smaller angle, from entries scaled so that their squares cannot overflow.
    scale = 1 / jnp.where(turns, size, 1)
    a, b = jnp.where(turns, spread * scale, 1), off * scale
    tangent = jnp.where(a < 0, -b, b) / (jnp.abs(a) + jnp.sqrt(a * a + b * b))
    cosine = jnp.sqrt(1 / (1 + tangent * tangent))
    sine = cosine * tangent
    gram[p][p], gram[q][q] = gram[p][p] - tangent * off, gram[q][q] + tangent * off
    gram[p][q] = gram[q][p] = jnp.zeros_like(off)
    for r, row in enumerate(vectors):
        row[p], row[q] = cosine * row[p] - sine * row[q], sine * row[p] + cosine * row[q]
        if r not in (p, q):
            left, right = gram[r][p], gram[r][q]
            gram[r][p] = gram[p][r] = cosine * left - sine * right
            gram[r][q] = gram[q][r] = sine * left + cosine * right


def _upper(side: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(side), 2))


def _symmetric(upper: list[Array], side: int) -> Matrix:
    entries = dict(zip(_upper(side), upper, strict=True))
    return [[entries[min(a, b), max(a, b)] for b in range(side)] for a in range(side)]


def _clip_by_svd(blocks: Array, radius: Array) -> Array:
    stacked = jnp.moveaxis(blocks, (1, 2), (-2, -1))
    # LAPACK may not return from a matrix with NaN. The subtraction below restores it.
    left, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(stacked), stacked, 0), full_matrices=False)
    with jax.default_matmul_precision("highest"):
        excess = (left * jnp.maximum(values - radius[..., None], 0)[..., None, :]) @ right
    return blocks - jnp.moveaxis(excess, (-2, -1), (1, 2))
