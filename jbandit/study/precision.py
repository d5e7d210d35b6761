"""Whether float32 is enough for a study."""

import warnings
from typing import Any

import jax
import numpy as np
import scipy.linalg
import xarray as xr

from jbandit.errors import InputError
from jbandit.problem.costs import bounds_of
from jbandit.problem.disturbance import facts_of
from jbandit.problem.problem import Problem

REFUSED, NOTED = 1e-3, 2e-5  # relative errors in the cost
_SINGLE = np.finfo(np.float32)
_REMEDY = 'Set dtype = "float64".'


def rounding_error(problem: Problem, gain: np.ndarray) -> float:
    """How far float32 moves the stationary variance of any state or input under u = -Kx, relative to it.

    It has two parts: the rounded matrices are a slightly different plant, and each round's rounding is extra noise.
    """
    plant = problem.plant
    loop = plant.closed_loop(gain)
    A, B, K = (np.asarray(matrix, np.float32) for matrix in (plant.A, plant.B, gain))
    rounded = (A - B @ K).astype(np.float64)
    if not np.isfinite(rounded).all() or np.abs(np.linalg.eigvals(rounded)).max() >= 1:
        return np.inf
    noise = facts_of(problem.disturbance, plant.states).covariance
    noise = noise if noise is not None and np.linalg.matrix_rank(noise) == plant.states else np.eye(plant.states)
    with warnings.catch_warnings(action="ignore"):
        exact = scipy.linalg.solve_discrete_lyapunov(loop, noise)
        jitter = np.diag(float(_SINGLE.epsneg) ** 2 * (loop**2 @ np.diag(exact) + np.diag(exact)))
        moved = scipy.linalg.solve_discrete_lyapunov(rounded, noise + jitter)
    outputs = np.vstack([np.eye(plant.states), gain[np.abs(gain).max(axis=1) > 0]])
    true, seen = (np.einsum("ij,jk,ik->i", outputs, covariance, outputs) for covariance in (exact, moved))
    return float(np.nanmax(np.abs(seen - true) / np.abs(true)))


def check_loop(problem: Problem, gain: np.ndarray, name: str) -> list[str]:
    """Refuse float32 where it would return noise. Where it is only coarse, return a note."""
    error = rounding_error(problem, gain)
    if not error <= REFUSED:
        effect = f"changes the cost by about {error:.1%}" if error < 1 else "swamps the cost"
        raise InputError(f"float32 is not enough for this plant under {name}: rounding {effect}. {_REMEDY}")
    if error > NOTED:
        return [f"float32 rounding may move costs under {name} by {error:.0e} of their size. For less, use float64."]
    return []


def check_range(problem: Problem) -> None:
    """Costs are squares, which leave float32's range long before the disturbances do."""
    facts = facts_of(problem.disturbance, problem.plant.states)
    size = np.sqrt(np.trace(facts.covariance)) if facts.white and facts.covariance is not None else facts.bound
    if not size:
        return
    C = bounds_of(problem.cost, problem.plant.states, problem.plant.inputs, size).C
    if not 1e-15 < size < 1e15 or (C and not 1e-30 < C * size**2 < 1e30):
        raise InputError(f"The disturbances or costs of this study are outside float32's range. {_REMEDY}")


def check_constants(name: str, controller: Any) -> None:
    for path, leaf in jax.tree_util.tree_leaves_with_path(controller):
        largest = float(np.max(np.abs(leaf))) if isinstance(leaf, float | np.ndarray) else 0
        if largest and not float(_SINGLE.tiny) < largest < float(_SINGLE.max):
            key = jax.tree_util.keystr(path).lstrip(".")
            raise InputError(f"controller {name!r}: {key} = {largest:.3g} is outside float32's range. {_REMEDY}")


def lost_in_rounding(result: xr.Dataset) -> list[str]:
    """Notes for regrets too small beside the costs to be told from rounding. Exact zeros are the comparator itself."""
    largest = abs(result["regret"]).max("seed")
    resolution = 8 * float(_SINGLE.eps) * abs(result["comparator_cost"]).mean("seed")
    lost = ((largest > 0) & (largest < resolution)).any("horizon")
    names = result["controller"].to_numpy()[lost.to_numpy()]
    return [f"The regret of {name} is within float32 rounding of the cost. {_REMEDY}" for name in names]
