"""Checks on the seeds, horizon and floating type of a simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, is_traced

MAX_HORIZON = 2 * 10**9  # rounds are counted in int32


def rounds_to_play(horizon: Numeric, max_horizon: int | None = None) -> int:
    if max_horizon is None and is_traced(horizon):
        raise InputError("A traced horizon needs max_horizon, a Python integer that no horizon exceeds.")
    rounds = checks.count("horizon", horizon) if max_horizon is None else checks.count("max_horizon", max_horizon)
    if rounds > MAX_HORIZON:
        raise InputError(f"The horizon is {rounds}, but the limit is {MAX_HORIZON}.")
    if not is_traced(horizon) and checks.count("horizon", horizon) > rounds:
        raise InputError(f"horizon ({horizon}) exceeds max_horizon ({rounds}).")
    return rounds


def floating_type(dtype: Any) -> Any:
    dtype = jnp.dtype(jnp.result_type(float) if dtype is None else dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype}.")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError("JAX would silently compute in float32. Call this inside `with jax.enable_x64():`.")
    return dtype


def seed_words(seed: Numeric) -> Any:
    seeds = jnp.asarray(seed) if is_traced(seed) else np.asarray(seed)
    if not jnp.issubdtype(seeds.dtype, jnp.integer) or seeds.ndim > 1 or seeds.size == 0:
        raise InputError(f"seed must be an integer or a vector of integers, not {seeds.dtype} of shape {seeds.shape}.")
    if not is_traced(seeds) and not 0 <= int(seeds.min()) <= int(seeds.max()) < 2**32:
        raise InputError("Every seed must lie in [0, 2^32).")
    return seeds.astype(np.uint32)
