"""The state y and action v that a policy would have reached, had it always been played. Both are linear in it.

The transposes are written by hand, because those of overlapping slices compile to slow padding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import add_up, matvec, pad_rank, stored, total
from jbandit.numerics.pytree import Numeric
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.policies.filters import Filters


class OfLags(NamedTuple):
    """From rest `lookback` + 1 rounds earlier. The history is the last H + `lookback` + 1 disturbances."""

    basis: lags.Lags
    lookback: int

    def blank(self, stream: Stream) -> Array:
        return lags.no_past(self.basis.plant, self.basis.memory + self.lookback + 1, stream)

    def advance(self, past: Array, w: Array) -> Array:
        return lags.remember(past, w)

    def features(self, past: Array) -> Array:
        return past[: self.basis.memory]

    def reached(self, M: Array, past: Array) -> tuple[Array, Array]:
        """y `[d, ...]` and v `[k, ...]`."""
        (plant, H), L, loop = self.basis, self.lookback, self.basis.plant.closed_loop()
        # Row j is what M adds to the action of round t - j.
        terms = stored(add_up(M[i][None] * past[i : i + L + 2, None] for i in range(H)))
        terms = stored(total(jnp.moveaxis(terms, 2, 0)))
        pushes = past[: L + 1] + _each_row(plant.B, terms[1:])
        y, _ = lax.scan(lambda y, push: (matvec(loop, y) + push, None), pushes[L], pushes[:L], reverse=True)
        return y, terms[0] - matvec(plant.K0, y)

    def pull_back(self, past: Array, by_y: Array, by_v: Array) -> Array:
        """The gradient in the point of a function whose gradients in y and v are given."""
        (plant, H), L, loop = self.basis, self.lookback, self.basis.plant.closed_loop()
        _, by_pushes = lax.scan(lambda a, _: (matvec(loop.T, a), a), by_y - matvec(plant.K0.T, by_v), length=L + 1)
        by_terms = stored(jnp.concatenate([by_v[None], _each_row(plant.B.T, by_pushes)]))
        if L > H:
            return jnp.stack([total(by_terms[:, :, None] * past[i : i + L + 2, None]) for i in range(H)])
        return add_up(by_terms[j][None, :, None] * past[j : j + H, None] for j in range(L + 2))


class OfFilters(NamedTuple):
    """With no past cut off. The history is the features, and the derivative of y in M as `[d, filters, k, d, ...]`."""

    basis: Filters

    def blank(self, stream: Stream) -> Any:
        plant = self.basis.plant
        return self.basis.blank(stream), stream.zeros((plant.states, *self.basis.rows), plant.dtype)

    def advance(self, history: Any, w: Array) -> Any:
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
        by_y, by_v = stored((by_y - matvec(self.basis.plant.K0.T, by_v), by_v))
        by_M = total(by_y[:, None, None, None] * slopes) + by_v[None, :, None] * features[:, None]
        return self.basis.gradient(stored(by_M))


def _each_row(matrix: Numeric, rows: Array) -> Array:
    return matvec(matrix, rows.swapaxes(0, 1)).swapaxes(0, 1)
