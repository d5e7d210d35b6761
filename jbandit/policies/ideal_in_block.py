"""`ideal.OfLags` for a block of rounds whose disturbances are known. All that does not depend on M is computed once.

Arrays over rounds have the newest first. A round is named by its `place`, which is how many of the block came before.
"""

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import add_up, dot, matvec, stored, total
from jbandit.numerics.sharding import varying_like
from jbandit.policies.ideal import by_terms, each_row, terms_of, through_K0
from jbandit.policies.lags import Lags


class InBlock:
    """It lives only while a function is being traced. `past` is the history of `OfLags`, and w is `[d, n, lanes]`."""

    def __init__(self, basis: Lags, past: Array, w: Array) -> None:
        self.plant, self.H, self.n = basis.plant, basis.memory, w.shape[1]
        self.history = stored(jnp.concatenate([w.swapaxes(0, 1)[::-1], past]))  # [n + 2H + 1, d, lanes]

    def before(self, place: Array) -> Array:
        """The history that `OfLags` has in that round. A loop that slices again as it reads does not vectorise."""
        return stored(_rows(self.history, self.n - place, 2 * self.H + 1))

    def _reached(self, free: Array, place: Array, moved: Array, term: Array) -> tuple[Array, Array, Array]:
        y = stored(_rows(free, self.n - 1 - place, 1)[0] + moved)
        return y, stored(term - matvec(self.plant.K0, y)), term


class ByActions(InBlock):
    """Each round works out what M would have added to the last H + 2 actions, in about H^2 k d operations."""

    def __init__(self, basis: Lags, past: Array, w: Array) -> None:
        super().__init__(basis, past, w)
        loop = self.plant.closed_loop()

        def add_lag(carry: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], Array]:
            free, response = carry
            earlier = stored(_rows(self.history, self.H + 1 - lag, self.n))
            return (stored(each_row(loop, free) + earlier), matvec(loop, response)), response

        first = jnp.zeros_like(self.history[: self.n]), jnp.asarray(self.plant.B)
        first = varying_like(first, self.plant, self.history)
        # y for M = 0 as [n, d, lanes], and each power of the closed loop times B
        (self.free, _), self.responses = lax.scan(add_lag, first, jnp.arange(self.H + 1, dtype=jnp.uint32))

    def reached(self, M: Array, place: Array) -> tuple[Array, Array, Array]:
        """y and v, and what M adds to this round's action."""
        terms = terms_of(M, self.before(place))
        moved = add_up(matvec(response, terms[j + 1]) for j, response in enumerate(self.responses))
        return self._reached(self.free, place, moved, terms[0])

    def pull_back(self, place: Array, by_y: Array, by_v: Array) -> Array:
        by_y, by_v = through_K0(self.plant, by_y, by_v)
        earlier = dot(self.responses.swapaxes(0, 1)[..., None], by_y[:, None, None])
        return by_terms(stored(jnp.concatenate([by_v[None], stored(earlier)])), self.before(place))


class BySlopes(InBlock):
    """The derivative of y in M[i] is that in M[0] of i rounds before, so a round takes about H k d^2 operations."""

    def __init__(self, basis: Lags, past: Array, w: Array) -> None:
        super().__init__(basis, past, w)
        loop, eye = self.plant.closed_loop(), jnp.eye(self.plant.states, dtype=w.dtype)
        powers = lax.scan(lambda power, _: (matvec(loop, power), power), varying_like(eye, loop), length=self.H + 1)[1]
        responses = stored(each_row(self.plant.B.T, powers.swapaxes(1, 2)).swapaxes(1, 2))
        by_coordinate = self._filtered(powers[:, :, None, :, None], self.history, self.n)
        self.free = stored(total(jnp.moveaxis(by_coordinate, 2, 0)).swapaxes(0, 1))  # [n, d, lanes], y for M = 0
        # [d, n + H, k, d, lanes]
        self.slopes = self._filtered(responses[:, :, None, :, None, None], self.history[:, None], self.n + self.H)

    def reached(self, M: Array, place: Array) -> tuple[Array, Array, Array]:
        first, lags = self.n - place, range(self.H)
        moved = stored(add_up(_rows(self.slopes, first + i, 1, axis=1)[:, 0] * M[i][None] for i in lags))
        term = stored(add_up(_rows(self.history, first + i, 1) * M[i] for i in lags))
        moved = moved.reshape(len(moved), -1, moved.shape[-1])
        return self._reached(self.free, place, total(moved.swapaxes(0, 1)), stored(total(term.swapaxes(0, 1))))

    def pull_back(self, place: Array, by_y: Array, by_v: Array) -> Array:
        (by_y, by_v), first, zero = through_K0(self.plant, by_y, by_v), self.n - place, jnp.uint32(0)
        gradient = by_v[None, :, None] * _rows(self.history, first, self.H)[:, None]
        for a, by in enumerate(by_y):  # one slice for each, since a slice of a slice does not vectorise
            slopes = lax.dynamic_slice(self.slopes, (zero + a, first, zero, zero, zero), (1, *gradient.shape))[0]
            gradient += by[None, None, None] * slopes
        return gradient

    def _filtered(self, weights: Array, history: Array, rounds: int) -> Array:
        return stored(add_up(weight * history[None, 1 + j : 1 + j + rounds] for j, weight in enumerate(weights)))


def in_block(basis: Lags, past: Array, w: Array) -> ByActions | BySlopes:
    """The faster form. Beyond 8 states, the slopes do not fit in the cache."""
    return (BySlopes if basis.plant.states <= min(basis.memory, 8) else ByActions)(basis, past, w)


def _rows(array: Array, first: Array, count: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)
