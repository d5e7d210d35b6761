"""Stabilising gains to search from. The cost is not convex in the gain, so one start is not enough."""

import contextlib

import numpy as np

from jbandit.errors import InputError
from jbandit.problem.riccati import lqr
from jbandit.regret.curvature import curvature_at
from jbandit.regret.objective import Objective

_INPUT_PRICES = (1.0, 1e-2, 1e2, 1e4)
_SCATTERED = 5


def starting_gains(objective: Objective) -> list[np.ndarray]:
    """K0, LQR gains from gentle to aggressive for a quadratic like the cost, and gains scattered around them."""
    plant, d = objective.plant, objective.plant.states
    model = curvature_at(objective, plant.K0)
    # In units of their typical sizes, so that the starts do not depend on the user's units.
    of_x, of_u = model.sizes[:d], model.sizes[d:]
    A, B, units = plant.A * of_x / of_x[:, None], plant.B * of_u / of_x[:, None], of_u[:, None] / of_x
    weight = model.weight * model.sizes * model.sizes[:, None] / model.unit + 1e-6 * np.eye(len(model.sizes))
    gains = [plant.K0]
    for price in _INPUT_PRICES:
        with contextlib.suppress(InputError):
            gains.append(lqr(A, B, weight[:d, :d], price * weight[d:, d:]) * units)
    gains = [K for K in gains if objective.allows(K)]
    choose = np.random.default_rng(0)
    return gains + [_wander(objective, gains[i % len(gains)], units, choose) for i in range(_SCATTERED)]


def _wander(objective: Objective, K: np.ndarray, units: np.ndarray, choose: np.random.Generator) -> np.ndarray:
    """A random walk among the gains that keep some distance from instability."""
    limit = max(0.98, objective.radius(K))
    for _ in range(100):
        moved = K + 10 ** choose.uniform(-1.5, 1) * choose.normal(size=K.shape) * units / np.sqrt(K.size)
        if objective.radius(moved) <= limit:
            K = moved
    return K
