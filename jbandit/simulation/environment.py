"""The plant and its adversary, without a controller. Everything that plays a round plays it here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbandit.controllers.protocol import Feedback
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.arguments import floating_type, seed_words
from jbandit.numerics.lanes import dot, matvec, over_lanes, stored
from jbandit.numerics.pytree import Numeric, cast, choose, exportable, is_traced, pytree
from jbandit.numerics.settings import full_products
from jbandit.numerics.streams import CONTROLLER, COSTS, DISTURBANCES, Stream
from jbandit.numerics.subclasses import behaves_as_built
from jbandit.problem.adaptive import answered, oblivious_part
from jbandit.problem.costs import charge
from jbandit.problem.disturbance import draw_block
from jbandit.problem.problem import Problem, require_problem

# A loop costs a few kernel calls a step, and a written-out step a few hundredths of a second to compile.
WRITTEN_OUT = 96  # rounds times states


class Lanes:
    """The environments of the seeds `[lanes]`. It lives only while a function is being traced."""

    def __init__(self, problem: Problem, seeds: Array) -> None:
        self.problem, self.plant, self.count = problem, problem.plant, len(seeds)
        self.noise_stream, self.cost_stream = Stream.of_seed(seeds, DISTURBANCES), Stream.of_seed(seeds, COSTS)

    def start(self, x0: Array | None = None) -> tuple[Array, Any]:
        """x `[d, lanes]` and the disturbance's memory before round 1. `x0` is `[d]` or `[lanes, d]`."""
        d, dtype, x0 = self.plant.states, self.plant.dtype, self.problem.x0 if x0 is None else x0
        x = jnp.zeros((d, self.count), dtype) if x0 is None else jnp.broadcast_to(x0, (self.count, d)).T
        return x, self.problem.disturbance.start(d, self.count, dtype)

    def draw(self, memory: Any, t: Array, last: Array | None = None) -> tuple[Any, Array]:
        """The oblivious part of w `[d, n, lanes]` in rounds `t [n]`, and the memory after them or after `last`."""
        noise, plant = oblivious_part(self.problem.disturbance), self.plant
        if last is None or not jax.tree.leaves(memory):
            return draw_block(noise, memory, t, self.noise_stream, plant.states, plant.dtype)

        def one(memory: Any, t: Array) -> tuple[Any, Array]:
            after, w = self.draw(memory, t[None])
            return choose(t <= last, after, memory), w[:, 0]

        memory, w = lax.scan(one, memory, t)
        return memory, w.swapaxes(0, 1)

    def play(self, t: Array, x: Array, u: Array, drawn: Array) -> tuple[Array, Array, Array]:
        """Round t, given its part of `draw`: the next state, the whole disturbance and the cost."""
        c = stored(charge(self.problem.cost, t[None], x, u, self.cost_stream))
        w = answered(self.problem.disturbance, drawn, t, x, u, self.noise_stream)
        step = self.plant.advance if behaves_as_built(self.plant) else over_lanes(self.plant.step)
        return step(x, u, w), w, c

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

    def _charged(self, t: Array, end: Array, states: Array, u: Array, last: Array | None) -> tuple[Array, ...]:
        if last is not None:
            end = jnp.where(last == t[-1], end, lax.dynamic_index_in_dim(states, last - t[0] + 1, 1, keepdims=False))
        return end, states, u, charge(self.problem.cost, t[:, None], states, u, self.cost_stream)


@exportable
class EnvironmentState(NamedTuple):
    t: Array  # the round about to be played, from 1
    x: Array  # [d], the state to act in
    noise: Any  # what the disturbance remembers
    seed: Array


@pytree
class Environment:
    """A problem to step by hand, for one seed. It draws what `simulate` draws, under `jit`, `scan`, `vmap` and `grad`.

    >>> env = Environment(problem)
    >>> state = env.init(seed=0)
    >>> state, feedback = env.step(state, -problem.plant.K0 @ state.x)
    """

    problem: Problem

    def __post_init__(self) -> None:
        require_problem(self.problem)

    def init(self, seed: Numeric, x0: Numeric = None, *, dtype: Any = None) -> EnvironmentState:
        """The state before round 1. `seed` and `dtype` are as for `simulate`, and `x0` replaces the problem's."""
        x0 = None if x0 is None else checks.state("x0", x0, self.problem.plant.states)
        return _init(*cast((self.problem, x0), floating_type(dtype)), _one(seed))

    def step(self, state: EnvironmentState, u: Numeric) -> tuple[EnvironmentState, Feedback]:
        """Play the action `u [k]`. Past the end of a trace it is refused, or gives NaN if the round is traced."""
        if self.problem.traces() and not is_traced(state.t):
            self.problem.require_rounds(int(state.t))
        x, u = self._checked(state.x, u)
        return _step(self._in_type_of(x), state._replace(x=x), u)

    def cost(self, state: EnvironmentState, x: Numeric, u: Numeric) -> Array:
        """The cost function of the round that `state` is about to play, for a controller with full information."""
        return _cost(self._in_type_of(state.x), state, *self._checked(x, u))

    def controller_key(self, seed: Numeric) -> Array:
        """The key that `simulate` gives to a controller's `init` for this seed."""
        return Stream.of_seed(_one(seed), CONTROLLER).key()

    def _in_type_of(self, x: Numeric) -> Problem:
        """Cast before `jit` sees it: JAX remembers how it converted a NumPy array, even when `enable_x64` changes."""
        return cast(self.problem, jnp.result_type(x if jnp.issubdtype(jnp.result_type(x), jnp.floating) else float))

    def _checked(self, x: Numeric, u: Numeric) -> tuple[Any, Any]:
        return checks.shaped("x", x, self.problem.plant.states), checks.shaped("u", u, self.problem.plant.inputs)


def _one(seed: Numeric) -> Array:
    if (words := seed_words(seed)).ndim:
        raise InputError(f"An Environment plays one seed, but seed has shape {words.shape}. Map it with jax.vmap.")
    return words


@jax.jit
def _init(problem: Problem, x0: Array | None, seed: Array) -> EnvironmentState:
    x, noise = jax.tree.map(lambda a: a[..., 0], Lanes(problem, seed[None]).start(x0))
    return EnvironmentState(jnp.ones((), jnp.int32), x, noise, seed)


@jax.jit
def _step(problem: Problem, state: EnvironmentState, u: Array) -> tuple[EnvironmentState, Feedback]:
    dtype = problem.plant.dtype
    t, x, u = state.t, state.x.astype(dtype), u.astype(dtype)
    lane = Lanes(problem, state.seed[None])
    with full_products():
        noise, drawn = lane.draw(jax.tree.map(lambda a: a[..., None], state.noise), t[None])
        noise, played = jax.tree.map(lambda a: a[..., 0], (noise, lane.play(t, x[:, None], u[:, None], drawn[:, 0])))
    if ends := [len(trace.values) * trace.hold for trace in problem.traces() if not trace.repeat]:
        played = [jnp.where(t <= min(*ends, np.iinfo(np.int32).max), value, jnp.nan) for value in played]
    x_next, w, c = played
    return EnvironmentState(t + 1, x_next, noise, state.seed), Feedback(t, x, u, w, c)


@jax.jit
def _cost(problem: Problem, state: EnvironmentState, x: Array, u: Array) -> Array:
    dtype = problem.plant.dtype
    with full_products():
        return charge(problem.cost, state.t, x.astype(dtype), u.astype(dtype), Stream.of_seed(state.seed, COSTS))
