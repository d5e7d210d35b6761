"""The gradient perturbation controller of Agarwal, Bullins, Hazan, Kakade and Singh (2019)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.bco.domains import SpectralBalls
from jbandit.controllers.dap import dap_action, no_past, remember
from jbandit.controllers.protocol import Controller, FullFeedback
from jbandit.controllers.steps import descent, require_optimiser, start_optimiser, zero_policy
from jbandit.controllers.vectorised import vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lanes import add_up, matvec, stored, total
from jbandit.numerics.pytree import Numeric, assign, exportable, pytree, static
from jbandit.numerics.streams import Stream
from jbandit.problem.plant import Plant


@exportable
class GPCState(NamedTuple):
    past: Array  # [2H + 1, d, ...], newest first
    M: Array  # [H, k, d, ...]
    optimiser: Any
    updates: Array  # [...]


@vectorised
@pytree
class GPC(Controller):
    """Projected gradient descent on the surrogate cost. It sees each cost function, so it is not a bandit controller.

    The surrogate f_t(M) is c_t at the state and action that M would have reached from rest H + 1 rounds earlier.
    Each round, M becomes M - step_size * grad f_t(M), with the singular values of M[i] clipped at radii[i].

    Args:
        radii: `[H]`, one for each lag. Its length is the memory H.
        step_size: The same in every round.
        optimiser: An optax transformation, which turns each seed's gradient into its move. `step_size` multiplies
            the move, so `optax.sgd(1.0)` is the default rule and `optax.adam(1.0)` is Adam at the rate `step_size`.
    """

    radii: Numeric
    step_size: Numeric
    optimiser: Any = static(default=None)
    full_information: ClassVar[bool] = True

    def __post_init__(self) -> None:
        radii, step_size = (
            checks.nonnegative("radii", self.radii, 1),
            checks.nonnegative("step_size", self.step_size, 0),
        )
        assign(self, radii=radii, step_size=step_size)
        require_optimiser(self.optimiser)

    @property
    def memory(self) -> int:
        return len(self.radii)

    def init(self, plant: Plant, key: Array) -> GPCState:
        M = zero_policy(plant, self.memory, Stream.of_key(key))
        past = no_past(plant, 2 * self.memory + 1, key)
        return GPCState(past, M, start_optimiser(self.optimiser, M), jnp.zeros(M.shape[3:], jnp.int32))

    def act(self, plant: Plant, state: GPCState, x: Array) -> Array:
        return dap_action(plant, state.M, state.past[: self.memory], x)

    def update(self, plant: Plant, state: GPCState, feedback: FullFeedback) -> GPCState:
        if not hasattr(feedback, "cost_function"):
            raise InputError("GPC needs the cost function. Give it FullFeedback(*feedback, cost_function).")
        gradient = surrogate_gradient(plant, state.M, state.past, feedback.cost_function)
        move, optimiser = descent(self.optimiser, gradient, state.optimiser, state.M)
        M = SpectralBalls(self.radii, plant.inputs, plant.states).project(state.M + self.step_size * move)
        return GPCState(remember(state.past, feedback.w), M, optimiser, state.updates + 1)

    def updates(self, state: GPCState) -> Array:
        return state.updates

    def policy(self, plant: Plant, state: GPCState) -> Array:
        return state.M


def surrogate_gradient(plant: Plant, M: Array, past: Array, cost: Callable[[Array, Array], Array]) -> Array:
    """grad f_t(M) for `past [2H + 1, d, ...]`, whose first row is w_{t-1}.

    The linear part is differentiated by hand, because the transposes of overlapping slices compile to slow padding.
    """
    H, loop = len(M), plant.closed_loop()

    # Row j is what M adds to the action of round t - j.
    terms = stored(add_up(M[i][None] * past[i : i + H + 2, None] for i in range(H)))
    terms = stored(total(jnp.moveaxis(terms, 2, 0)))
    pushes = past[: H + 1] + _each_row(plant.B, terms[1:])
    y, _ = lax.scan(lambda y, push: (matvec(loop, y) + push, None), pushes[H], pushes[:H], reverse=True)
    by_y, by_v = jax.grad(lambda y, v: cost(y, v).sum(), (0, 1))(y, terms[0] - matvec(plant.K0, y))

    _, by_pushes = lax.scan(lambda a, _: (matvec(loop.T, a), a), by_y - matvec(plant.K0.T, by_v), length=H + 1)
    by_terms = stored(jnp.concatenate([by_v[None], _each_row(plant.B.T, by_pushes)]))
    return add_up(by_terms[j][None, :, None] * past[j : j + H, None] for j in range(H + 2))


def _each_row(matrix: Numeric, rows: Array) -> Array:
    return matvec(matrix, rows.swapaxes(0, 1)).swapaxes(0, 1)
