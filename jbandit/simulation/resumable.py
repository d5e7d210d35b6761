"""A run that stops at any round and carries on. Where it stops never changes the numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.protocol import Controller
from jbandit.numerics.lanes import total, total_where
from jbandit.numerics.summation import Total
from jbandit.problem.problem import Problem
from jbandit.simulation.rollout import State
from jbandit.simulation.simulate import rollout_of

# Saved work is reused while this stays the same. Raise it when a correction changes any controller's numbers, so that
# the wrong ones are not carried on. A mere change to the layout of a `Run` needs a migration instead.
NUMBERS_VERSION = 1


class Run(NamedTuple):
    """Plain arrays, unless the controller's own state holds more. The last block stays apart from the earlier ones,
    so that the totals can be read at any round inside it."""

    state: State
    earlier: tuple[Total, Array]  # the cost and the updates before the last block, each [lanes]
    through: tuple[Total, Array]  # and after it
    costs: Array  # [n, lanes], of the last block
    updated: Array  # [n, lanes]


def begin(problem: Problem, controller: Controller, seeds: Array) -> Run:
    """The run before round 1. The problem and controller have been cast to one dtype, and `seeds` is uint32."""
    rollout, dtype = rollout_of(problem, controller, seeds), problem.plant.dtype
    block = (rollout.length, len(seeds))
    none = Total.zero(seeds.shape, dtype), jnp.zeros(len(seeds), jnp.int32)
    return Run(rollout.start(), none, none, jnp.zeros(block, dtype), jnp.zeros(block, bool))


def advance(problem: Problem, controller: Controller, seeds: Array, run: Run, stops: Array) -> tuple[Run, Total, Array]:
    """Play on to each of the rounds `stops [m]`, and read the cost and the updates there: each `[m, lanes]`.

    The stops are traced, so all horizons share one compilation. They must not decrease, within or between calls.
    """
    rollout = rollout_of(problem, controller, seeds)

    def add(totals: tuple[Total, Array], costs: Array, updated: Array) -> tuple[Total, Array]:
        return totals[0].plus(total(costs)), totals[1] + total_where(updated, jnp.ones((1, 1), jnp.int32))

    def step(run: Run) -> Run:
        state, block = rollout.step(run.state)
        return Run(state, run.through, add(run.through, block.c, block.updated), block.c, block.updated)

    def read_at(run: Run, stop: Array) -> tuple[Run, Any]:
        run = lax.while_loop(lambda run: run.state.rounds < stop, step, run)
        counted = (rollout.next_rounds(run.state) - rollout.length <= stop)[:, None]
        return run, add(run.earlier, jnp.where(counted, run.costs, 0), counted & run.updated)

    run, readings = lax.scan(read_at, run, stops)
    return run, readings[0], readings[1]


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with this project's compiler options. The result cannot be called under another transformation."""
    return jax.jit(function, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any]:
    """XLA prefers 256-bit vectors by default. Options come and go between releases, so each is tried first."""
    if jax.default_backend() != "cpu":
        return {}
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):
        # The first pass drops the barriers of `stored` before they can act. The second fails on those that stay.
        wanted["xla_disable_hlo_passes"] = "cse_barrier_expander,small-while-loop-hoisting"
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
