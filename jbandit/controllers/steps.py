"""What the controllers that step every round share. Policies are `[H, k, d, ...]`, with any seeds last."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.errors import InputError
from jbandit.numerics.derivatives import flat_where_singular
from jbandit.numerics.lanes import dot, over_lanes, stored, total
from jbandit.numerics.streams import Stream
from jbandit.problem.plant import Plant


def zero_policy(plant: Plant, memory: int, stream: Stream) -> Array:
    return jnp.zeros((memory, plant.inputs, plant.states, *stream.high.shape), plant.dtype)


def unit_direction(stream: Stream, t: Any, like: Array) -> Array:
    """Round t's uniform draw from the unit sphere of policies."""
    return stored(stream.sphere(t, math.prod(like.shape[:3]), like.dtype).reshape(like.shape))


def put(ring: Array, t: Array, row: Array) -> Array:
    """Keep round t's `row` in a ring of the last few rounds. Only that row is written."""
    return lax.dynamic_update_index_in_dim(ring, stored(row), t % len(ring), 0, allow_negative_indices=False)


def inner(a: Array, b: Array) -> Array:
    """The Frobenius product of two policies, as `[1, 1, 1, ...]`."""
    return stored(total(dot(a, b).reshape(-1, *a.shape[3:])))[None, None, None]


def require_optimiser(optimiser: Any) -> None:
    if optimiser is not None and not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise InputError(f"optimiser is a {type(optimiser).__name__}. Give an optax one, such as optax.adam(1.0).")


def start_optimiser(optimiser: Any, M: Array) -> Any:
    """A state of its own for each seed."""
    return () if optimiser is None else _each(optimiser.init, M)(M)


def descent(optimiser: Any, gradient: Array, state: Any, M: Array) -> tuple[Array, Any]:
    """The move for a step size of 1, and the optimiser's next state. Without an optimiser it is -gradient."""
    if optimiser is None:
        return -gradient, state
    # optax mixes its integer counts with floats.
    with jax.numpy_dtype_promotion("standard"):
        return _each(flat_where_singular(optimiser.update), M)(gradient, state, M)


def _each(method: Any, M: Array) -> Any:
    # A transformation such as clipping by norm would otherwise mix the seeds.
    return over_lanes(method) if M.ndim > 3 else method
