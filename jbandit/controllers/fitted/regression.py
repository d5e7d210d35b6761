"""Recursive least squares for cost = z'Cz, with z = (1, x, u).

The exact recursion needs a Gram matrix of n^4 / 4 entries, which float32 cannot solve. Here the newest block enters
exactly, and earlier blocks enter through the Gram matrix of normal samples with their second moment. Each step fits
what the last left unexplained, in whitened coordinates, so rounding errors are corrected and do not build up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

ITERATIONS = 12  # of conjugate gradients. The next block carries on from where they stop
RESOLUTION = 1e-3  # a direction that varies by less than this share of its coordinates counts as unexplored
ERROR_DISCOUNT = 0.7  # for each block


class Fit(NamedTuple):
    form: Array  # C [n, n]
    root: Array  # [n, n], upper triangular: root'root is the mean of zz'
    count: Array  # how many samples it rests on, after forgetting
    error: Array  # the discounted squared error on blocks that it had not yet seen


class Convex(NamedTuple):
    """|factor v|^2 + 2 slope'v for v = (x, u)."""

    factor: Array  # [d + k, d + k]
    slope: Array  # [d + k]


def no_fit(size: int, dtype: Any) -> Fit:
    return Fit(*(jnp.zeros(shape, dtype) for shape in ((size, size), (size, size), (), ())))


def values(form: Array, z: Array) -> Array:
    """z'Cz `[N]` for samples `z [n, N]`."""
    return (z * (form @ z)).sum(0)


def absorb(fit: Fit, keep: Array, z: Array, cost: Array) -> tuple[Fit, Array]:
    """Add the samples `z [n, N]` and `cost [N]`, keeping the share `keep` of the earlier ones.

    Also returns the root mean square of the errors that the old fit makes on them.
    """
    size, earlier = len(z), keep * fit.count
    count = earlier + len(cost)
    old, new = fit.root * jnp.sqrt(earlier / count), z / jnp.sqrt(count)
    root = jnp.linalg.qr(jnp.concatenate([old, new.T, jnp.diag(RESOLUTION * _sizes(new))]), mode="r")
    whiten = _inverse(root)
    white, before = whiten.T @ z, fit.root @ whiten
    moment, mean = before.T @ before, before[0]

    def normal_equations(step: Array) -> Array:
        # Half the gradient of E (z' step z)^2, for normal z with a constant first entry.
        spread = 2 * moment @ step @ moment + (moment * step).sum() * moment
        past = spread - 2 * (mean @ step @ mean) * jnp.outer(mean, mean)
        return (earlier * past + (white * values(step, white)) @ white.T) / count + RESOLUTION * step / size

    residual = cost - values(fit.form, z)
    step = whiten @ _conjugate_gradients(normal_equations, (white * residual) @ white.T / count) @ whiten.T
    error = jnp.mean(residual**2)
    return Fit(fit.form + (step + step.T) / 2, root, count, ERROR_DISCOUNT * fit.error + error), jnp.sqrt(error)


def convex(fit: Fit, floor: Array) -> Convex:
    """The fit with its whitened curvatures raised to `floor`, and the same gradient at the samples' mean.

    Where the data say little, this charges for leaving them, so the policy changes cautiously.
    """
    white = fit.root @ fit.form @ fit.root.T
    curvatures, axes = jnp.linalg.eigh(white[1:, 1:])
    whiten = _inverse(fit.root[1:, 1:]).T
    factor = jnp.sqrt(jnp.maximum(jnp.abs(curvatures), floor))[:, None] * (axes.T @ whiten)
    mean = fit.root[0] / fit.root[0, 0]
    return Convex(factor, fit.form[1:] @ mean - factor.T @ (factor @ mean[1:]))


def _sizes(z: Array) -> Array:
    """The length of each row. A coordinate that never moves borrows one, so that the root stays invertible."""
    sizes = jnp.linalg.norm(z, axis=1)
    return jnp.where(sizes > 0, sizes, RESOLUTION * sizes[1:].max())


def _inverse(upper: Array) -> Array:
    return solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))


def _conjugate_gradients(operator: Callable[[Array], Array], target: Array) -> Array:
    """A fixed number of steps from zero. JAX's own solver would stop each seed at a different step."""

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, residual, direction = carry
        image, before = operator(direction), (residual**2).sum()
        length = ratio(before, (direction * image).sum())
        residual = residual - length * image
        return solution + length * direction, residual, residual + ratio((residual**2).sum(), before) * direction

    return lax.fori_loop(0, ITERATIONS, step, (jnp.zeros_like(target), target, target))[0]
