"""The fast rollout, for policies that change only at scheduled rounds.

A block holds at most one update for each seed. It is rolled once with the old policy to find the cost that the update
is fed, all seeds are updated together, and it is rolled again with the new policy after each seed's update.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.controllers.linear import Linear
from jbandit.controllers.scheduled import Scheduled, ScheduledState
from jbandit.numerics.lanes import pad_rank, stored
from jbandit.policies.lags import Lags
from jbandit.problem.problem import Problem
from jbandit.simulation.rollout import Block, Rollout


class Played(NamedTuple):
    M: Array  # [H, k, d, lanes], the policy in force
    past: Array  # the features, as the basis packs them
    learned: Any  # the reduction's state


class FastRollout(Rollout):
    def __init__(self, problem: Problem, controller: Any, seeds: Array) -> None:
        super().__init__(problem, controller, seeds)
        self.gain = controller.gain(self.plant) if isinstance(controller, Linear) else self.plant.K0
        self.reduction: Any = controller.reduction(self.plant) if isinstance(controller, Scheduled) else None
        self.basis: Any = (
            Lags(self.plant, len(getattr(controller, "M", ())))
            if self.reduction is None
            else controller._basis(self.plant)
        )
        self.length = 16 if self.reduction is None else self.reduction.schedule.frame

    def init(self, keys: Array) -> Any:
        return self.controller.init(self.plant, keys)

    def pack(self, state: Any) -> Any:
        if isinstance(self.controller, Linear):
            return state
        past, learned = (state, ()) if self.reduction is None else state
        return Played(self.controller.policy(self.plant, state), self.basis.pack(past), learned)

    def unpack(self, carried: Any) -> Any:
        if isinstance(self.controller, Linear):
            return carried
        past = self.basis.unpack(carried.past)
        return past if self.reduction is None else ScheduledState(past, carried.learned)

    def play(self, x: Array, controller: Any, t: Array, w: Array, last: Array | None) -> tuple[Array, Any, Block]:
        n = len(t)
        live: Any = n if last is None else last - t[0] + 1

        def roll(w: Array, term: Array | None) -> tuple[Array, Block]:
            end, states, u, c = self.environment.play_linear(t, x, self.gain, term, w, last)
            return end, Block(states, u, w, c, jnp.zeros(c.shape, bool), None)

        if isinstance(self.controller, Linear):
            end, block = roll(w, None)
            return end, controller, block
        old, past, learned = controller
        history, past, w = self.basis.unfold(past, w, None if last is None else live)
        if self.reduction is None:
            end, block = roll(w, self.basis.terms(pad_rank(self.controller.M, 4), history))
            return end, Played(old, past, learned), block._replace(M=jnp.repeat(old[..., None, :], n, axis=-2))

        old_term = self.basis.terms(old, history)
        learned, due = self.reduction.learn(learned, t, roll(w, old_term)[1].c, last)
        new = stored(self.basis.weights(self.reduction.point(learned)))
        after = t[:, None] > learned.last_update[None]
        end, block = roll(w, jnp.where(after[None], self.basis.terms(new, history), old_term))
        played = jnp.where(after[None, None, None], new[..., None, :], old[..., None, :])
        learned = self.reduction.tally(
            learned, t, block.c if last is None else jnp.where(t[:, None] <= last, block.c, 0)
        )
        return end, Played(new, past, learned), block._replace(updated=due, M=played)
