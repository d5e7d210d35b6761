"""What the two rollouts share: each advances a tile of seeds by one block of rounds."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.numerics.streams import CONTROLLER, COSTS, DISTURBANCES, Stream
from jbandit.problem.disturbance import draw_block
from jbandit.problem.problem import Problem


class State(NamedTuple):
    rounds: Array  # how many have been played
    x: Array  # [d, lanes]
    noise: Any  # what the disturbance remembers
    controller: Any


class Block(NamedTuple):
    """The rounds of one block. The compiler drops whatever the caller does not keep."""

    x: Array  # [d, n, lanes]
    u: Array  # [k, n, lanes]
    w: Array  # [d, n, lanes]
    c: Array  # [n, lanes]
    updated: Array  # [n, lanes]
    M: Array | None  # [H, k, d, n, lanes]


class Rollout(ABC):
    """The seeds `[lanes]` of one controller on one problem. It lives only while a function is being traced."""

    length: int  # rounds in a block

    def __init__(self, problem: Problem, controller: Any, seeds: Array) -> None:
        self.problem, self.plant, self.controller, self.seeds = problem, problem.plant, controller, seeds
        self.cost_stream = Stream.of_seed(seeds, COSTS)

    @abstractmethod
    def init(self, keys: Array) -> Any:
        """The controller's first state."""

    @abstractmethod
    def play(self, x: Array, controller: Any, t: Array, w: Array) -> tuple[Array, Any, Block]:
        """The next x, the controller's next state and the block, for rounds `t [n]` with `w [d, n, lanes]`."""

    def start(self) -> State:
        d, lanes, dtype = self.plant.states, len(self.seeds), self.plant.dtype
        noise = self.problem.disturbance.start(d, lanes, dtype)
        controller = self.init(Stream.of_seed(self.seeds, CONTROLLER).key())
        return State(jnp.zeros((), jnp.int32), jnp.zeros((d, lanes), dtype), noise, controller)

    def next_rounds(self, state: State) -> Array:
        return state.rounds + jnp.arange(1, self.length + 1, dtype=jnp.int32)

    def step(self, state: State) -> tuple[State, Block]:
        """The adversary is oblivious, so a block's disturbances are drawn before any of it is played."""
        t, stream = self.next_rounds(state), Stream.of_seed(self.seeds, DISTURBANCES)
        noise, w = draw_block(self.problem.disturbance, state.noise, t, stream, self.plant.states, self.plant.dtype)
        x, controller, block = self.play(state.x, state.controller, t, w)
        return State(state.rounds + self.length, x, noise, controller), block
