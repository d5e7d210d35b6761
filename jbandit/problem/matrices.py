"""Shapes and discretisation of a plant's matrices."""

from typing import Any

import numpy as np
import scipy.linalg

from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric


def system_matrices(A: Numeric, B: Numeric) -> tuple[Any, Any]:
    """A as `[d, d]` and B as `[d, k]`. Numbers make a 1 x 1 plant, and a vector B is a column."""
    A, B = checks.real("A", A, 0, 1, 2), checks.real("B", B, 0, 1, 2)
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise InputError(f"A must be square, but has shape {A.shape}.")
    given = B.shape
    if B.ndim < 2:
        B = B.reshape((1, -1) if len(A) == 1 else (-1, 1))
    if len(B) != len(A):
        hint = " Is it transposed?" if B.shape[1] == len(A) else ""
        raise InputError(f"B has shape {given}, but A has shape {A.shape}, so B needs {len(A)} rows.{hint}")
    return A, B


def gain_matrix(name: str, K: Numeric, states: int, inputs: int) -> Any:
    """A gain as `[k, d]`. A flat list will do where there is one input or one state."""
    K = checks.real(name, K, 0, 1, 2)
    if K.ndim < 2 and K.size == states * inputs and 1 in (states, inputs):
        K = K.reshape(inputs, states)
    if K.shape != (inputs, states):
        raise InputError(f"{name} has shape {K.shape}, but u = -{name} x needs {(inputs, states)}: inputs by states.")
    return K


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def discretise(A: Numeric, B: Numeric, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The discrete (A, B) of dx/dt = Ax + Bu when u is held for `dt` at a time (zero-order hold)."""
    A, B = system_matrices(A, B)
    d, k = B.shape
    with np.errstate(all="ignore"):
        step = scipy.linalg.expm(checks.positive("dt", dt, 0) * np.block([[A, B], [np.zeros((k, d + k))]]))
    if not np.isfinite(step).all():
        raise InputError(f"Discretising A with dt = {dt:g} overflows. Use a shorter dt, or is the plant discrete?")
    return step[:d, :d], step[:d, d:]
