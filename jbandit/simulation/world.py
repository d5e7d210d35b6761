"""The plant and its adversary for a tile of seeds. Everything that plays a round plays it here."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import dot, matvec, over_lanes, stored
from jbandit.numerics.pytree import choose
from jbandit.numerics.streams import COSTS, DISTURBANCES, Stream
from jbandit.numerics.subclasses import behaves_as_built
from jbandit.problem.adaptive import answered, oblivious_part
from jbandit.problem.costs import charge
from jbandit.problem.disturbance import Disturbance, draw_block
from jbandit.problem.plant import Plant
from jbandit.problem.problem import Problem

# A loop costs a few kernel calls a step, and a written-out step a few hundredths of a second to compile.
WRITTEN_OUT = 96  # rounds times states


class Round(NamedTuple):
    after: Any  # the next state, in the form of `Lanes.start`
    w: Array
    told: Array  # what the controller takes w to be
    cost: Array


class Lanes:
    """The environments of the seeds `[lanes]`. It lives only while a function is being traced.

    `model` is what the controller takes the plant to be, if it does not know.
    """

    errors: Array | None = None

    def __init__(self, problem: Problem, seeds: Array, model: Plant | None = None) -> None:
        self.problem, self.plant, self.model, self.count = problem, problem.plant, model, len(seeds)
        self.noise_stream, self.cost_stream = Stream.of_seed(seeds, DISTURBANCES), Stream.of_seed(seeds, COSTS)

    def start(self, x0: Array | None = None) -> tuple[Any, Any]:
        """x `[d, lanes]` and the disturbance's memory before round 1. `x0` is `[d]` or `[lanes, d]`."""
        d, dtype, x0 = self.plant.states, self.plant.dtype, self.problem.x0 if x0 is None else x0
        x = jnp.zeros((d, self.count), dtype) if x0 is None else jnp.broadcast_to(x0, (self.count, d)).T
        return x, self.problem.disturbance.start(d, self.count, dtype)

    def seen(self, x: Any) -> Array:
        """What the controller takes the state to be."""
        return x

    def shown(self, x: Any) -> dict[str, Array]:
        """The fields that stand for a state in a record and in `Final`."""
        return {"x": x}

    def draw(self, memory: Any, t: Array, last: Array | None = None) -> tuple[Any, Any]:
        """The oblivious part of w `[d, n, lanes]` in rounds `t [n]`, and the memory after them or after `last`."""
        return self._draw(self.problem.disturbance, self.noise_stream, self.plant.states, memory, t, last)

    def _draw(
        self, noise: Disturbance, stream: Stream, size: int, memory: Any, t: Array, last: Array | None
    ) -> tuple[Any, Array]:
        if last is None or not jax.tree.leaves(memory):
            return draw_block(oblivious_part(noise), memory, t, stream, size, self.plant.dtype)

        def one(memory: Any, t: Array) -> tuple[Any, Array]:
            after, w = self._draw(noise, stream, size, memory, t[None], None)
            return choose(t <= last, after, memory), w[:, 0]

        memory, w = lax.scan(one, memory, t)
        return memory, w.swapaxes(0, 1)

    def play(self, t: Array, x: Any, u: Array, drawn: Any) -> Round:
        """Round t, given its part of `draw`."""
        c = stored(charge(self.problem.cost, t[None], x, u, self.cost_stream))
        w = answered(self.problem.disturbance, drawn, t, x, u, self.noise_stream)
        step = self.plant.advance if behaves_as_built(self.plant) else over_lanes(self.plant.step)
        after = step(x, u, w)
        return Round(after, w, w if self.model is None else after - self.model.advance(x, u, jnp.zeros_like(w)), c)

    def cost_in(self, t: Array) -> Callable[[Array, Array], Array]:
        """Round t's cost function, for a controller with full information."""
        return lambda x, u: charge(self.problem.cost, t[None], x, u, self.cost_stream)

    def play_linear(
        self, t: Array, x: Array, K: Array, term: Array | None, w: Array, last: Array | None = None
    ) -> tuple[Array, ...]:
        """Rounds `t [n]` of `play` under u = -Kx + `term [k, n, lanes]`, against an oblivious adversary.

        Gives the state after them or after `last`, and each round's x, u and cost. Only the closed loop has to go round
        by round.
        """
        loop = self.plant.closed_loop(K)

        def push(w: Array, term: Array | None) -> Array:
            return w if term is None else w + matvec(self.plant.B, term)

        def step(x: Array, given: tuple[Array, Array | None]) -> tuple[Array, Array]:
            return stored(matvec(loop, x) + push(*given)), x

        written_out, term = len(t) * len(x) <= WRITTEN_OUT, stored(term)
        given = jax.tree.map(lambda a: a.swapaxes(0, 1), (w, term) if written_out else (stored(push(w, term)), None))
        x, states = lax.scan(step, x, given, unroll=written_out or 2)
        states = states.swapaxes(0, 1)
        return self._charged(t, x, states, -matvec(K, states) if term is None else term - matvec(K, states), last)

    def play_own_gains(
        self, t: Array, x: Array, K: Array, term: Array, w: Array, last: Array | None
    ) -> tuple[Array, ...]:
        """`play_linear` with a gain `[k, d, lanes]` for each seed."""

        def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            u = stored(given[0] - dot(K.swapaxes(0, 1), x[:, None]))
            return self.plant.advance(x, u, given[1]), (x, u)

        x, played = lax.scan(step, x, stored((term.swapaxes(0, 1), w.swapaxes(0, 1))), unroll=4)
        states, u = (a.swapaxes(0, 1) for a in played)
        return self._charged(t, x, states, u, last)

    def charged_off(self, errors: Array) -> "Lanes":
        """For a block that is played on estimates: its costs are charged at the state plus `errors [d, n, lanes]`."""
        shifted = copy.copy(self)
        shifted.errors = errors
        return shifted

    def _charged(self, t: Array, end: Array, states: Array, u: Array, last: Array | None) -> tuple[Array, ...]:
        if last is not None:
            end = jnp.where(last == t[-1], end, lax.dynamic_index_in_dim(states, last - t[0] + 1, 1, keepdims=False))
        true = states if self.errors is None else states + self.errors
        return end, states, u, charge(self.problem.cost, t[:, None], true, u, self.cost_stream)
