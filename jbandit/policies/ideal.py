"""The state y and action v that a policy would have reached, had it always been played. Both are linear in it.

The transposes are written by hand, because those of overlapping slices compile to slow padding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics import rings
from jbandit.numerics.lanes import add_up, dot, matvec, pad_rank, stored, total
from jbandit.numerics.pytree import Numeric, exportable
from jbandit.numerics.settings import full_products
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.policies.filters import Filters
from jbandit.problem.plant import Plant


class OfLags(NamedTuple):
    """From rest H + 1 rounds earlier. The history is the last 2H + 1 disturbances."""

    basis: lags.Lags

    def blank(self, stream: Stream) -> Array:
        return lags.no_past(self.basis.plant, 2 * self.basis.memory + 1, stream)

    def advance(self, past: Array, t: Array, w: Array) -> Array:
        return lags.remember(past, w)

    def features(self, past: Array) -> Array:
        return past[: self.basis.memory]

    def reached(self, M: Array, past: Array) -> tuple[Array, Array]:
        """y `[d, ...]` and v `[k, ...]`."""
        (plant, H), loop = self.basis, self.basis.plant.closed_loop()
        terms = terms_of(M, past)
        pushes = past[: H + 1] + each_row(plant.B, terms[1:])
        y, _ = self._scan(lambda y, push: (matvec(loop, y) + push, None), pushes[H], pushes[:H], reverse=True)
        return y, terms[0] - matvec(plant.K0, y)

    def pull_back(self, past: Array, by_y: Array, by_v: Array) -> Array:
        """The gradient in the point of a function whose gradients in y and v are given."""
        (plant, H), loop = self.basis, self.basis.plant.closed_loop()
        _, by_pushes = self._scan(lambda a, _: (matvec(loop.T, a), a), by_y - matvec(plant.K0.T, by_v), length=H + 1)
        return by_terms(stored(jnp.concatenate([by_v[None], each_row(plant.B.T, by_pushes)])), past)

    def _scan(self, step: Any, first: Array, rows: Array | None = None, **options: Any) -> Any:
        """On a small plant, a loop's own upkeep takes longer than its steps."""
        written_out = self.basis.memory * len(first) <= 24
        return lax.scan(lambda *given: stored(step(*given)), first, stored(rows), unroll=written_out, **options)


@exportable
class Window(NamedTuple):
    past: Array  # [H, d, ...], the features
    ring: Array  # [lookback + 1, d, ...], the disturbances in the window
    free: Array  # [d, ...], y for M = 0
    slopes: Array  # [H + 1, d, k, d, ...]. Row i is the derivative of y in the weights of w_{t-i}


class OfLagsInWindow(NamedTuple):
    """From rest `lookback` + 1 rounds earlier. The sums slide with the window, so a longer one takes no more time."""

    basis: lags.Lags
    lookback: int

    def blank(self, stream: Stream) -> Window:
        (H, k, d), dtype = self.basis.shape, self.basis.plant.dtype
        shapes = (H, d), (self.lookback + 1, d), (d,), (H + 1, d, k, d)
        return Window(*(stream.zeros(shape, dtype) for shape in shapes))

    def advance(self, window: Window, t: Array, w: Array) -> Window:
        plant, loop = self.basis.plant, self.basis.plant.closed_loop()
        leaving, (ring,) = rings.done_reading(rings.oldest(window.ring, t), window.ring)
        with full_products():
            faded = jnp.linalg.matrix_power(loop, self.lookback + 1)
        free = matvec(loop, window.free) + w - matvec(faded, leaving)
        slope = matvec(loop, window.slopes[0]) + _outer(plant.B, w) - _outer(matvec(faded, plant.B), leaving)
        return Window(lags.remember(window.past, w), rings.put(ring, t, w), free, lags.remember(window.slopes, slope))

    def features(self, window: Window) -> Array:
        return window.past

    def reached(self, M: Array, window: Window) -> tuple[Array, Array]:
        summed = stored(dot(window.slopes[1:], M[:, None]))
        y = stored(window.free + total(summed.reshape(len(summed), -1, *M.shape[3:]).swapaxes(0, 1)))
        return y, lags.action(self.basis.plant, M, window.past, y)

    def pull_back(self, window: Window, by_y: Array, by_v: Array) -> Array:
        return _by_M(self.basis.plant, window.past, window.slopes[1:].swapaxes(0, 1), by_y, by_v)


class OfFilters(NamedTuple):
    """With no past cut off. The history is the features, and the derivative of y in M as `[d, filters, k, d, ...]`."""

    basis: Filters

    def blank(self, stream: Stream) -> Any:
        plant = self.basis.plant
        return self.basis.blank(stream), stream.zeros((plant.states, *self.basis.rows), plant.dtype)

    def advance(self, history: Any, t: Array, w: Array) -> Any:
        (features, slopes), plant = history, self.basis.plant
        pushes = pad_rank(jnp.asarray(plant.B)[:, None], slopes.ndim) * features[None, :, None]
        return self.basis.advance(features, w), matvec(plant.closed_loop(), slopes) + pushes

    def features(self, history: Any) -> Array:
        return history[0]

    def reached(self, M: Array, history: Any) -> tuple[Array, Array]:
        features, slopes = history
        y = stored(features[0] + total((slopes * M[None]).reshape(len(slopes), -1, *M.shape[3:]).swapaxes(0, 1)))
        return y, lags.action(self.basis.plant, M, features, y)

    def under_K0(self, history: Any) -> tuple[Array, Array]:
        """y and v for M = 0."""
        return history[0][0], -matvec(self.basis.plant.K0, history[0][0])

    def pull_back(self, history: Any, by_y: Array, by_v: Array) -> Array:
        features, slopes = history
        return self.basis.gradient(_by_M(self.basis.plant, features, slopes, by_y, by_v))


def slopes_of(cost: Callable[[Array, Array], Array], y: Array, v: Array) -> tuple[Array, tuple[Array, Array]]:
    """Each seed's cost, and its gradients in y and v."""
    value, pull_back = jax.vjp(cost, y, v)
    return value, pull_back(jnp.ones_like(value))


def terms_of(M: Array, past: Array) -> Array:
    """`[H + 2, k, ...]`. Row j is what M adds to the action of round t - j."""
    by_coordinate = stored(add_up(M[i][None] * past[i : i + len(M) + 2, None] for i in range(len(M))))
    return stored(total(jnp.moveaxis(by_coordinate, 2, 0)))


def by_terms(slopes: Array, past: Array) -> Array:
    """The gradient in M, from those in the rows of `terms_of`."""
    H = len(slopes) - 2
    return add_up(slopes[j][None, :, None] * past[j : j + H, None] for j in range(H + 2))


def through_K0(plant: Plant, by_y: Array, by_v: Array) -> tuple[Array, Array]:
    """The gradients in y and in what M adds to the action, since v is that less K0 y."""
    return stored((by_y - matvec(plant.K0.T, by_v), by_v))


def _by_M(plant: Plant, features: Array, slopes: Array, by_y: Array, by_v: Array) -> Array:
    """The gradient in M, where `slopes [d, rows, k, d, ...]` is the derivative of y in it."""
    by_y, by_v = through_K0(plant, by_y, by_v)
    return stored(dot(by_y[:, None, None, None], slopes) + by_v[None, :, None] * features[:, None])


def _outer(matrix: Numeric, vector: Array) -> Array:
    return pad_rank(matrix, vector.ndim + 2) * vector[None, None]


def each_row(matrix: Numeric, rows: Array) -> Array:
    return matvec(matrix, rows.swapaxes(0, 1)).swapaxes(0, 1)
