"""The state and action that a policy of H lags would have reached from rest H + 1 rounds earlier.

Both are linear in the policy. Their transpose is written by hand, because those of overlapping slices compile to slow
padding. `past [2H + 1, d, ...]` has w_{t-1} first.
"""

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import add_up, matvec, stored, total
from jbandit.numerics.pytree import Numeric
from jbandit.problem.plant import Plant


def reached(plant: Plant, M: Array, past: Array) -> tuple[Array, Array]:
    """y `[d, ...]` and v `[k, ...]`."""
    H, loop = len(M), plant.closed_loop()
    # Row j is what M adds to the action of round t - j.
    terms = stored(add_up(M[i][None] * past[i : i + H + 2, None] for i in range(H)))
    terms = stored(total(jnp.moveaxis(terms, 2, 0)))
    pushes = past[: H + 1] + _each_row(plant.B, terms[1:])
    y, _ = lax.scan(lambda y, push: (matvec(loop, y) + push, None), pushes[H], pushes[:H], reverse=True)
    return y, terms[0] - matvec(plant.K0, y)


def pull_back(plant: Plant, past: Array, by_y: Array, by_v: Array) -> Array:
    """The gradient in M of a function whose gradients in y and v are given."""
    H, loop = len(past) // 2, plant.closed_loop()
    _, by_pushes = lax.scan(lambda a, _: (matvec(loop.T, a), a), by_y - matvec(plant.K0.T, by_v), length=H + 1)
    by_terms = stored(jnp.concatenate([by_v[None], _each_row(plant.B.T, by_pushes)]))
    return add_up(by_terms[j][None, :, None] * past[j : j + H, None] for j in range(H + 2))


def _each_row(matrix: Numeric, rows: Array) -> Array:
    return matvec(matrix, rows.swapaxes(0, 1)).swapaxes(0, 1)
