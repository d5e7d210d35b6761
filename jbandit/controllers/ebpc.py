"""The ellipsoidal bandit perturbation controller of Sun, Newman and Hazan (2023)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.controllers.dap import dap_action, no_past, remember
from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.steps import inner, put, unit_direction, zero_policy
from jbandit.controllers.vectorised import vectorised
from jbandit.numerics import checks
from jbandit.numerics.derivatives import safe_sqrt
from jbandit.numerics.lanes import stored, total
from jbandit.numerics.pytree import Numeric, assign, exportable, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.numerics.summation import Total
from jbandit.problem.plant import Plant


@exportable
class EBPCState(NamedTuple):
    past: Array  # [H, d, ...], newest first
    pull: Total  # [H, k, d, ...], radius * step_size * the sum of (sigma M_s - g_{s-H})
    centre: Array  # [H, k, d, ...]
    offset: Array  # [H, k, d, ...], S_t U_t
    probes: Array  # [H, H, k, d, ...], the last H values of S^-1 U. Round t's is in row t mod H
    waiting: Array  # [H, H, k, d, ...], the last H estimates, likewise
    stream: Stream
    updates: Array  # [...]


@vectorised
@pytree
class EBPC(Controller):
    """Follow the regularised leader, exploring on the ellipsoid that the regulariser defines.

    With the barrier R(M) = -log(1 - |M|^2 / radius^2), round t plays M_t + S_t U_t for a uniform unit array U_t, where
    S_t = (Hessian of R at M_t + step_size * sigma * t * I)^(-1/2). Its estimate is g_t = dkH c_t times the sum of the
    last H values of S^-1 U, and is applied H rounds late: M_{t+1} minimises R(M) / step_size plus the sum over s <= t
    of g_{s-H} . M + sigma / 2 |M - M_s|^2. The update follows the authors' public code, not their printed paper.

    Args:
        memory: H, both the number of lags and the number of rounds that share the credit for a cost.
        radius: The largest Frobenius norm of a policy that is played.
        step_size: The weight of the losses against the barrier.
        sigma: The strong convexity that the cost is taken to have in M.
    """

    memory: int = static()
    radius: Numeric
    step_size: Numeric
    sigma: Numeric

    def __post_init__(self) -> None:
        assign(
            self,
            memory=checks.count("memory", self.memory),
            radius=checks.positive("radius", self.radius, 0),
            step_size=checks.nonnegative("step_size", self.step_size, 0),
            sigma=checks.nonnegative("sigma", self.sigma, 0),
        )

    def init(self, plant: Plant, key: Array) -> EBPCState:
        stream = Stream.of_key(key)
        zero = zero_policy(plant, self.memory, stream)
        rows, none = jnp.zeros((self.memory, *zero.shape), zero.dtype), jnp.zeros(stream.high.shape, jnp.int32)
        empty = EBPCState(no_past(plant, self.memory, key), Total(zero, zero), zero, zero, rows, rows, stream, none)
        return self._prepare(empty, jnp.int32(1))

    def act(self, plant: Plant, state: EBPCState, x: Array) -> Array:
        return dap_action(plant, self.policy(plant, state), state.past, x)

    def update(self, plant: Plant, state: EBPCState, feedback: Feedback) -> EBPCState:
        t = jnp.asarray(feedback.t)
        row, size = t % self.memory, math.prod(state.centre.shape[:3])
        estimate = size * stored(jnp.asarray(feedback.cost))[None, None, None] * total(state.probes)
        # One round's share of the sum falls below float32's rounding in a long run, so the sum is compensated.
        pull = state.pull.plus(self.radius * self.step_size * (self.sigma * state.centre - state.waiting[row]))
        # Stored together, so that the rings are read before they are written and need no copy.
        pull, estimate, waiting, probes = stored((pull, estimate, state.waiting, state.probes))
        state = state._replace(pull=pull, waiting=put(waiting, t, estimate), probes=probes, updates=state.updates + 1)
        return self._prepare(state._replace(past=remember(state.past, feedback.w)), t + 1)

    def updates(self, state: EBPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: EBPCState) -> Array:
        return state.centre + state.offset

    def _prepare(self, state: EBPCState, t: Array) -> EBPCState:
        """Find round t's centre and perturbation. Lengths are in units of the radius until the end."""
        pull, direction = state.pull.high, unit_direction(state.stream, t, state.centre)
        growth = self.step_size * self.sigma * self.radius**2
        stiffness = jnp.asarray(growth * (t - 1).astype(pull.dtype), pull.dtype)
        square, overlap = inner(pull, pull), inner(pull, direction)
        barrier = barrier_weight(safe_sqrt(square), stiffness)
        shrink = 1 / (stiffness + barrier)
        # S^-2 has one eigenvalue across the centre and a larger one along it. These are their roots.
        flat, bend = barrier + stiffness + jnp.asarray(growth, pull.dtype), (barrier * shrink) ** 2
        across, along = jnp.sqrt(flat), jnp.sqrt(flat + bend * square)
        extra = overlap * bend / (along + across)
        shrink, across, extra, width, less = stored((shrink, across, extra, 1 / across, extra / (along * across)))
        probe = (across * direction + extra * pull) / self.radius
        return state._replace(
            centre=self.radius * shrink * pull,
            offset=self.radius * (width * direction - less * pull),
            probes=put(state.probes, t, probe),
        )


def barrier_weight(pull: Array, stiffness: Array) -> Any:
    """2 / (1 - y^2) at the y in [0, 1) that minimises stiffness y^2 / 2 - pull y - log(1 - y^2).

    Then y = pull / (stiffness + weight). Given q = 2 / (1 + y), the weight solves a quadratic. Newton's method runs
    on q, which lies in [1, 2] however near the boundary y is, so a fixed few steps reach rounding error.
    """

    def given(q: Any) -> tuple[Array, Array]:
        b = pull - stiffness + q
        root = jnp.sqrt(b * b + 4 * stiffness * q)
        larger = (root + jnp.abs(b)) / 2
        return jnp.where(b > 0, larger, stiffness * q / larger), root

    q: Any = 1.5
    for _ in range(4 if pull.dtype == jnp.float64 else 3):
        weight, root = given(q)
        y = pull / (stiffness + weight)
        q += (2 / (1 + y) - q) / (1 - 2 * y / (root * (1 + y) ** 2))
    return given(q)[0]
