"""A forecast of the disturbance: its mean, and an autoregression for each coordinate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

RIDGE = 1e-4  # white noise added to the autocorrelations, which are singular for a pure sinusoid


class Moments(NamedTuple):
    mean: Array  # [d]
    covariances: Array  # [d, H + 1], at lags 0 to H
    tail: Array  # [d, H], the last deviations from the mean, oldest first


def no_moments(states: int, memory: int, dtype: Any) -> Moments:
    return Moments(*(jnp.zeros(shape, dtype) for shape in ((states,), (states, memory + 1), (states, memory))))


def observe(moments: Moments, w: Array, share: Array) -> Moments:
    """Add the block `w [d, N]`, which is the `share` of all rounds so far."""
    memory, rounds = moments.tail.shape[1], w.shape[1]
    mean = moments.mean + share * (w.mean(1) - moments.mean)
    fresh = w - mean[:, None]
    series = jnp.concatenate([moments.tail, fresh], axis=1)
    lagged = jnp.stack([(fresh * series[:, memory - lag :][:, :rounds]).mean(1) for lag in range(memory + 1)], axis=1)
    return Moments(mean, moments.covariances + share * (lagged - moments.covariances), series[:, -memory:])


def autoregression(moments: Moments) -> Array:
    """The weights `[d, H]` of w_{t-1}, ..., w_{t-H} in the forecast of w_t, all less the mean.

    They solve the Yule-Walker equations, whose forecasts never grow with the lead.
    """
    variance, lags = moments.covariances[:, :1], np.arange(moments.tail.shape[1])
    correlations = moments.covariances / jnp.where(variance > 0, variance, 1)
    toeplitz = correlations[:, abs(lags[:, None] - lags)] + RIDGE * jnp.eye(len(lags), dtype=variance.dtype)
    return jnp.linalg.solve(toeplitz, correlations[:, 1:, None])[..., 0]
