"""Simulate a controller on a problem, as one pure function."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbandit.controllers.based import for_plant
from jbandit.controllers.linear import Linear
from jbandit.controllers.protocol import Controller, require_controller
from jbandit.controllers.wrapping import RUNAWAY, Wrapper
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.arguments import floating_type, last_round, rounds_to_play, seed_words
from jbandit.numerics.pytree import Numeric, cast, is_traced, layout
from jbandit.problem.problem import Problem, require_problem
from jbandit.simulation import bulk, driver
from jbandit.simulation.outcome import Final, Outcome, Rounds, SensedRounds, outcome_of
from jbandit.simulation.rollout import Block, Rollout, State
from jbandit.simulation.sensed import Sensed


def simulate(
    problem: Problem,
    controller: Controller,
    seed: Numeric,
    horizon: Numeric,
    *,
    x0: Numeric = None,
    start: Final | None = None,
    checkpoints: Sequence[int] | np.ndarray | Array | None = None,
    max_horizon: int | None = None,
    record: bool = False,
    dtype: Any = None,
    fast: bool = True,
) -> Outcome:
    """Play rounds 1 to `horizon`. It works under `jit`, `vmap` and `grad`.

    Without `record`, its memory does not grow with T, and that of a gradient grows as sqrt(T).

    Args:
        problem: The plant and its adversary.
        controller: Any `Controller`.
        seed: An integer in [0, 2^32) or a key, or a vector of them, which is several times faster than `vmap` on a CPU.
        horizon: T. It may be traced if `max_horizon` is given.
        x0: The first state `[d]`, or `[seeds, d]`, in place of the problem's.
        start: An earlier `outcome.final` to carry on from. Rounds, costs and updates still count from round 1. With
            the same seeds, the result is that of an unbroken run.
        checkpoints: Rounds at which to keep the cost so far, as `outcome.curve`.
        max_horizon: How many rounds to compute. Those after `horizon` are not counted.
        record: Also return every round that this call plays, up to `max_horizon`.
        dtype: float32 or float64. The default is that of `start`, or JAX's. float64 needs `jax.enable_x64()`.
        fast: False forces the round-by-round rollout, which gives the same trajectories.
    """
    require_problem(problem)
    require_controller(controller)
    rounds, seeds = rounds_to_play(horizon, max_horizon), seed_words(seed)
    problem.require_rounds(rounds)
    if isinstance(start, Final) and not hasattr(start.x, "dtype"):
        start = start._replace(x=checks.real("start.x", start.x))
    played = 0 if start is None else _played(start, seeds.shape, x0, record, rounds if is_traced(horizon) else horizon)
    x0 = None if x0 is None else checks.state("x0", x0, problem.plant.states, seeds.shape)
    dtype = floating_type(start.cost.high.dtype if dtype is None and start is not None else dtype)
    stops = None if checkpoints is None else _stops(checkpoints, played, rounds if is_traced(horizon) else horizon)
    problem, controller, x0, start = cast((problem, for_plant(controller, problem.plant), x0, start), dtype)
    last, span = last_round(horizon, rounds), rounds - played
    run = functools.partial(_simulate, problem, controller, seeds, x0, start, stops, span, record, fast)
    if fast and start is None and not record and bulk.suits(problem, controller, seeds, x0, horizon):
        outcome = _in_bulk(problem, controller, seeds, x0, last, stops)
    else:
        outcome = run(last)
    if record and (is_traced(horizon) or horizon < rounds):  # the record goes on where the run itself stops
        outcome = outcome._replace(rounds=run(np.int32(rounds)).rounds)
    if not isinstance(controller, Wrapper):
        return outcome
    problem, x0, start = jax.lax.stop_gradient((problem, x0, None if start is None else start._replace(controller=())))
    return _without_runaways(
        outcome, _simulate(problem, Linear(), seeds, x0, start, None, span, False, True, last).cost
    )


def _without_runaways(outcome: Outcome, of_K0: Array) -> Outcome:
    limit = jnp.where(of_K0 == 0, jnp.inf, RUNAWAY * jnp.abs(of_K0))
    cost = jnp.where(outcome.cost > limit, jnp.inf, outcome.cost)
    curve = None if outcome.curve is None else jnp.where(outcome.curve > limit[..., None], jnp.inf, outcome.curve)
    return outcome_of(cost, jnp.isinf(cost), outcome.rounds, curve, outcome.final)


def _in_bulk(problem: Problem, controller: Controller, seeds: Array, x0: Any, horizon: Any, stops: Any) -> Outcome:
    def finish(seeds: Array, start: Final, late: np.ndarray, span: int) -> Outcome:
        places = (late, np.arange(len(late), dtype=np.int32)) if len(late) else None
        return _simulate(problem, controller, seeds, None, start, places, span, False, True, horizon)

    distinct = np.zeros(0, np.int32) if stops is None else stops[0]
    found = bulk.play(problem, controller, seeds, x0, int(horizon), distinct, finish)
    return outcome_of(found.cost, found.diverged, None, stops and found.curve[:, stops[1]], found.final)


def _played(start: Final, seeds: tuple[int, ...], x0: Numeric, record: bool, horizon: int) -> int:
    """How many rounds lie behind `start`, or 0 if that is traced."""
    if not isinstance(start, Final):
        raise InputError(f"start is a {type(start).__name__}. Give the `final` of an earlier outcome.")
    if x0 is not None:
        raise InputError("Give x0 or start, not both. To carry on from another state, use start._replace(x=...).")
    if np.shape(start.t) != seeds:
        raise InputError(f"start is for seeds of shape {np.shape(start.t)}, but seed has shape {seeds}.")
    if is_traced(start.t):
        if record:
            raise InputError("A record's length is a shape, so with record the round of start cannot be traced.")
        return 0
    first, *others = np.unique(np.asarray(start.t)).tolist()
    if others or first < 1:
        raise InputError(f"The seeds of start must all be at one round from 1 on, but are at {[first, *others][:4]}.")
    if first - 1 > horizon:
        raise InputError(f"start has played {first - 1} rounds, but horizon, which counts from round 1, is {horizon}.")
    return first - 1


def _stops(checkpoints: Any, played: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct checkpoints in order, and the place of each given one among them."""
    if is_traced(checkpoints):
        raise InputError("checkpoints cannot be traced. Give a list or a NumPy array.")
    rounds = checks.real("checkpoints", checkpoints, 1)
    for wrong in rounds[(rounds % 1 != 0) | (rounds < max(played, 1)) | (rounds > horizon)]:
        raise InputError(
            f"checkpoints must be whole rounds from {max(played, 1)} to {horizon}, but one is {wrong:.10g}."
        )
    stops, places = np.unique(rounds.astype(np.int32), return_inverse=True)
    return stops, places.astype(np.int32)


@jax.jit(static_argnums=(6, 7, 8))
def _simulate(
    problem: Problem,
    controller: Controller,
    seed: Array,
    x0: Array | None,
    start: Final | None,
    stops: tuple[Array, Array] | None,
    span: int,
    record: bool,
    fast: bool,
    horizon: Array,
) -> Outcome:
    """`span` is the most rounds that this call may have to play."""
    rollout = driver.rollout_of(problem, controller, seed.reshape(-1), fast)
    run = driver.run_from(rollout, rollout.start(x0))
    if start is not None:
        run = _resumed(
            rollout, run.state, jax.tree.map(lambda a: jnp.moveaxis(a if seed.ndim else a[None], 0, -1), start)
        )
    played, before = run.state.rounds, run.through[0].value()
    # What is traced cannot be refused, so a run that makes no sense costs NaN.
    valid = (horizon >= played) & (start is None or jnp.all((start.t == played + 1) & (start.t > 0)))
    blocks = -(-span // rollout.length) + (start is not None)
    later = None if stops is None else _later(stops[0], played)
    run, curve, recorded = driver.play(rollout, run, horizon, blocks, later, record)

    def by_seed(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0).reshape(seed.shape + array.shape[:-1])

    if stops is not None and curve is not None:
        curve = jnp.roll(curve, (stops[0] <= played).sum(), 0)
        curve = by_seed(jnp.where((stops[0] == played)[:, None], before[None], curve)[stops[1]])
    final = driver.final_of(rollout, run)
    final = final._replace(t=jnp.where(valid, final.t, 0))
    cost = by_seed(jnp.where(valid, final.cost.value(), jnp.nan))
    rounds: Any = None
    if recorded is not None:
        block = jax.tree.map(by_seed, _in_order(recorded, played, span))
        rounds = Rounds(*block[:-2]) if problem.sensor is None else SensedRounds(*block)
    return outcome_of(cost, jnp.isinf(cost), rounds, curve, jax.tree.map(by_seed, final))


def _later(stops: Array, played: Array) -> Array:
    """The stops that lie ahead come first, and the others become rounds that are never reached."""
    return jnp.roll(jnp.where(stops > played, stops, 2**31 - 1), -(stops <= played).sum())


def _resumed(rollout: Rollout, fresh: State, start: Final) -> driver.Run:
    """`start` has its seeds last. A disturbance that cannot use what it remembers starts afresh."""
    plant = rollout.plant
    if start.x.shape != (plant.states, len(rollout.seeds)):
        raise InputError(
            f"start.x has shape {start.x.shape[:-1]} for each seed, but the plant has {plant.states} states."
        )
    x: Any = start.x.astype(plant.dtype)
    if isinstance(fresh.x, Sensed) and layout(x := Sensed(x, start.estimate, start.y)) != layout(fresh.x):
        raise InputError("start has no estimate and reading for this sensor. It must be from a run with one like it.")
    if layout(start.controller) != layout(rollout.unpack(fresh.controller)):
        raise InputError(
            f"start.controller is not the state of this {type(rollout.controller).__name__} on this plant. "
            "It must have the same class and sizes as the controller that made it."
        )
    noise = start.noise if layout(start.noise) == layout(fresh.noise) else fresh.noise
    state = State(start.t[0] - 1, x, noise, rollout.pack(start.controller))
    return driver.run_from(rollout, state, (start.cost, start.updates))


def _in_order(blocks: Block, played: Array, span: int) -> Block:
    """From `[blocks, ..., n, lanes]` to `[span, ..., lanes]`. Only the first block can have ended early."""
    n = blocks.c.shape[1]
    place = jnp.arange(span, dtype=jnp.int32)
    place += jnp.where(place < n - played % n, 0, played % n)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -2, 1).reshape(-1, *a.shape[1:-2], a.shape[-1])[place], blocks)
