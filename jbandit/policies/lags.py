"""The paper's disturbance-action policies: u_t = -K0 x_t + sum_i M[i] w_{t-i}."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbandit.numerics.lanes import UNROLLED, dot, matvec, pad_rank, stored, total
from jbandit.numerics.sharding import varying_like
from jbandit.numerics.streams import Stream
from jbandit.problem.plant import Plant


class Lags(NamedTuple):
    """The features are the last `memory` disturbances, newest first, and a point is M itself."""

    plant: Plant
    memory: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.memory, self.plant.inputs, self.plant.states

    @property
    def wait(self) -> int:
        return self.memory

    @property
    def credit(self) -> tuple[int, Any]:
        """The rows of a ring for the rounds that share the credit for a cost, and how many those are."""
        return self.memory, self.memory

    def blank(self, stream: Stream) -> Array:
        return no_past(self.plant, self.memory, stream)

    def advance(self, features: Array, w: Array) -> Array:
        return remember(features, w)

    def weights(self, point: Array) -> Array:
        return point

    def pack(self, features: Array) -> Array:
        """The form that `unfold` takes: `[d, H, lanes]` in time order."""
        return features[::-1].swapaxes(0, 1)

    def unpack(self, packed: Array) -> Array:
        return packed.swapaxes(0, 1)[::-1]

    def unfold(self, packed: Array, w: Array, live: Array | None) -> tuple[Array, Array, Array]:
        """What `terms` needs for a block `w [d, n, lanes]`, the features after it or after `live` rounds, and w."""
        history = stored(jnp.concatenate([packed, w], axis=1))
        after = history[:, w.shape[1] :] if live is None else lax.dynamic_slice_in_dim(history, live, self.memory, 1)
        return history, after, history[:, self.memory :]

    def terms(self, M: Array, history: Array) -> Array:
        """What M adds to the action in each round of the block, `[k, n, lanes]`."""
        return convolve(M, history)


def no_past(plant: Plant, memory: int, stream: Stream) -> Array:
    """The disturbances before round 1, `[memory, d, ...]`."""
    return stream.zeros((memory, plant.states), plant.dtype)


def remember(past: Array, newest: Array) -> Array:
    """Shift `past [H, ...]`, which has the newest entry first."""
    return jnp.concatenate([stored(newest)[None], stored(past[:-1])])


def action(plant: Plant, M: Array, past: Array, x: Array) -> Array:
    """u `[k, ...]` for `M [H, k, d, ...]` and `past [H, d, ...]`, whose first row is w_{t-1}."""
    return total(dot(pad_rank(M, past.ndim + 1), past[:, None]).swapaxes(0, 1)) - matvec(plant.K0, x)


def shared(M: Array, past: Array) -> Array:
    """One policy `[H, k, d]` for all the seeds of `past`."""
    return jnp.broadcast_to(pad_rank(M, past.ndim + 1), M.shape + past.shape[2:])


def convolve(M: Array, history: Array) -> Array:
    """sum_i M[i] w_{t-i} as `[k, n, lanes]`, for `M [H, k, d, lanes]` and `history [d, H + n, lanes]` in time order."""
    H, k, d = M.shape[:3]
    n, lanes = history.shape[1] - H, history.shape[2]
    # One coordinate and a few lags at a time, which fit in the first-level cache. Zeros fill the last group.
    groups = -(-H // UNROLLED)
    lags = -(-H // groups)
    spare, written_out = groups * lags - H, d * groups <= 4
    M, history = jnp.pad(M, [(0, spare), (0, 0), (0, 0), (0, 0)]), jnp.pad(history, [(0, 0), (spare, 0), (0, 0)])

    def add_group(term: Array, place: Any) -> tuple[Array, None]:
        j, first, zero = place[0], place[1] * lags, jnp.uint32(0)
        weights = lax.dynamic_slice(M, (first, zero, j, zero), (lags, k, 1, M.shape[3]))
        window = lax.dynamic_slice(history, (j, H + spare - lags - first, zero), (1, n + lags - 1, lanes))
        if not written_out:  # a loop that slices as it reads may not vectorise
            weights, window = stored((weights, window))
        for i in range(lags):
            term += weights[i] * lax.slice_in_dim(window, lags - 1 - i, lags - 1 - i + n, axis=1)
        return stored(term), None

    places = np.indices((d, groups), np.uint32).reshape(2, -1).T
    nothing = varying_like(jnp.zeros((k, n, lanes), history.dtype), M, history)
    return lax.scan(add_group, nothing, places, unroll=written_out)[0]
