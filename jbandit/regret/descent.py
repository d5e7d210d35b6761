"""A local search that copes with kinks and with the edge of stability: BFGS with a weak Wolfe line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize

from jbandit.regret.curvature import Curvature, curvature_at
from jbandit.regret.objective import Objective

# Steps between fresh models of the curvature. Early ones go stale quickly, while a kink takes many steps to learn.
_LEGS = (6, 24, 256, 256, 256)
# With a memory as long as a leg, L-BFGS is BFGS.
_BFGS = optax.scale_by_lbfgs(memory_size=max(_LEGS), scale_init_precond=False)
_begin, _direction = jax.jit(_BFGS.init), jax.jit(_BFGS.update)


class Descent(NamedTuple):
    policy: np.ndarray
    value: float
    converged: bool


class Point(NamedTuple):
    """In the coordinates and units of a `Curvature`."""

    place: np.ndarray
    value: float
    gradient: np.ndarray


def descend(objective: Objective, policy: np.ndarray, tolerance: float, evaluations: int) -> Descent:
    """Go downhill until at most `tolerance` of a round's cost is left to gain, or `evaluations` are spent."""
    value, converged = np.inf, False
    for steps in _LEGS:
        leg = _Leg(objective, policy, curvature_at(objective, policy))
        point, converged = leg.walk(steps, tolerance, evaluations)
        policy, value = leg.policy(point.place), point.value * leg.model.unit
        evaluations -= len(leg.seen)
        stuck = leg.seen[0].value - point.value <= tolerance / 100 and steps > _LEGS[1]
        if converged or stuck or evaluations <= 0:
            break
    return Descent(policy, value, converged)


class _Leg:
    def __init__(self, objective: Objective, origin: np.ndarray, model: Curvature) -> None:
        self.objective, self.origin, self.model = objective, origin, model
        self.seen: list[Point] = []

    def policy(self, place: np.ndarray) -> np.ndarray:
        return self.origin + self.model.move(place).reshape(self.origin.shape)

    def visit(self, place: np.ndarray) -> Point:
        value, gradient = self.objective(self.policy(place))
        self.seen.append(Point(place, value / self.model.unit, self.model.whiten(gradient)))
        return self.seen[-1]

    def walk(self, steps: int, tolerance: float, evaluations: int) -> tuple[Point, bool]:
        point = self.visit(np.zeros(self.origin.size))
        state = _begin(point.place)
        for _ in range(steps):
            uphill, state = _direction(point.gradient, state, point.place)
            last, (point, curved) = point, _line_search(self.visit, point, -np.asarray(uphill))
            if last.value - point.value <= tolerance and _stationary(point, self.seen, tolerance):
                return point, True
            if not curved or len(self.seen) >= evaluations:
                break
        return point, False


def _line_search(visit: Callable[[np.ndarray], Point], start: Point, direction: np.ndarray) -> tuple[Point, bool]:
    """A lower point, and whether the slope has flattened there as BFGS needs. `start` if there is none."""
    slope = start.gradient @ direction
    best, low, high, step = start, 0.0, np.inf, 1.0
    for _ in range(30):
        if not -slope * step > 1e-15 * abs(start.value):
            break
        point = visit(start.place + step * direction)
        excess = point.value - start.value - step * slope
        if excess > -0.9999 * step * slope:
            high = step
            parabola = -slope * step**2 / (2 * excess)
            step = (low + high) / 2 if low else max(parabola, step / 8)
        elif point.gradient @ direction < 0.7 * slope:
            best, low = point, step
            step = min(4 * step, (low + high) / 2)
        else:
            return point, True
    return best, False


def _stationary(point: Point, seen: list[Point], tolerance: float) -> bool:
    """Whether some mixture of the gradients near `point` nearly vanishes. At a kink, no single one does.

    With a Hessian near the identity, |g|^2 / 2 is what is left to gain.
    """
    near = [point.gradient]
    for other in seen[-4 * len(point.place) - 50 :]:
        gap = point.place - other.place
        if gap @ gap <= 1e4 * tolerance and abs(point.value - other.value - other.gradient @ gap) <= tolerance:
            near.append(other.gradient)
    # The shortest vector in a convex hull, as non-negative least squares.
    gradients = np.array(near).T
    system = np.vstack([gradients, np.ones(len(near))])
    shares = scipy.optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0], maxiter=100 * len(near))[0]
    return bool(np.sum((gradients @ shares) ** 2) <= 2 * tolerance * shares.sum() ** 2) and shares.any()
