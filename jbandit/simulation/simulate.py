"""Simulate a controller on a problem, as one pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbandit.controllers.dap import FixedPolicy, Scheduled
from jbandit.controllers.linear import Linear
from jbandit.controllers.protocol import Controller
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import total_where
from jbandit.numerics.pytree import Numeric, cast, is_traced
from jbandit.numerics.summation import Total
from jbandit.problem.problem import Problem
from jbandit.simulation.fast import FastRollout
from jbandit.simulation.plain import PlainRollout
from jbandit.simulation.rollout import Rollout

MAX_HORIZON = 2 * 10**9  # rounds are counted in int32


class Rounds(NamedTuple):
    """Every round. A leading axis of seeds comes first if `seed` was a vector."""

    x: Array  # [T, d]
    u: Array  # [T, k]
    w: Array  # [T, d]
    c: Array  # [T]
    updated: Array  # [T], whether the learner updated at the end of the round
    M: Array | None  # [T, H, k, d], the policy played


class Outcome(NamedTuple):
    """What `simulate` returns. Each array has the shape of `seed`."""

    cost: Array  # J(T), or +inf where the run overflowed
    updates: Array
    diverged: Array
    rounds: Rounds | None


def rollout_of(problem: Problem, controller: Controller, seeds: Array, fast: bool = True) -> Rollout:
    """The fast rollout if it applies. A subclass that overrides a method must be stepped, or it would be ignored."""
    for kind in (Linear, FixedPolicy, Scheduled):
        methods = ("init", "act", "update", "policy")
        if fast and all(getattr(type(controller), name) is getattr(kind, name) for name in methods):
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
    if max_horizon is None and is_traced(horizon):
        raise InputError("A traced horizon needs max_horizon, a Python integer that no horizon exceeds.")
    rounds = checks.count("horizon", horizon) if max_horizon is None else checks.count("max_horizon", max_horizon)
    if rounds > MAX_HORIZON:
        raise InputError(f"The horizon is {rounds}, but the limit is {MAX_HORIZON}.")
    if not is_traced(horizon) and checks.count("horizon", horizon) > rounds:
        raise InputError(f"horizon ({horizon}) exceeds max_horizon ({rounds}).")
    problem.require_rounds(rounds)
    dtype = jnp.dtype(jnp.result_type(float) if dtype is None else dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype}.")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError("JAX would silently compute in float32. Call this inside `with jax.enable_x64():`.")
    problem, controller = cast((problem, controller), dtype)
    return _simulate(problem, controller, seed_words(seed), jnp.int32(horizon), rounds, record, fast)


def seed_words(seed: Numeric) -> Any:
    seeds = jnp.asarray(seed) if is_traced(seed) else np.asarray(seed)
    if not jnp.issubdtype(seeds.dtype, jnp.integer) or seeds.ndim > 1 or seeds.size == 0:
        raise InputError(f"seed must be an integer or a vector of integers, not {seeds.dtype} of shape {seeds.shape}.")
    if not is_traced(seeds) and not 0 <= int(seeds.min()) <= int(seeds.max()) < 2**32:
        raise InputError("Every seed must lie in [0, 2^32).")
    return seeds.astype(np.uint32)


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
    (_, total, updates), blocks = lax.scan(step, start, length=-(-rounds // rollout.length))
    # A traced horizon cannot be refused, so one beyond max_horizon gives NaN instead of a plausible total.
    cost = jnp.where(horizon > rounds, jnp.nan, total.value()).reshape(seed.shape)
    recorded = Rounds(*jax.tree.map(by_seed, blocks)) if record else None
    return Outcome(cost, updates.reshape(seed.shape), jnp.isinf(cost), recorded)
