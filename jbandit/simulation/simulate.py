"""Simulate a controller on a problem, as one pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.dap import FixedPolicy, Scheduled
from jbandit.controllers.linear import Linear
from jbandit.controllers.protocol import Controller
from jbandit.errors import InputError
from jbandit.numerics.arguments import floating_type, last_round, rounds_to_play, seed_words
from jbandit.numerics.lanes import total_where
from jbandit.numerics.pytree import Numeric, cast, exportable
from jbandit.numerics.sharding import varying_like
from jbandit.numerics.subclasses import behaves_as_built, overridden
from jbandit.numerics.summation import Total
from jbandit.problem.problem import Problem
from jbandit.simulation.fast import FastRollout
from jbandit.simulation.plain import PlainRollout
from jbandit.simulation.rollout import Rollout


@exportable
class Rounds(NamedTuple):
    """Every round. A leading axis of seeds comes first if `seed` was a vector."""

    x: Array  # [T, d]
    u: Array  # [T, k]
    w: Array  # [T, d]
    c: Array  # [T]
    updated: Array  # [T], whether the learner updated at the end of the round
    M: Array | None  # [T, H, k, d], the policy played


@exportable
class Outcome(NamedTuple):
    """What `simulate` returns. Each array has the shape of `seed`."""

    cost: Array  # J(T), or +inf where the run overflowed
    updates: Array
    diverged: Array
    rounds: Rounds | None


def rollout_of(problem: Problem, controller: Controller, seeds: Array, fast: bool = True) -> Rollout:
    """The fast rollout if it applies. A subclass that overrides a method must be stepped, or it would be ignored."""
    stepped = overridden(controller) & {"init", "act", "update", "policy", "updates"} or overridden(problem.plant)
    scheduled = isinstance(controller, Scheduled) and behaves_as_built(controller.reduction(problem.plant))
    if fast and not stepped and (scheduled or isinstance(controller, Linear | FixedPolicy)):
        return FastRollout(problem, controller, seeds)
    return PlainRollout(problem, controller, seeds)


def require_controller(controller: Any) -> None:
    if not isinstance(controller, Controller):
        raise InputError(f"The controller is a {type(controller).__name__}. It must subclass jbandit.Controller.")
    if jax.tree_util.all_leaves([controller]):
        raise InputError(f"{type(controller).__name__} is not a pytree. Decorate the class with @jbandit.pytree.")


def simulate(
    problem: Problem,
    controller: Controller,
    seed: Numeric,
    horizon: Numeric,
    *,
    max_horizon: int | None = None,
    record: bool = False,
    dtype: Any = None,
    fast: bool = True,
) -> Outcome:
    """Play rounds 1 to `horizon`. It works under `jit`, `vmap` and `grad`, in memory that does not grow with T.

    Args:
        problem: The plant and its adversary.
        controller: Any `Controller`.
        seed: An integer in [0, 2^32), or a vector of them. A vector is several times faster than `vmap` on a CPU.
        horizon: T. It may be traced if `max_horizon` is given.
        max_horizon: How many rounds to compute. Those after `horizon` are not counted.
        record: Also return every round, up to `max_horizon`.
        dtype: float32 or float64. The default is JAX's default float. float64 needs `jax.enable_x64()`.
        fast: False forces the round-by-round rollout, which gives the same trajectories.
    """
    require_controller(controller)
    rounds = rounds_to_play(horizon, max_horizon)
    problem.require_rounds(rounds)
    problem, controller = cast((problem, controller), floating_type(dtype))
    return _simulate(problem, controller, seed_words(seed), last_round(horizon, rounds), rounds, record, fast)


@jax.jit(static_argnums=(4, 5, 6))
def _simulate(
    problem: Problem, controller: Controller, seed: Array, horizon: Array, rounds: int, record: bool, fast: bool
) -> Outcome:
    rollout = rollout_of(problem, controller, seed.reshape(-1), fast)

    def step(carry: Any, _: None) -> Any:
        state, cost, updates = carry
        counted = (rollout.next_rounds(state) <= horizon)[:, None]
        state, block = rollout.step(state)
        cost = cost.plus(total_where(counted, block.c))
        return (state, cost, updates + (counted & block.updated).sum(0, dtype=jnp.int32)), block if record else None

    def by_seed(array: Array) -> Array:
        """From `[blocks, ..., n, lanes]` to `[*seeds, T, ...]`."""
        array = jnp.moveaxis(array, (-1, -2), (0, 2))
        return array.reshape(seed.size, -1, *array.shape[3:])[:, :rounds].reshape(*seed.shape, rounds, *array.shape[3:])

    start = (rollout.start(), Total.zero((seed.size,), problem.plant.dtype), jnp.zeros(seed.size, jnp.int32))
    (_, total, updates), blocks = lax.scan(
        step, varying_like(start, problem, controller, seed, horizon), length=-(-rounds // rollout.length)
    )
    cost = jnp.where(horizon < 0, jnp.nan, total.value()).reshape(seed.shape)
    recorded = Rounds(*jax.tree.map(by_seed, blocks)) if record else None
    return Outcome(cost, updates.reshape(seed.shape), jnp.isinf(cost), recorded)
