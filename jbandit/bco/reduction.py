"""Algorithm 2: a learner without memory, updated so rarely that it can face losses with memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.bco.learner import Learner, takes_lanes
from jbandit.bco.schedule import Schedule
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import over_lanes, pad_rank, together, total_where
from jbandit.numerics.pytree import cast, choose, exportable, is_traced, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.numerics.subclasses import is_ours

# The baseline is the plain mean of this many feedbacks, and then forgets at that rate so that it follows the learner.
BASELINE_WINDOW = 100


@exportable
class ReductionState(NamedTuple):
    learner: Any
    stream: Stream
    updates: Array  # [...]
    last_update: Array  # [...], the round; 0 before the first
    settled_loss: Array  # [...], the sum that `average` divides
    baseline: Array  # [...]


@pytree
class Reduction:
    """Algorithm 2: hold the learner's point, and pass it the loss of the rounds that the schedule picks.

    Args:
        learner: The base learner.
        schedule: `RandomSchedule(memory)` for the paper's algorithm.
        baseline: Subtract a running mean of earlier feedback. The gradient estimate stays unbiased. The first
            update has no earlier feedback, and passes on zero.
        average: Pass on the mean loss since the last update, leaving out the first `settle` rounds after it.
            The paper's proof does not cover this.
        settle: See `average`. It must be less than the schedule's shortest gap.
    """

    learner: Learner
    schedule: Schedule
    baseline: bool = static(default=False)
    average: bool = static(default=False)
    settle: int = static(default=0)

    def __post_init__(self) -> None:
        if not hasattr(self.schedule, "due"):
            raise InputError(f"schedule is {self.schedule!r}. Use RandomSchedule(memory) or PeriodicSchedule(period).")
        gap, settle = getattr(self.schedule, "period", self.schedule.frame), checks.count("settle", self.settle, 0)
        if self.average and not is_traced(gap) and settle >= gap:
            raise InputError(f"settle ({settle}) leaves no round to average. It must be less than {gap}.")

    def init(self, key: Array, dtype: Any = float) -> ReductionState:
        """The state before round 1. `dtype` is that of the losses."""
        stream = Stream.of_key(key)
        none, zero = jnp.zeros(stream.high.shape, jnp.int32), jnp.zeros(stream.high.shape, dtype)
        learner = self._each(self.learner.init, none, dtype)(stream.child(0).key())
        return ReductionState(learner, stream.child(1), none, none, zero, zero)

    def point(self, state: ReductionState) -> Array:
        """What to play."""
        return self._each(self.learner.point, state.updates, state.baseline.dtype)(state.learner)

    def step(self, state: ReductionState, t: Array, loss: Array) -> ReductionState:
        """The state after seeing the loss of round `t`."""
        rounds, losses = jnp.asarray(t, jnp.int32)[None], jnp.asarray(loss, state.baseline.dtype)[None]
        return self.tally(self.learn(state, rounds, losses)[0], rounds, losses)

    def learn(self, state: ReductionState, t: Array, losses: Array) -> tuple[ReductionState, Array]:
        """Make the update, if any, that is due in the rounds `t [n]` of one frame, and say where: `[n, ...]`.

        `losses [n, ...]` are those of the present point. The ones after the update are not read.
        """
        mapped = state.updates.ndim and not is_ours(type(self.schedule))
        due = (over_lanes(self.schedule.due, (-1, None)) if mapped else self.schedule.due)(state.stream, t)
        rounds = pad_rank(t, losses.ndim)
        when = total_where(due, rounds)
        if self.average:
            counted = (rounds > state.last_update[None] + self.settle) & (rounds <= when[None])
            length = jnp.maximum(when - state.last_update - self.settle, 1).astype(losses.dtype)
            feedback = (state.settled_loss + total_where(counted, losses)) / length
        else:
            feedback = total_where(due, losses)
        # Otherwise XLA repeats these sums for every entry of the learner's point.
        (when, updates), (feedback, baseline) = together(when, state.updates + 1), together(feedback, state.baseline)
        if self.baseline:
            feedback, baseline = feedback - baseline, baseline + (feedback - baseline) / _window(updates, losses.dtype)
            feedback = jnp.where(updates == 1, 0, feedback)
        learner = self._each(self.learner.update, updates, losses.dtype)(state.learner, feedback)
        checks.same_state(type(self.learner).__name__, state.learner, learner)
        updated = ReductionState(learner, state.stream, updates, when, jnp.zeros_like(feedback), baseline)
        return choose(when > 0, updated, state), due

    def tally(self, state: ReductionState, t: Array, losses: Array) -> ReductionState:
        """After `learn`, keep those of the frame's true `losses [n, ...]` that the next update will average."""
        if not self.average:
            return state
        counted = pad_rank(t, losses.ndim) > state.last_update[None] + self.settle
        return state._replace(settled_loss=state.settled_loss + total_where(counted, losses))

    def _each(self, method: Callable[..., Any], batch: Array, dtype: Any) -> Callable[..., Any]:
        """A method of the learner, for seeds in the shape of `batch`."""
        if takes_lanes(self.learner):
            return method

        def mapped(*arguments: Any) -> Any:
            return cast(method(*arguments), dtype)

        return over_lanes(mapped) if batch.ndim else mapped


def _window(updates: Array, dtype: Any) -> Array:
    return jnp.minimum(updates, BASELINE_WINDOW).astype(dtype)
