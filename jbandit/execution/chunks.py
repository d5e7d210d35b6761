"""How many seeds are played together, and how many rounds in one call."""

import math
from typing import Any

import jax
import numpy as np

from jbandit.controllers.based import for_plant
from jbandit.controllers.protocol import Controller
from jbandit.execution.machine import Machine, this_machine
from jbandit.numerics.pytree import cast
from jbandit.problem.problem import Problem
from jbandit.simulation.driver import begin

VECTOR = 16  # float32 lanes in the widest CPU register
DEVICE_LANES = 2**17  # about as many threads as a large GPU holds
CPU_TILE_BYTES = 2**27
DEVICE_TILE_BYTES = 2**31

CALL_SECONDS = 0.25  # a compiled call cannot be interrupted
FIRST_CALL_ROUNDS = 256


def tile_size(
    problem: Problem,
    controller: Controller,
    seeds: int | None = None,
    dtype: Any = "float32",
    machine: Machine | None = None,
) -> int:
    """The lanes of each tile when `seeds` are to be played, or of a full tile. It never depends on other jobs."""
    machine = machine or this_machine()
    if machine.platform == "cpu":
        d = problem.plant.states
        best, room = 256 if d <= 2 else 64 if d <= 8 else 32, CPU_TILE_BYTES
    else:
        best, room = DEVICE_LANES, min(DEVICE_TILE_BYTES, (machine.memory or 4 * DEVICE_TILE_BYTES) // 4)
    fitting = max(1, room // _lane_bytes(problem, controller, dtype))
    best = min(best, 2 ** (fitting.bit_length() - 1))
    if seeds is None:
        return best
    # Every device gets a tile. Every core does too, unless tiles would get so narrow that the time is all overhead.
    tiles = max(math.ceil(seeds / best), machine.devices, min(machine.slots, 4 * seeds // best))
    lanes = math.ceil(seeds / tiles)
    return VECTOR * math.ceil(lanes / VECTOR) if lanes > VECTOR * machine.devices else lanes


def working_bytes(
    problem: Problem,
    controller: Controller,
    seeds: int | None = None,
    dtype: Any = "float32",
    machine: Machine | None = None,
) -> int:
    """An estimate of the memory that one tile needs. Nothing is allocated or compiled."""
    return tile_size(problem, controller, seeds, dtype, machine) * _lane_bytes(problem, controller, dtype)


def _lane_bytes(problem: Problem, controller: Controller, dtype: Any) -> int:
    """Copies of the state (saved, passed in, being updated, passed out) and of a block's x, u, w and c."""
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        run = jax.eval_shape(
            begin,
            *cast((problem, for_plant(controller, problem.plant)), dtype),
            jax.ShapeDtypeStruct((VECTOR,), np.uint32),
        )
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
    block = run.costs.size * run.costs.dtype.itemsize * (2 * problem.plant.states + problem.plant.inputs + 1)
    return (6 * state + 4 * block) // VECTOR


def next_pace(pace: int, played: int, seconds: float) -> int:
    """The rounds for the next call, after one that was allowed `pace` and took `seconds` over `played`."""
    if played < pace and seconds < CALL_SECONDS:
        return pace  # cut short by a checkpoint, so its time was mostly overhead
    return max(1, min(16 * pace, int(played * CALL_SECONDS / max(seconds, 1e-6))))
