"""Many seeds on a CPU, outside any transformation: tiles that stay in cache, in the loop that studies use."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jbandit.controllers.protocol import Controller
from jbandit.numerics.pytree import is_traced
from jbandit.problem.problem import Problem
from jbandit.simulation import driver
from jbandit.simulation.compiler import compiled, cpu_lanes, platform
from jbandit.simulation.outcome import Final, Outcome, outcome_of

WORTHWHILE = 10**7  # seed-rounds. The rounds after the last whole block need a second program


def suits(problem: Problem, controller: Controller, seeds: Array, x0: Any, horizon: Any) -> bool:
    if is_traced((problem, controller, seeds, x0, horizon)) or platform() != "cpu":
        return False
    spread = isinstance(seeds, Array) and len(seeds.devices()) > 1
    large = seeds.size >= cpu_lanes(problem.plant.states) and seeds.size * int(horizon) >= WORTHWHILE
    return large and not spread and not _under_a_transformation()


def play(
    problem: Problem,
    controller: Controller,
    seeds: Array,
    x0: Any,
    horizon: int,
    stops: np.ndarray,
    finish: Callable[[Any, Final, np.ndarray, int], Outcome],
) -> Outcome:
    """`finish(seeds, start, stops, span)` plays the last rounds, which are fewer than `span`. The `stops` increase."""
    lanes, count, block = cpu_lanes(problem.plant.states), len(seeds), _block(problem, controller)
    whole = horizon - horizon % block
    early, late = np.append(stops[stops <= whole], np.int32(whole)), stops[stops > whole]
    x0 = None if x0 is None else np.broadcast_to(x0, (count, problem.plant.states))
    blocks = compiled(_whole_blocks, controller)

    def tile(first: int) -> Outcome:
        chosen = np.minimum(first + np.arange(lanes), count - 1)  # spare lanes repeat the last seed
        head = blocks(problem, controller, seeds[chosen], None if x0 is None else x0[chosen], early)
        if whole == horizon:
            return head
        tail = finish(seeds[chosen], head.final, late, block)
        curve: Any = np.concatenate([head.curve, *[tail.curve] * bool(len(late))], axis=1)
        return outcome_of(tail.cost, tail.diverged, None, curve, tail.final)

    tiles = [jax.device_get(tile(first)) for first in range(0, count, lanes)]
    return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)[:count]), *tiles)


def _under_a_transformation() -> bool:
    """A user's function may close over a tracer, which no argument shows."""
    with ThreadPoolExecutor(1) as new_thread:  # which is under none
        return get_opaque_trace_state() != new_thread.submit(get_opaque_trace_state).result()


def _block(problem: Problem, controller: Controller) -> int:
    return jax.eval_shape(driver.begin, problem, controller, np.zeros(1, np.uint32)).costs.shape[0]


def _whole_blocks(problem: Problem, controller: Controller, seeds: Array, x0: Array | None, stops: Array) -> Outcome:
    """To the last of the `stops`, which ends a block and is left out of the curve."""
    rollout = driver.rollout_of(problem, controller, seeds)
    run, totals, _ = driver.advance(problem, controller, seeds, driver.run_from(rollout, rollout.start(x0)), stops)
    total, final = run.through[0], driver.final_of(rollout, run)
    curve, final = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), (totals.value()[:-1], final))
    return outcome_of(total.value(), jnp.isinf(total.value()), None, curve, final)
