"""What the two rollouts share: each advances a tile of seeds by one block of rounds."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.controllers.wrapping import as_told
from jbandit.numerics.settings import full_products
from jbandit.numerics.streams import CONTROLLER, Stream
from jbandit.problem.problem import Problem
from jbandit.simulation.sensed import lanes_of


class State(NamedTuple):
    rounds: Array  # how many have been played
    x: Any  # [d, lanes], or `Sensed`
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
    y: Array | None = None  # [p, n, lanes], with a sensor
    estimate: Array | None = None  # [d, n, lanes]


class Rollout(ABC):
    """The seeds `[lanes]` of one controller on one problem. It lives only while a function is being traced."""

    length: int  # rounds in a block

    def __init__(self, problem: Problem, controller: Any, seeds: Array) -> None:
        self.controller, model = as_told(controller, problem)
        self.plant = problem.plant if model is None else model  # all that the controller gets
        with full_products():
            self.environment, self.seeds = lanes_of(problem, seeds, model), seeds

    @abstractmethod
    def init(self, keys: Array) -> Any:
        """The controller's first state, as its own methods take it."""

    def pack(self, state: Any) -> Any:
        """The controller's state in the form that this rollout carries."""
        return state

    def unpack(self, carried: Any) -> Any:
        return carried

    @abstractmethod
    def play(self, x: Any, controller: Any, t: Array, w: Any, last: Array | None) -> tuple[Any, Any, Block]:
        """The next x, the controller's next state and the block, for rounds `t [n]` with `w [d, n, lanes]`.

        With `last`, the first two stop after that round, and the rest of the block means nothing.
        """

    def start(self, x0: Array | None = None) -> State:
        with full_products():
            controller = self.pack(self.init(Stream.of_seed(self.seeds, CONTROLLER).key()))
            return State(jnp.zeros((), jnp.int32), *self.environment.start(x0), controller)

    def rounds_after(self, played: Array) -> Array:
        return played + jnp.arange(1, self.length + 1, dtype=jnp.int32)

    def step(self, state: State, last: Array | None = None) -> tuple[State, Block]:
        """Play a block, or its rounds up to `last`. What is oblivious in it is drawn before any of it is played."""
        t = self.rounds_after(state.rounds)
        with full_products():
            noise, w = self.environment.draw(state.noise, t, last)
            x, controller, block = self.play(state.x, state.controller, t, w, last)
        return State(state.rounds + self.length if last is None else last, x, noise, controller), block
