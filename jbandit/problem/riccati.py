"""Checked solutions of the discrete Riccati equation. Concrete matrices are solved on the host, in float64."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, is_traced
from jbandit.problem.matrices import in_traced_type, spectral_radius, system_matrices
from jbandit.problem.traced_riccati import traced_gain

# A spectral radius this close to 1 cannot be told from 1.
MARGINAL = 1 - 1e-12


def lqr(A: Numeric, B: Numeric, Q: Numeric = 1.0, R: Numeric = 1.0) -> Any:
    """The gain K `[k, d]` for which u = -Kx minimises the average of x'Qx + u'Ru.

    Q and R are each a number, a diagonal or a matrix. The answer is checked: it solves the Riccati equation and
    stabilises the plant, or `InputError` says why there is none.

    It works under `jit`, `vmap` and `grad`. Traced matrices are solved in their own type, and cannot be refused: where
    there is no answer, K is NaN.
    """
    if not is_traced((A, B, Q, R)):
        return riccati(A, B, Q, R)[0]
    A, B, Q, R = in_traced_type(*_checked(A, B, Q, R))
    Q, R = (W if W.ndim == 2 else jnp.diag(jnp.broadcast_to(W, n)) for W, n in zip((Q, R), B.shape, strict=True))
    return traced_gain(A, B, Q, R)


def _checked(A: Numeric, B: Numeric, Q: Numeric, R: Numeric) -> tuple[Any, Any, Any, Any]:
    A, B = system_matrices(A, B)
    Q, R = checks.semidefinite("Q", Q), checks.semidefinite("R", R)
    checks.sized("Q", Q, B.shape[0], "states")
    checks.sized("R", R, B.shape[1], "inputs")
    return A, B, Q, R


def riccati(A: Numeric, B: Numeric, Q: Numeric, R: Numeric) -> tuple[np.ndarray, np.ndarray]:
    """The gain of `lqr`, and the stabilising solution X `[d, d]`."""
    A, B, Q, R = _checked(A, B, Q, R)
    Q, R = checks.as_matrix(Q, B.shape[0]), checks.as_matrix(R, B.shape[1])
    for balanced in (True, False):
        if (solution := _attempt(A, B, Q, R, balanced)) is not None:
            return solution
    require_stabilisable(A, B)
    raise InputError(
        "The Riccati equation has no stabilising solution for these Q and R. Q must weigh every mode of A on the "
        "unit circle and R should be positive definite: try adding a little to both."
    )


def _attempt(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, balanced: bool) -> tuple | None:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            X = scipy.linalg.solve_discrete_are(A, B, Q, R, balanced=balanced)
            K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
            loop = A - B @ K
            residual = np.abs(Q + K.T @ R @ K + loop.T @ X @ loop - X).max()
            scale = (np.abs(Q) + np.abs(loop).T @ np.abs(X) @ np.abs(loop)).max()
            return (K, X) if spectral_radius(loop) < MARGINAL and residual <= 1e-7 * scale else None
    except (np.linalg.LinAlgError, ValueError):
        return None


def require_stabilisable(A: np.ndarray, B: np.ndarray) -> None:
    if (mode := unreachable_mode(A, B)) is not None:
        raise InputError(
            f"The plant (A, B) is not stabilisable: no input reaches its mode at {mode:.6g}. "
            "Check B, and whether A is a continuous-time matrix that needs discretising."
        )


def unreachable_mode(A: np.ndarray, B: np.ndarray) -> Any:
    """Hautus's test: a mode on or outside the unit circle that no input reaches, or None."""
    inputs = B / np.maximum(np.abs(B).max(axis=0), np.finfo(float).tiny)
    for mode in np.linalg.eigvals(A):
        if abs(mode) >= MARGINAL:
            values = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), inputs]), compute_uv=False)
            if values[-1] <= 1e-9 * max(values[0], 1):
                return np.real_if_close(mode)
    return None
