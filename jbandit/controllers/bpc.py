"""The bandit perturbation controller of Gradu, Hallman and Hazan (2020)."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.controllers.based import Based
from jbandit.controllers.optimisers import descent, require_optimiser, start_optimiser
from jbandit.controllers.protocol import Feedback
from jbandit.controllers.ranges import BanditRanges, Point, Scales, law, short
from jbandit.controllers.settings import Code, Real, Settings, Whole, at_horizon, offered_as
from jbandit.controllers.vectorised import vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks, rings
from jbandit.numerics.pytree import Numeric, assign, exportable, is_traced, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.policies.arithmetic import onto_ball, size, times, unit_direction
from jbandit.problem.plant import Plant


@exportable
class BPCState(NamedTuple):
    past: Array  # [H, d, ...], the features
    centre: Array  # [H, k, d, ...]
    direction: Array  # [H, k, d, ...], this round's U
    directions: Array  # [H, H, k, d, ...], the last H values of U. Round t's is in row t mod H
    optimiser: Any
    stream: Stream
    updates: Array  # [...]
    sums: rings.Sums = ()  # of the directions, over filters


class _Ranges(BanditRanges):
    def searched(self, known: Settings) -> list[str]:
        return ["radius", "step_size", "delta"]

    def guess(self, known: Settings, scales: Scales, point: Point, T: int) -> Settings:
        def stated(name: str) -> float:
            return float(checks.positive(name, at_horizon(name, known[name], T), 0))

        share = min(0.5 * math.sqrt(scales.entries * point.memory) * ((scales.wait or point.memory) / T) ** 0.25, 0.5)
        delta = stated("delta") if "delta" in known else scales.policy * share * point.times("delta")
        if "radius" in known:
            delta = min(delta, 0.9 * stated("radius"))
        # The search moves the room that the centre has, so that no candidate's delta exceeds its radius.
        radius = 1.02 * delta + scales.policy * point.times("radius")
        step = 1.5 / (scales.curvature * T**0.25 * (scales.wait or 1)) * point.times("step_size")
        return {"radius": short(radius), "step_size": short(step), "delta": law(delta, T, -1 / 4)}


@offered_as("bpc")
@vectorised
@pytree
class BPC(Based):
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
        basis, filters: "filters" plays over so many whitened filters in place of `memory` lags. Norms are then those of
            the whitened point, and the rounds that share the credit are as many as the plant needs to settle.
    """

    memory: Whole = static(default=None)
    radius: Real = None
    step_size: Real = None
    delta: Real = None
    optimiser: Code = static(default=None)
    search_ranges: ClassVar[Any] = _Ranges()
    _by_lane: ClassVar[tuple[str, ...]] = ("radius", "step_size", "delta")

    def __post_init__(self) -> None:
        self._check_basis(memory=self.memory, radius=self.radius, step_size=self.step_size, delta=self.delta)
        assign(
            self,
            memory=None if self.memory is None else checks.count("memory", self.memory),
            radius=checks.positive("radius", self.radius, 0),
            step_size=checks.nonnegative("step_size", self.step_size, 0),
            delta=checks.positive("delta", self.delta, 0),
        )
        require_optimiser(self.optimiser)
        if not is_traced((self.delta, self.radius)) and self.delta > self.radius:
            raise InputError(f"delta ({self.delta:g}) must not exceed radius ({self.radius:g}).")

    def init(self, plant: Plant, key: Array) -> BPCState:
        stream, basis = Stream.of_key(key), self._basis(plant)
        past, centre = basis.blank(stream), stream.zeros(basis.shape, plant.dtype)
        direction = unit_direction(stream, 1, centre)
        directions = rings.put(jnp.zeros((basis.credit[0], *centre.shape), centre.dtype), jnp.int32(1), direction)
        optimiser = start_optimiser(self.optimiser, centre)
        sums = () if self.basis == "lags" else (direction, direction)
        return BPCState(past, centre, direction, directions, optimiser, stream, stream.zeros((), jnp.int32), sums)

    def act(self, plant: Plant, state: BPCState, x: Numeric) -> Array:
        return lags.action(plant, self.policy(plant, state), state.past, x)

    def update(self, plant: Plant, state: BPCState, feedback: Feedback) -> BPCState:
        centre, t, credit = state.centre, jnp.asarray(feedback.t), self._basis(plant).credit[1]
        estimate = rings.weighted_sum(size(centre) / self.delta * feedback.cost, state.directions, state.sums)
        move, optimiser = descent(self.optimiser, estimate, state.optimiser, centre)
        rate = self.step_size * t.astype(centre.dtype) ** -0.75
        read = centre + times(rate, move), rings.oldest(state.directions, t + 1, credit) if state.sums else None
        (moved, leaving), (directions,) = rings.done_reading(read, state.directions)
        centre = onto_ball(moved, self.radius - self.delta)
        direction = unit_direction(state.stream, t + 1, centre)
        directions = rings.put(directions, t + 1, direction)
        sums = rings.slide(state.sums, t + 1, direction, leaving, credit)
        past = self._basis(plant).advance(state.past, feedback.w)
        return BPCState(past, centre, direction, directions, optimiser, state.stream, state.updates + 1, sums)

    def updates(self, state: BPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: BPCState) -> Array:
        return self._basis(plant).weights(state.centre + self.delta * state.direction)
