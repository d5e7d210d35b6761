"""The gradient perturbation controller of Agarwal, Bullins, Hazan, Kakade and Singh (2019)."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbandit.bco.domains import SpectralBalls
from jbandit.controllers.based import Based
from jbandit.controllers.optimisers import descent, require_optimiser, start_optimiser
from jbandit.controllers.protocol import FullFeedback
from jbandit.controllers.ranges import SLOW, Point, Ranges, Scales, falling_radii, law, longest_memory
from jbandit.controllers.settings import Code, PerLag, Real, Settings, Whole, offered_as, uses_lags
from jbandit.controllers.vectorised import compiled, vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import scaled
from jbandit.numerics.pytree import Numeric, added, assign, exportable, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.policies import ideal, lags
from jbandit.problem.plant import Plant


@exportable
class GPCState(NamedTuple):
    past: Any  # what the surrogate needs of the disturbances
    M: Array  # the point, which for lags is the policy [H, k, d, ...]
    optimiser: Any
    updates: Array  # [...]
    scale: Any = ()  # without a step size: the mean cost of K0, and the rounds that it rests on


class _Ranges(Ranges):
    def searched(self, known: Settings) -> list[str]:
        return ["radii", "step_size"]

    def memories(self, settling: float) -> list[int]:
        top = longest_memory(settling)
        return [top // 2, top, 2 * top]

    def filters(self) -> list[int]:
        return [2, 3, 4]

    def advice(self, settings: Settings, settling: float) -> str:
        back = settings.get("lookback") or settings.get("memory") or self.memories(settling)[-1]
        if not uses_lags(settings) or settling < max(SLOW, 2 * back):
            return ""
        remedy = 'Set basis = "filters", or a longer lookback.'
        return f"A - B K0 takes {settling:.0f} rounds to settle, but its surrogate looks back {back}. {remedy}"

    def guess(self, known: Settings, scales: Scales, point: Point, T: int) -> Settings:
        rounds = T * (scales.wait or 1)  # over filters, gradients stay alike until the plant has settled
        step = 5 / (scales.entries * point.memory * scales.curvature * math.sqrt(rounds)) * point.times("step_size")
        return {"radii": falling_radii(4 * scales.policy, scales, point), "step_size": law(step, T, -1 / 2)}


@offered_as("gpc")
@vectorised
@pytree
class GPC(Based):
    """Projected gradient descent on the surrogate cost. It sees each cost function, so it is not a bandit controller.

    The surrogate f_t(M) is c_t at the state and action that M would have reached from rest H + 1 rounds earlier.
    Each round, M becomes M - step_size * grad f_t(M), with the singular values of M[i] clipped at radii[i].

    Args:
        radii: `[H]`, one for each lag. Its length is the memory H.
        step_size: The same in every round.
        optimiser: An optax transformation, which turns each seed's gradient into its move. `step_size` multiplies
            the move, so `optax.sgd(1.0)` is the default rule and `optax.adam(1.0)` is Adam at the rate `step_size`.
        lookback: With lags, the surrogate starts from rest so many rounds and one earlier. The default is H.
        basis, filters: "filters" plays over 3 or so many whitened filters, in one ball whose radius is `radii`. No past
            is cut off. Without a `step_size`, the steps fall as t^(-3/4) in units of K0's own mean cost.
    """

    radii: PerLag = None
    step_size: Real = None
    optimiser: Code = static(default=None)
    lookback: Whole = added(default=None, is_static=True)
    search_ranges: ClassVar[Any] = _Ranges()
    full_information: ClassVar[bool] = True
    _usual_filters: ClassVar[int] = 3
    _optional_with_filters: ClassVar[tuple[str, ...]] = ("radii", "step_size")

    def __post_init__(self) -> None:
        self._check_basis(radii=self.radii, step_size=self.step_size)
        assign(
            self,
            radii=self._checked_radii(self.radii, 2.0),
            step_size=None if self.step_size is None else checks.nonnegative("step_size", self.step_size, 0),
            lookback=None if self.lookback is None else checks.count("lookback", self.lookback),
        )
        require_optimiser(self.optimiser)
        if self.optimiser is not None and self.step_size is None:
            raise InputError("An optimiser needs a step_size to multiply its moves.")
        if self.lookback is not None and self.basis != "lags":
            raise InputError('lookback applies only to basis = "lags". Over filters no past is cut off.')

    @property
    def memory(self) -> int:
        return self.filters or len(self.radii)

    def init(self, plant: Plant, key: Array) -> GPCState:
        stream = Stream.of_key(key)
        M, none = stream.zeros(self._basis(plant).shape, plant.dtype), stream.zeros((), jnp.int32)
        scale = (stream.zeros((), plant.dtype), none) if self.step_size is None else ()
        return GPCState(self._ideal(plant).blank(stream), M, start_optimiser(self.optimiser, M), none, scale)

    def act(self, plant: Plant, state: GPCState, x: Numeric) -> Array:
        return lags.action(plant, self.policy(plant, state), self._ideal(plant).features(state.past), x)

    def update(self, plant: Plant, state: GPCState, feedback: FullFeedback) -> GPCState:
        if not hasattr(feedback, "cost_function"):
            raise InputError("GPC needs the cost function. Give it FullFeedback(*feedback, cost_function).")
        reached, under_K0 = self._reached(plant, state)
        slopes = jax.grad(lambda y, v: feedback.cost_function(y, v).sum(), (0, 1))(*reached)
        return self._descend(plant, state, slopes, feedback.cost_function(*under_K0) if under_K0 else None, feedback.w)

    def updates(self, state: GPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: GPCState) -> Array:
        return self._basis(plant).weights(state.M)

    def _ideal(self, plant: Plant) -> Any:
        basis = self._basis(plant)
        return ideal.OfLags(basis, self.lookback or self.memory) if self.basis == "lags" else ideal.OfFilters(basis)

    @compiled
    def _reached(self, plant: Plant, state: GPCState) -> tuple[Any, Any]:
        """(y, v) for the policy, and for K0 if its cost is needed."""
        surrogate = self._ideal(plant)
        reached = surrogate.reached(self._basis(plant).weights(state.M), state.past)
        return reached, surrogate.under_K0(state.past) if self.step_size is None else ()

    @compiled
    def _descend(self, plant: Plant, state: GPCState, slopes: Any, cost_of_K0: Any, w: Array) -> GPCState:
        surrogate, basis = self._ideal(plant), self._basis(plant)
        move, optimiser = descent(self.optimiser, surrogate.pull_back(state.past, *slopes), state.optimiser, state.M)
        step, scale = _own_step(basis, state.scale, cost_of_K0) if self.step_size is None else (self.step_size, ())
        M = SpectralBalls(self.radii, *basis.shape[1:]).project(state.M + scaled(step, move))
        return GPCState(surrogate.advance(state.past, w), M, optimiser, state.updates + 1, scale)


def _own_step(basis: Any, scale: Any, cost: Array) -> tuple[Array, Any]:
    """In whitened coordinates the curvature is about twice K0's mean cost. Rounds count from the first that costs."""
    mean, rounds = scale
    rounds += ((cost != 0) | (rounds > 0)).astype(rounds.dtype)
    t, delay = jnp.maximum(rounds, 1).astype(mean.dtype), 0.2 * max(basis.shape[1], 4) * basis.wait
    mean += (jnp.abs(cost) - mean) / jnp.minimum(t, 1000 * basis.wait)
    step = jnp.minimum(t / (4 * basis.wait), 1) / (2 * delay * (1 + t / delay) ** 0.75)
    return jnp.where(mean > 0, step / jnp.where(mean > 0, mean, 1), 0), (mean, rounds)
