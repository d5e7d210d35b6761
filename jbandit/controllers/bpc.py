"""The bandit perturbation controller of Gradu, Hallman and Hazan (2020)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.controllers.dap import dap_action, no_past, remember
from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.steps import (
    descent,
    inner,
    put,
    require_optimiser,
    start_optimiser,
    unit_direction,
    zero_policy,
)
from jbandit.controllers.vectorised import vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.derivatives import safe_sqrt
from jbandit.numerics.lanes import stored, total
from jbandit.numerics.pytree import Numeric, assign, exportable, is_traced, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.problem.plant import Plant


@exportable
class BPCState(NamedTuple):
    past: Array  # [H, d, ...], newest first
    centre: Array  # [H, k, d, ...]
    direction: Array  # [H, k, d, ...], this round's U
    directions: Array  # [H, H, k, d, ...], the last H values of U. Round t's is in row t mod H
    optimiser: Any
    stream: Stream
    updates: Array  # [...]


@vectorised
@pytree
class BPC(Controller):
    """One-point gradient descent with a fresh perturbation in every round.

    Round t plays centre + delta U_t for a uniform unit array U_t. Then the centre moves by -step_size t^(-3/4) g_t,
    where g_t = (dkH / delta) c_t (U_t + ... + U_{t-H+1}), and is projected onto the ball of radius `radius - delta`.
    The update follows the authors' public code, not their printed paper.

    Args:
        memory: H, both the number of lags and the number of rounds that share the credit for a cost.
        radius: The largest Frobenius norm of a policy that is played.
        step_size: The step of round 1.
        delta: The size of the perturbation, at most `radius`.
        optimiser: An optax transformation, which turns each seed's g_t into its move. The move is multiplied by
            step_size t^(-3/4), so `optax.sgd(1.0)` is the default rule.
    """

    memory: int = static()
    radius: Numeric
    step_size: Numeric
    delta: Numeric
    optimiser: Any = static(default=None)

    def __post_init__(self) -> None:
        assign(
            self,
            memory=checks.count("memory", self.memory),
            radius=checks.positive("radius", self.radius, 0),
            step_size=checks.nonnegative("step_size", self.step_size, 0),
            delta=checks.positive("delta", self.delta, 0),
        )
        require_optimiser(self.optimiser)
        if not is_traced((self.delta, self.radius)) and self.delta > self.radius:
            raise InputError(f"delta ({self.delta:g}) must not exceed radius ({self.radius:g}).")

    def init(self, plant: Plant, key: Array) -> BPCState:
        stream = Stream.of_key(key)
        centre = zero_policy(plant, self.memory, stream)
        direction = unit_direction(stream, 1, centre)
        directions = put(jnp.zeros((self.memory, *centre.shape), centre.dtype), jnp.int32(1), direction)
        optimiser, none = start_optimiser(self.optimiser, centre), jnp.zeros(stream.high.shape, jnp.int32)
        return BPCState(no_past(plant, self.memory, key), centre, direction, directions, optimiser, stream, none)

    def act(self, plant: Plant, state: BPCState, x: Array) -> Array:
        return dap_action(plant, self.policy(plant, state), state.past, x)

    def update(self, plant: Plant, state: BPCState, feedback: Feedback) -> BPCState:
        centre, t = state.centre, jnp.asarray(feedback.t)
        weight = math.prod(centre.shape[:3]) / self.delta * jnp.asarray(feedback.cost)
        weight, rate = stored((weight, self.step_size * t.astype(centre.dtype) ** -0.75))
        estimate = weight[None, None, None] * total(state.directions)
        move, optimiser = descent(self.optimiser, estimate, state.optimiser, centre)
        # Stored together, so that the ring is read before it is written and needs no copy.
        moved, directions = stored((centre + rate * move, state.directions))
        centre, direction = _project(moved, self.radius - self.delta), unit_direction(state.stream, t + 1, centre)
        past, directions = remember(state.past, feedback.w), put(directions, t + 1, direction)
        return BPCState(past, centre, direction, directions, optimiser, state.stream, state.updates + 1)

    def updates(self, state: BPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: BPCState) -> Array:
        return state.centre + self.delta * state.direction


def _project(M: Array, radius: Array) -> Array:
    """Onto a Frobenius ball. A norm that overflowed gives NaN, which flags the seed, and not the centre of the ball."""
    norm = safe_sqrt(inner(M, M))
    outside = norm > radius
    shrink = jnp.where(outside, radius / jnp.where(outside, norm, 1), 1)
    return M * stored(jnp.where(jnp.isfinite(norm), shrink, jnp.nan))
