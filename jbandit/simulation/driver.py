"""The driver of `simulate`, studies and pilots: a run that stops at any round and carries on.

`step` plays a block and `read` gives the totals at a round inside it. `advance` loops over them until a traced round,
and `play` for a fixed number of blocks, which is what reverse differentiation needs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.dap import FixedPolicy
from jbandit.controllers.fitted_cost import FittedCost
from jbandit.controllers.gpc import GPC
from jbandit.controllers.linear import Linear
from jbandit.controllers.protocol import Controller
from jbandit.controllers.scheduled import Scheduled
from jbandit.numerics.lanes import total, total_where
from jbandit.numerics.sharding import varying_like
from jbandit.numerics.subclasses import behaves_as_built, overridden
from jbandit.numerics.summation import Total
from jbandit.problem.adaptive import is_adaptive
from jbandit.problem.problem import Problem
from jbandit.simulation.descending import DescendingRollout
from jbandit.simulation.fast import FastRollout
from jbandit.simulation.outcome import Final
from jbandit.simulation.plain import PlainRollout
from jbandit.simulation.planned import PlannedRollout
from jbandit.simulation.reduced import ReducedRollout
from jbandit.simulation.rollout import Block, Rollout, State

# Saved work is reused while this stays the same. Raise it when a correction changes any controller's numbers, so that
# the wrong ones are not carried on. A mere change to the layout of a `Run` needs a migration instead.
NUMBERS_VERSION = 1


FEW_BLOCKS = 16  # a gradient through this many keeps them all

Totals = tuple[Total, Array]  # the cost and the updates, each [lanes]


class Run(NamedTuple):
    """Plain arrays, unless the controller's own state holds more. The last block stays apart from the earlier ones,
    so that the totals can be read at any round inside it."""

    state: State
    earlier: Totals  # before the last block
    through: Totals  # and after it
    costs: Array  # [n, lanes], of the last block
    updated: Array  # [n, lanes]


def rollout_of(problem: Problem, controller: Controller, seeds: Array, fast: bool = True) -> Rollout:
    """The fast rollout if it applies. A subclass that overrides a method must be stepped, or it would be ignored."""
    stepped = overridden(controller) & {"init", "act", "update", "policy", "updates"} or overridden(problem.plant)
    kind = None if not fast or stepped or is_adaptive(problem) else _fast_kind(problem, controller)
    if kind is None:
        return PlainRollout(problem, controller, seeds)
    rollout = kind(problem, controller, seeds)
    return rollout if problem.sensor is None else ReducedRollout(rollout)


def _fast_kind(problem: Problem, controller: Controller) -> Any:
    scheduled = isinstance(controller, Scheduled) and behaves_as_built(controller.reduction(problem.plant))
    if scheduled or isinstance(controller, Linear | FixedPolicy):
        return FastRollout
    if isinstance(controller, FittedCost) and controller.block % PlannedRollout.length == 0:
        return PlannedRollout
    if type(controller) is GPC and controller.basis == "lags" and controller.lookback is None:
        return DescendingRollout
    return None


def run_from(rollout: Rollout, state: State, totals: Totals | None = None) -> Run:
    lanes, dtype = len(rollout.seeds), rollout.plant.dtype
    totals = totals or (Total.zero((lanes,), dtype), jnp.zeros(lanes, jnp.int32))
    return Run(
        state, totals, totals, jnp.zeros((rollout.length, lanes), dtype), jnp.zeros((rollout.length, lanes), bool)
    )


def step(rollout: Rollout, run: Run, last: Array | None = None) -> tuple[Run, Block]:
    """Play the next block, or its rounds up to `last`."""
    state, block = rollout.step(run.state, last)
    costs, updated = block.c, block.updated
    if last is not None:
        costs, updated = _until(last - run.state.rounds, costs, updated)
    return Run(state, run.through, _plus(run.through, costs, updated), costs, updated), block


def read(run: Run, rounds: Array) -> Totals:
    """The totals after the first `rounds` of the last block."""
    return _plus(run.earlier, *_until(rounds, run.costs, run.updated))


def final_of(rollout: Rollout, run: Run) -> Final:
    """With its seeds last."""
    state, (total, updates) = run.state, run.through
    t, controller = jnp.broadcast_to(state.rounds + 1, updates.shape), rollout.unpack(state.controller)
    shown = rollout.environment.shown(state.x)
    return Final(t=t, controller=controller, noise=state.noise, cost=total, updates=updates, **shown)


def _until(rounds: Array, costs: Array, updated: Array) -> tuple[Array, Array]:
    counted = (jnp.arange(len(costs), dtype=jnp.int32) < rounds)[:, None]
    return jnp.where(counted, costs, 0), counted & updated


def _plus(totals: Totals, costs: Array, updated: Array) -> Totals:
    return totals[0].plus(total(costs)), totals[1] + total_where(updated, jnp.ones((1, 1), jnp.int32))


def begin(problem: Problem, controller: Controller, seeds: Array) -> Run:
    """The run before round 1. The problem and controller have been cast to one dtype, and `seeds` is uint32."""
    rollout = rollout_of(problem, controller, seeds)
    return run_from(rollout, rollout.start())


def advance(problem: Problem, controller: Controller, seeds: Array, run: Run, stops: Array) -> tuple[Run, Total, Array]:
    """Play whole blocks on to each of the rounds `stops [m]`, and read the cost and the updates there: `[m, lanes]`.

    The stops are traced, so all horizons share one compilation. They must not decrease, within or between calls.
    Where a run stops never changes its numbers.
    """
    rollout = rollout_of(problem, controller, seeds)

    def read_at(run: Run, stop: Array) -> tuple[Run, Totals]:
        run = lax.while_loop(lambda run: run.state.rounds < stop, lambda run: step(rollout, run)[0], run)
        return run, read(run, stop - run.state.rounds + rollout.length)

    run, readings = lax.scan(read_at, run, stops)
    return run, readings[0], readings[1]


def play(
    rollout: Rollout, run: Run, horizon: Array, blocks: int, stops: Array | None, record: bool
) -> tuple[Run, Array | None, Block | None]:
    """Play exactly to `horizon`, which is at most `blocks` blocks away.

    Also gives the cost `[m, lanes]` at the increasing rounds `stops [m]`, or NaN at those that are not reached, and
    with `record` all the blocks. The first block ends at a multiple of the length, as the fast rollout's frames must.
    """
    n, count = rollout.length, 0 if stops is None else len(stops)
    # A block holds at most this many stops. The padding lets that many be taken from any place.
    width = min(n, count)
    padded = jnp.pad(jnp.zeros(0, jnp.int32) if stops is None else stops, (0, width), constant_values=2**31 - 1)

    def one(carry: tuple[Run, Array, Array], _: None) -> tuple[Any, Block | None]:
        run, curve, passed = carry
        played = run.state.rounds
        last = jnp.clip(horizon, played, played + n - played % n)
        run, block = step(rollout, run, last)
        if count:
            ahead = lax.dynamic_slice_in_dim(padded, passed, width)

            def note(curve: Array) -> Array:
                costs = jax.vmap(lambda stop: read(run, stop - played)[0].value())(ahead)
                return lax.dynamic_update_slice_in_dim(
                    curve, jnp.where(ahead[:, None] <= last, costs, jnp.nan), passed, 0
                )

            curve = lax.cond(ahead[0] <= last, note, lambda curve: curve, curve)
            passed += (ahead <= last).sum(dtype=jnp.int32)
        return (run, curve, passed), block if record else None

    curve = jnp.full((len(padded), len(rollout.seeds)), jnp.nan, rollout.plant.dtype)
    start = varying_like(
        (run, curve, jnp.zeros((), jnp.int32)),
        rollout.environment.problem,
        (rollout.controller, rollout.plant),
        rollout.seeds,
        horizon,
        run,
    )
    if record or blocks <= FEW_BLOCKS:
        (run, curve, _), recorded = lax.scan(one, start, length=blocks)
    else:
        (run, curve, _), recorded = (
            _in_stretches(one, start, blocks, lambda carry: carry[0].state.rounds < horizon),
            None,
        )
    return run, None if stops is None else curve[:count], recorded


def _in_stretches(one: Callable[..., Any], carry: Any, steps: int, unfinished: Callable[[Any], Array]) -> Any:
    """At least `steps` of a scan. A gradient keeps the start of each stretch and plays it again, so its memory grows
    as the root of the steps. A step keeps far more than a start does, so the stretches are the shorter."""
    length = math.isqrt(steps) // 2 + 1

    @jax.checkpoint
    def stretch(carry: Any, _: None) -> tuple[Any, None]:
        return lax.cond(unfinished(carry), lambda c: lax.scan(one, c, length=length)[0], lambda c: c, carry), None

    return lax.scan(stretch, carry, length=-(-steps // length))[0]
