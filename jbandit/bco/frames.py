"""The array work behind Algorithm 2: a frame of rounds `t [n]` with at most one update, for a batch of seeds."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbandit.bco.domains import Ball, Box, SpectralBalls
from jbandit.bco.learner import Learner, OnePoint
from jbandit.bco.schedule import Schedule
from jbandit.bco.self_scaled import SelfScaled
from jbandit.numerics.lanes import over_lanes, pad_rank, together, total_where
from jbandit.numerics.pytree import cast
from jbandit.numerics.streams import Stream
from jbandit.numerics.subclasses import is_ours


def due(schedule: Schedule, stream: Stream, t: Array, last: Array | None) -> Array:
    """Which rounds update, `[n, ...]`. None after `last` does."""
    mapped = stream.high.ndim and not is_ours(type(schedule))
    found = (over_lanes(schedule.due, (-1, None)) if mapped else schedule.due)(stream, t)
    return found if last is None else found & pad_rank(t <= last, found.ndim)


def at_update(state: Any, t: Array, losses: Array, due: Array, settle: int | None) -> tuple[Array, ...]:
    """The round of the update or 0, its number, its feedback and the baseline: each `[...]`.

    With `settle`, the feedback is the mean loss since that many rounds after the last update.
    """
    rounds = pad_rank(t, losses.ndim)
    when = total_where(due, rounds)
    if settle is None:
        feedback = total_where(due, losses)
    else:
        counted = (rounds > state.last_update[None] + settle) & (rounds <= when[None])
        length = jnp.maximum(when - state.last_update - settle, 1).astype(losses.dtype)
        feedback = (state.settled_loss + total_where(counted, losses)) / length
    # Otherwise XLA repeats these sums for every entry of the learner's point.
    return *together(when, state.updates + 1), *together(feedback, state.baseline)


def sum_after(first: Array, t: Array, losses: Array) -> Array:
    """The sum of the losses of the rounds after `first [...]`."""
    return total_where(pad_rank(t, losses.ndim) > first[None], losses)


def batched(learner: Learner, name: str, like: Array) -> Callable[..., Any]:
    """A method of the learner, for seeds in the shape of `like`. Users' code, a subclass included, gets one seed."""
    method = getattr(learner, name)
    if type(learner) is SelfScaled or (
        type(learner) is OnePoint and type(learner.domain) in (Ball, Box, SpectralBalls)
    ):
        return method

    def one_seed(*arguments: Any) -> Any:
        return cast(method(*arguments), like.dtype)

    return over_lanes(one_seed) if like.ndim else one_seed
