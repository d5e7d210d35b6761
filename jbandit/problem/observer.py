"""The observer that turns a sensor's readings into an estimate of the state.

From the prediction p = A estimate + B u, the next estimate is p + L (y - Cp). So the estimate follows the plant under
the disturbance L (y - Cp), and neither that nor the estimate's error depends on the actions.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.lyapunov import summed
from jbandit.numerics.pytree import Numeric, is_traced, pytree
from jbandit.numerics.settings import full_products
from jbandit.problem.disturbance import Disturbance, facts_of
from jbandit.problem.matrices import in_traced_type, spectral_radius
from jbandit.problem.riccati import MARGINAL, riccati, unreachable_mode
from jbandit.problem.sensor import Sensor
from jbandit.problem.traced_riccati import DOUBLINGS, traced_gain

JITTER = 1e-6  # of a covariance, where a singular one has no stable Kalman filter


@pytree
class Observer:
    L: Numeric  # [d, p]
    W: Numeric = None  # the covariances, if L is a Kalman gain
    V: Numeric = None

    def gain_for(self, A: Numeric, C: Numeric) -> Any:
        """The gain that someone who takes the plant to be A would use."""
        return self.L if self.W is None else _kalman(A, C, self.W, self.V)


def observer_of(A: Numeric, disturbance: Disturbance, sensor: Sensor) -> Observer:
    C, d = sensor.C, len(A)
    sensor.check(d)
    if not is_traced((A, C)):
        require_detectable(A, C)
    if isinstance(sensor.L, Mapping):
        W, V = (_square(sensor.L[key], size) for key, size in (("W", d), ("V", len(C))))
        return Observer(_kalman(A, C, W, V), W, V)
    if sensor.L is not None:
        require_stable(A, C, L := sensor.L.reshape(d, len(C)))
        return Observer(L)
    if is_traced((disturbance, sensor.noise)):
        raise InputError(
            "The default observer needs the noises' covariances, which cannot be read from traced parameters. "
            'Give the sensor L, as a matrix or as {"W": ..., "V": ...}.'
        )
    W, V = assumed_covariance(disturbance, d)[0], assumed_covariance(sensor.noise, len(C))[0]
    if not is_traced(C) and not V.any() and np.linalg.matrix_rank(C) == d:
        return Observer(np.linalg.inv(C) if len(C) == d else np.linalg.pinv(C))
    if not is_traced((A, C)):
        try:
            return Observer(_kalman(A, C, W, V), W, V)
        except InputError:
            pass
    W, V = _definite(W, V, C)
    return Observer(_kalman(A, C, W, V), W, V)


def assumed_covariance(noise: Disturbance | None, size: int) -> tuple[np.ndarray, bool]:
    """The covariance for the default gain, and whether it is the noise's own. If not, it comes from the bound."""
    if noise is None:
        return np.zeros((size, size)), True
    facts = facts_of(noise, size)
    if facts.covariance is not None and (facts.covariance.any() or facts.bound == 0):
        return facts.covariance, True
    return np.eye(size) * (1 if facts.bound is None else facts.bound**2 / size), False


def require_detectable(A: np.ndarray, C: np.ndarray) -> None:
    if (mode := unreachable_mode(A.T, C.T)) is not None:
        raise InputError(
            f"The pair (A, C) is not detectable: no output shows the mode of A at {mode:.6g}, which does not decay. "
            "Add a row to C that sees it."
        )


def require_stable(A: Numeric, C: Numeric, L: Numeric) -> None:
    if not is_traced((A, C, L)) and not (radius := error_radius(A, C, L)) < MARGINAL:
        raise InputError(
            f"The observer is unstable: A - LCA has spectral radius {radius:.6g}. L corrects the present state, as in "
            "estimate = p + L (y - Cp). For the gain K of a predictor, as from dlqe or place, give the L with AL = K."
        )


def error_radius(A: np.ndarray, C: np.ndarray, L: np.ndarray) -> float:
    return spectral_radius(A - L @ C @ A)


def is_kalman(A: np.ndarray, C: np.ndarray, L: np.ndarray, W: np.ndarray, V: np.ndarray) -> bool:
    """Whether, under white noises of these covariances, the estimate's error is uncorrelated with all readings."""
    S = scipy.linalg.solve_discrete_lyapunov(A - A @ L @ C, W + A @ L @ V @ L.T @ A.T)
    of_readings = C @ S @ C.T + V
    scale = np.sqrt(np.abs(np.outer(np.diag(S), np.diag(of_readings))))
    return bool(np.all(np.abs(S @ C.T - L @ of_readings) <= 1e-5 * scale))


def _square(weight: Any, size: int) -> Any:
    if not is_traced(weight):
        return checks.as_matrix(weight, size)
    return weight if weight.ndim == 2 else jnp.diag(jnp.broadcast_to(weight, size))


def _definite(W: np.ndarray, V: np.ndarray, C: Any) -> tuple[Any, Any]:
    """Those that are singular, with a little added in their own units."""
    gain = (C**2).sum() / len(C)
    gain = gain + (gain == 0)
    of_W = np.trace(W) / len(W) or (np.trace(V) / len(V) or 1) / gain
    sizes = of_W, np.trace(V) / len(V) or of_W * gain
    W, V = (
        S if np.linalg.matrix_rank(S) == len(S) else S + JITTER * size * np.eye(len(S))
        for S, size in zip((W, V), sizes, strict=True)
    )
    return W, V


def _kalman(A: Any, C: Any, W: Any, V: Any) -> Any:
    """S C' (C S C' + V)^-1, where S is the covariance of the prediction's error. Traced, it may be NaN."""
    if is_traced((A, C, W, V)):
        A, C, W, V = in_traced_type(A, C, W, V)
        with full_products():
            K = traced_gain(A.T, C.T, W, V)
            S: Any = summed(A.T - C.T @ K, W + K.T @ V @ K, DOUBLINGS)[0]
            return jnp.linalg.solve(C @ S @ C.T + V, C @ S).T
    require_detectable(A, C)
    try:
        S = riccati(A.T, C.T, W, V)[1]
    except InputError:
        raise InputError(
            "These covariances have no stable Kalman filter. W must disturb every mode of A on the unit circle, and V "
            "should be positive definite: try adding a little to both."
        ) from None
    require_stable(A, C, L := np.linalg.solve(C @ S @ C.T + V, C @ S).T)
    return L
