"""The fast rollout, for policies that change only at scheduled rounds.

A block holds at most one update for each seed. It is rolled once with the old policy to find the cost that the update
is fed, all seeds are updated together, and it is rolled again with the new policy after each seed's update.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.dap import FixedPolicy, ScheduledState
from jbandit.controllers.linear import Linear
from jbandit.numerics.lanes import UNROLLED, add_up, matvec, pad_rank
from jbandit.problem.problem import Problem
from jbandit.simulation.rollout import Block, Rollout


class FastRollout(Rollout):
    def __init__(self, problem: Problem, controller: Any, seeds: Array) -> None:
        super().__init__(problem, controller, seeds)
        self.gain = controller.gain(self.plant) if isinstance(controller, Linear) else self.plant.K0
        self.closed_loop = self.plant.closed_loop(self.gain)
        self.reduction = None if isinstance(controller, Linear | FixedPolicy) else controller.reduction(self.plant)
        self.length = 32 if self.reduction is None else self.reduction.schedule.frame

    def init(self, keys: Array) -> Any:
        return self.controller.init(self.plant, keys)

    def play(self, x: Array, controller: Any, t: Array, w: Array) -> tuple[Array, Any, Block]:
        if isinstance(self.controller, Linear):
            x, block = self._roll(x, t, w, None)
            return x, controller, block
        past = controller if self.reduction is None else controller.past
        history = jnp.concatenate([past[::-1].swapaxes(0, 1), w], axis=1)
        past = history[:, self.length :].swapaxes(0, 1)[::-1]
        old = self.controller.policy(self.plant, controller)
        if self.reduction is None:
            x, block = self._roll(x, t, w, convolve(pad_rank(self.controller.M, 4), history))
            return x, past, block._replace(M=jnp.repeat(old[..., None, :], self.length, axis=-2))

        old_term = convolve(old, history)
        learned, due = self.reduction.learn(controller.reduction, t, self._roll(x, t, w, old_term)[1].c)
        new = self.reduction.point(learned)
        after = t[:, None] > learned.last_update[None]
        x, block = self._roll(x, t, w, jnp.where(after[None], convolve(new, history), old_term))
        played = jnp.where(after[None, None, None], new[..., None, :], old[..., None, :])
        return x, ScheduledState(past, self.reduction.tally(learned, t, block.c)), block._replace(updated=due, M=played)

    def _roll(self, x: Array, t: Array, w: Array, term: Array | None) -> tuple[Array, Block]:
        """Play u = -Kx + `term [k, n, lanes]`. Only the closed loop itself is left inside the recurrence."""
        drive = w if term is None else w + matvec(self.plant.B, term)
        x, states = lax.scan(lambda x, push: (matvec(self.closed_loop, x) + push, x), x, drive.swapaxes(0, 1))
        states = states.swapaxes(0, 1)
        u = -matvec(self.gain, states) if term is None else term - matvec(self.gain, states)
        c = self.problem.cost.evaluate(t[:, None], states, u, self.cost_stream)
        return x, Block(states, u, w, c, jnp.zeros(c.shape, bool), None)


def convolve(M: Array, history: Array) -> Array:
    """sum_i M[i] w_{t-i} as `[k, n, lanes]`, for `M [H, k, d, lanes]` and `history [d, H + n, lanes]` in time order."""
    H, k, d = M.shape[:3]
    n = history.shape[1] - H

    def of_coordinate(weights: Array, w: Array) -> Array:
        return add_up(weights[i][:, None] * w[None, H - 1 - i : H - 1 - i + n] for i in range(H))

    if H * d <= 4 * UNROLLED:
        return add_up(of_coordinate(M[:, :, j], history[j]) for j in range(d))
    zero = jnp.zeros((k, n, history.shape[-1]), history.dtype)
    return lax.scan(lambda v, a: (v + of_coordinate(*a), None), zero, (jnp.moveaxis(M, 2, 0), history))[0]
