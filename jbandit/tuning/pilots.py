"""Pilot runs: many candidate controllers at once, on seeds that no study reports."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jbandit.controllers.based import for_plant
from jbandit.controllers.dap import FixedPolicy
from jbandit.controllers.protocol import Controller
from jbandit.numerics.pytree import cast, is_key, layout
from jbandit.numerics.streams import PILOT_SEED
from jbandit.numerics.summation import Total
from jbandit.problem.problem import Problem
from jbandit.simulation.compiler import compiled
from jbandit.simulation.driver import advance, begin

SEEDS = 16  # in one batch: a full vector register of float32


class Pilots:
    """Runs candidates on one problem, and tells `spent` how many seed-rounds each run has played."""

    def __init__(self, problem: Problem, dtype: Any, spent: Callable[[int], None] = lambda _: None) -> None:
        self.problem, self.plant, self.dtype, self.spent = cast(problem, dtype), problem.plant, dtype, spent

    def costs(self, candidates: Sequence[Controller], batch: int, rounds: int) -> np.ndarray:
        """The mean cost per round `[candidate, seed]` on one batch of seeds, which is +inf after an overflow.

        Candidates that differ only in their numbers share one run.
        """
        with np.errstate(over="ignore"):
            candidates = cast(for_plant(list(candidates), self.plant), self.dtype)
        if any(layout(one) != layout(candidates[0]) for one in candidates[1:]):
            return np.concatenate([self.costs([one], batch, rounds) for one in candidates])
        stacked = jax.tree.map(_stacked, *candidates)
        seeds = np.arange(SEEDS, dtype=np.uint32) + np.uint32(PILOT_SEED + batch * SEEDS)
        stops = np.array([rounds], np.int32)
        totals = compiled(_totals, stacked)(self.problem, stacked, seeds, stops).on_host()[:, 0]
        totals = np.broadcast_to(totals, (len(candidates), SEEDS))
        self.spent(rounds * totals.size)
        return totals / rounds

    def of_policy(self, M: np.ndarray, batch: int, rounds: int) -> np.ndarray:
        """The costs `[seed]` of the fixed policy with the one lag `M [k, d]`."""
        return self.costs([FixedPolicy(M[None])], batch, rounds)[0]

    def of_K0(self, batch: int, rounds: int) -> np.ndarray:
        return self.of_policy(np.zeros(self.problem.plant.K0.shape), batch, rounds)


def _stacked(*leaves: Any) -> Any:
    return jax.numpy.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)


def _totals(problem: Problem, stacked: Controller, seeds: Array, stops: Array) -> Total:
    def total(one: Controller) -> Total:
        return advance(problem, one, seeds, begin(problem, one, seeds), stops)[1]

    # Only the controller is mapped, so the disturbances, schedules and directions are drawn once for all candidates.
    return jax.vmap(total, axis_size=None if jax.tree.leaves(stacked) else 1)(stacked)
