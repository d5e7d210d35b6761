"""The fast rollout, for policies that change only at scheduled rounds.

A block holds at most one update for each seed. It is rolled once with the old policy to find the cost that the update
is fed, all seeds are updated together, and it is rolled again with the new policy after each seed's update.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbandit.controllers.dap import FixedPolicy
from jbandit.controllers.linear import Linear
from jbandit.numerics.lanes import UNROLLED, matvec, pad_rank, stored
from jbandit.numerics.sharding import varying_like
from jbandit.problem.costs import charge
from jbandit.problem.problem import Problem
from jbandit.simulation.rollout import Block, Rollout

# A loop costs a few kernel calls a step, and a written-out step a few hundredths of a second to compile.
WRITTEN_OUT = 96  # rounds times states


class Played(NamedTuple):
    M: Array  # [H, k, d, lanes], the policy in force
    past: Array  # [d, H, lanes], the last disturbances in time order
    learned: Any  # the reduction's state


class FastRollout(Rollout):
    def __init__(self, problem: Problem, controller: Any, seeds: Array) -> None:
        super().__init__(problem, controller, seeds)
        self.gain = controller.gain(self.plant) if isinstance(controller, Linear) else self.plant.K0
        self.closed_loop = self.plant.closed_loop(self.gain)
        self.reduction = None if isinstance(controller, Linear | FixedPolicy) else controller.reduction(self.plant)
        self.length = 16 if self.reduction is None else self.reduction.schedule.frame

    def init(self, keys: Array) -> Any:
        state = self.controller.init(self.plant, keys)
        if isinstance(self.controller, Linear):
            return state
        past, learned = (state, ()) if self.reduction is None else state
        return Played(self.controller.policy(self.plant, state), past.swapaxes(0, 1), learned)

    def play(self, x: Array, controller: Any, t: Array, w: Array) -> tuple[Array, Any, Block]:
        if isinstance(self.controller, Linear):
            x, block = self._roll(x, t, w, None)
            return x, controller, block
        old, past, learned = controller
        history = stored(jnp.concatenate([past, w], axis=1))
        past, w = history[:, len(t) :], history[:, -len(t) :]
        if self.reduction is None:
            x, block = self._roll(x, t, w, convolve(pad_rank(self.controller.M, 4), history))
            return x, Played(old, past, learned), block._replace(M=jnp.repeat(old[..., None, :], len(t), axis=-2))

        old_term = convolve(old, history)
        learned, due = self.reduction.learn(learned, t, self._roll(x, t, w, old_term)[1].c)
        new = stored(self.reduction.point(learned))
        after = t[:, None] > learned.last_update[None]
        x, block = self._roll(x, t, w, jnp.where(after[None], convolve(new, history), old_term))
        played = jnp.where(after[None, None, None], new[..., None, :], old[..., None, :])
        return x, Played(new, past, self.reduction.tally(learned, t, block.c)), block._replace(updated=due, M=played)

    def _roll(self, x: Array, t: Array, w: Array, term: Array | None) -> tuple[Array, Block]:
        """Play u = -Kx + `term [k, n, lanes]`."""

        def push(w: Array, term: Array | None) -> Array:
            return w if term is None else w + matvec(self.plant.B, term)

        def step(x: Array, given: tuple[Array, Array | None]) -> tuple[Array, Array]:
            return stored(matvec(self.closed_loop, x) + push(*given)), x

        # A loop is quickest with only the closed loop inside it.
        written_out, term = len(t) * len(x) <= WRITTEN_OUT, stored(term)
        given = jax.tree.map(lambda a: a.swapaxes(0, 1), (w, term) if written_out else (stored(push(w, term)), None))
        x, states = lax.scan(step, x, given, unroll=written_out or 2)
        states = states.swapaxes(0, 1)
        u = -matvec(self.gain, states) if term is None else term - matvec(self.gain, states)
        c = charge(self.problem.cost, t[:, None], states, u, self.cost_stream)
        return x, Block(states, u, w, c, jnp.zeros(c.shape, bool), None)


def convolve(M: Array, history: Array) -> Array:
    """sum_i M[i] w_{t-i} as `[k, n, lanes]`, for `M [H, k, d, lanes]` and `history [d, H + n, lanes]` in time order."""
    H, k, d = M.shape[:3]
    n, lanes = history.shape[1] - H, history.shape[2]
    # One coordinate and a few lags at a time, which fit in the first-level cache. Zeros fill the last group.
    groups = -(-H // UNROLLED)
    lags = -(-H // groups)
    spare = groups * lags - H
    M, history = jnp.pad(M, [(0, spare), (0, 0), (0, 0), (0, 0)]), jnp.pad(history, [(0, 0), (spare, 0), (0, 0)])

    def add_group(term: Array, place: Any) -> tuple[Array, None]:
        j, first, zero = place[0], place[1] * lags, jnp.uint32(0)
        for i in range(lags):
            weights = lax.dynamic_slice(M, (first + i, zero, j, zero), (1, k, 1, M.shape[3]))[0]
            term += weights * lax.dynamic_slice(history, (j, H + spare - 1 - first - i, zero), (1, n, lanes))
        return stored(term), None

    places = np.indices((d, groups), np.uint32).reshape(2, -1).T
    nothing = varying_like(jnp.zeros((k, n, lanes), history.dtype), M, history)
    return lax.scan(add_group, nothing, places, unroll=len(places) <= 4)[0]
