"""A run that stops at any round and carries on. Where it stops never changes the numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.protocol import Controller
from jbandit.numerics.summation import Total
from jbandit.problem.problem import Problem
from jbandit.simulation.rollout import State
from jbandit.simulation.simulate import rollout_of


class Run(NamedTuple):
    """Plain arrays, unless the controller's own state holds more. The last block stays out of the totals until the
    next one is played, so that they can be read at any round inside it."""

    state: State
    total: Total  # [lanes]
    updates: Array  # [lanes]
    costs: Array  # [n, lanes], of the last block
    updated: Array  # [n, lanes]


def begin(problem: Problem, controller: Controller, seeds: Array) -> Run:
    """The run before round 1. The problem and controller have been cast to one dtype, and `seeds` is uint32."""
    rollout, dtype = rollout_of(problem, controller, seeds), problem.plant.dtype
    block = (rollout.length, len(seeds))
    none = jnp.zeros(len(seeds), jnp.int32)
    return Run(rollout.start(), Total.zero(seeds.shape, dtype), none, jnp.zeros(block, dtype), jnp.zeros(block, bool))


def advance(problem: Problem, controller: Controller, seeds: Array, run: Run, stops: Array) -> tuple[Run, Total, Array]:
    """Play on to each of the rounds `stops [m]`, and read the cost and the updates there: each `[m, lanes]`.

    The stops are traced, so all horizons share one compilation. They must not decrease, within or between calls.
    """
    rollout = rollout_of(problem, controller, seeds)

    def step(run: Run) -> Run:
        state, block = rollout.step(run.state)
        updates = run.updates + run.updated.sum(0, dtype=jnp.int32)
        return Run(state, run.total.plus(run.costs.sum(0)), updates, block.c, block.updated)

    def read_at(run: Run, stop: Array) -> tuple[Run, tuple[Total, Array]]:
        run = lax.while_loop(lambda run: run.state.rounds < stop, step, run)
        counted = (rollout.next_rounds(run.state) - rollout.length <= stop)[:, None]
        total = run.total.plus(jnp.where(counted, run.costs, 0).sum(0))
        return run, (total, run.updates + (counted & run.updated).sum(0, dtype=jnp.int32))

    run, (totals, updates) = lax.scan(read_at, run, stops)
    return run, totals, updates


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with this project's compiler options. The result cannot be called under another transformation."""
    return jax.jit(function, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any]:
    """XLA prefers 256-bit vectors by default. Options come and go between releases, so each is tried first."""
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
