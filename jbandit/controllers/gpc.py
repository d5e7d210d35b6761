"""The gradient perturbation controller of Agarwal, Bullins, Hazan, Kakade and Singh (2019)."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbandit.controllers.based import Based
from jbandit.controllers.optimisers import descent, require_optimiser, start_optimiser
from jbandit.controllers.own_step import own_step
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

LONGEST_LOOKBACK = 1000  # that a search sets


@exportable
class GPCState(NamedTuple):
    past: Any  # what the surrogate needs of the disturbances
    M: Array  # the point, which for lags is the policy [H, k, d, ...]
    optimiser: Any
    updates: Array  # [...]
    scale: Any = ()  # without a step size: three running means, and the rounds that they rest on


class _Ranges(Ranges):
    def searched(self, known: Settings) -> list[str]:
        return ["radii", "step_size"]

    def memories(self, settling: float) -> list[int]:
        top = longest_memory(settling)
        return [top // 2, top, 2 * top]

    def filters(self) -> list[int]:
        return [2, 3, 4]

    def advice(self, settings: Settings, settling: float) -> str:
        back = settings.get("lookback") or settings.get("memory") or np.size(settings.get("radii", 0))
        if not uses_lags(settings) or self._sets_lookback(settings) or settling < max(SLOW, 2 * back):
            return ""
        remedy = 'Set basis = "filters", or a longer lookback.'
        return f"A - B K0 takes {settling:.0f} rounds to settle, but its surrogate looks back {back}. {remedy}"

    def guess(self, known: Settings, scales: Scales, point: Point, T: int) -> Settings:
        lookback = min(math.ceil(4 * scales.settling), LONGEST_LOOKBACK)
        found = {"lookback": lookback} if self._sets_lookback(known) and lookback > point.memory else {}
        # Without a cut in the past, gradients stay alike until the plant has settled.
        alike = scales.wait or min(scales.settling, (known | found).get("lookback", 1))
        step = 5 / (scales.entries * point.memory * scales.curvature * math.sqrt(T * alike)) * point.times("step_size")
        return found | {"radii": falling_radii(4 * scales.policy, scales, point), "step_size": law(step, T, -1 / 2)}

    def _sets_lookback(self, known: Settings) -> bool:
        """Settings that are all stated stay as they are."""
        return uses_lags(known) and "lookback" not in known and not {"radii", "step_size"} <= known.keys()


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
    _by_lane: ClassVar[tuple[str, ...]] = ("radii", "step_size")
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
        scale = (stream.zeros((3,), plant.dtype), none) if self.step_size is None else ()
        return GPCState(self._ideal(plant).blank(stream), M, start_optimiser(self.optimiser, M), none, scale)

    def act(self, plant: Plant, state: GPCState, x: Numeric) -> Array:
        return lags.action(plant, self.policy(plant, state), self._ideal(plant).features(state.past), x)

    def update(self, plant: Plant, state: GPCState, feedback: FullFeedback) -> GPCState:
        if not hasattr(feedback, "cost_function"):
            raise InputError("GPC needs the cost function. Give it FullFeedback(*feedback, cost_function).")
        reached, under_K0 = self._reached(plant, state)
        cost, slopes = ideal.slopes_of(feedback.cost_function, *reached)
        costs = (cost, feedback.cost_function(*under_K0)) if under_K0 else ()
        return self._descend(plant, state, slopes, costs, jnp.asarray(feedback.t), feedback.w)

    def updates(self, state: GPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: GPCState) -> Array:
        return self._basis(plant).weights(state.M)

    def _ideal(self, plant: Plant) -> Any:
        basis = self._basis(plant)
        if self.basis == "filters":
            return ideal.OfFilters(basis)
        return ideal.OfLags(basis) if self.lookback is None else ideal.OfLagsInWindow(basis, self.lookback)

    @compiled
    def _reached(self, plant: Plant, state: GPCState) -> tuple[Any, Any]:
        """(y, v) for the policy, and for K0 if its cost is needed."""
        surrogate = self._ideal(plant)
        reached = surrogate.reached(self._basis(plant).weights(state.M), state.past)
        return reached, surrogate.under_K0(state.past) if self.step_size is None else ()

    @compiled
    def _descend(self, plant: Plant, state: GPCState, slopes: Any, costs: Any, t: Array, w: Array) -> GPCState:
        surrogate, basis = self._ideal(plant), self._basis(plant)
        gradient = surrogate.pull_back(state.past, *slopes)
        step, scale = own_step(basis, state.scale, state.M, gradient, *costs) if costs else (None, ())
        M, optimiser = self._moved(plant, state.M, state.optimiser, gradient, step)
        return GPCState(surrogate.advance(state.past, t, w), M, optimiser, state.updates + 1, scale)

    def _moved(self, plant: Plant, M: Array, optimiser: Any, gradient: Array, step: Any = None) -> tuple[Array, Any]:
        move, optimiser = descent(self.optimiser, gradient, optimiser, M)
        moved = M + scaled(self.step_size if step is None else step, move)
        return self._balls(plant, self.radii).project(moved), optimiser
