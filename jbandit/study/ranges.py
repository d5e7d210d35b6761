"""Where the pilot search looks: each kind's settings as log multiples of a guess made from the problem.

The guesses balance what exploring costs against the noise of the gradient estimate, for a cost that is quadratic in M.
Each has the units of its setting, so rescaling the cost or the noise moves the whole range with it.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jbandit.controllers.minibatch import FRAME
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.problem.matrices import spectral_radius
from jbandit.problem.plant import Plant
from jbandit.study import families
from jbandit.study.families import Settings
from jbandit.study.pilots import Pilots

_DIRECTIONS, _REFINEMENTS = 2, 4
PROBES = 1 + 2 * _DIRECTIONS * _REFINEMENTS  # the runs that `measure` makes

# The powers of T in the paper's step size and regulariser.
_POWERS = {"strongly-convex": (-1 / 2, 0.0), "smooth": (-1 / 3, 1 / 3), "convex": (-1 / 4, 1 / 2)}


class Scales(NamedTuple):
    cost: float  # of K0, per round
    policy: float  # the norm of a random M that doubles that cost
    entries: int  # dk
    settling: float  # the time constant of A - B K0, in rounds

    @property
    def curvature(self) -> float:
        return 2 * self.cost / self.policy**2


def settling_time(plant: Plant) -> float:
    return 1 / (1 - spectral_radius(plant.closed_loop()))


def measure(pilots: Pilots, plant: Plant, rounds: int) -> Scales:
    """Play K0, and then random policies whose size is adjusted until they double its cost."""
    base = float(pilots.of_K0(0, rounds).mean())
    if not math.isfinite(base):
        raise InputError(
            f"The cost of K0 itself is not finite in {np.dtype(pilots.dtype)}, so there is nothing to tune against. "
            'Check the cost, or rescale it, or set dtype = "float64".'
        )
    # NumPy guarantees that RandomState's values never change.
    directions = np.random.RandomState(0).standard_normal((_DIRECTIONS, plant.inputs, plant.states))
    directions /= np.linalg.norm(directions, axis=(1, 2), keepdims=True)
    size = 1 / (float(np.linalg.norm(plant.B, 2)) or 1)
    for _ in range(_REFINEMENTS):
        # Opposite pairs cancel the slope and leave the curvature.
        costs = [pilots.of_policy(sign * size * U, 0, rounds) for U in directions for sign in (1, -1)]
        if base and (extra := float(np.mean(costs)) - base) > 0:
            size *= float(np.clip(math.sqrt(abs(base) / extra), 1e-2, 1e2))
    return Scales(abs(base) or 1.0, size, plant.states * plant.inputs, settling_time(plant))


def memories(kind: str, given: Mapping[str, Any], plant: Plant) -> list[int]:
    """The memories to try, which grow with the time that K0 takes to settle."""
    if (memory := families.memory_of(given)) is not None:
        return [memory]
    top = 4 if settling_time(plant) < 12 else 8
    # The surrogate of gpc, and the credit that bpc and ebpc assign, both reach back only H rounds.
    return {"blc": [1, 2, top], "minibatch": [1, 2, top], "gpc": [top // 2, top, 2 * top]}.get(kind, [2, 3, top + 1])


def coordinates(kind: str, given: Mapping[str, Any], memory: int) -> list[str]:
    """What is left to search. "decay" is how fast the radii fall with the lag."""
    regime = given.get("regime", families.REGIMES[0])
    learner = ["radii", "step_size", "curvature" if regime == "strongly-convex" else "regulariser"]
    names = {
        "blc": learner,
        "minibatch": [*learner, "block"],
        "gpc": ["radii", "step_size"],
        "bpc": ["radius", "step_size", "delta"],
        "ebpc": ["radius", "step_size", "sigma"],
    }[kind]
    free = [name for name in names if name not in given]
    return free + ["decay"] * ("radii" in free and memory > 1)


class Point(NamedTuple):
    """A candidate: a memory, and the logarithm of each searched setting over its guess."""

    memory: int
    logs: Mapping[str, float]

    def times(self, name: str) -> float:
        return math.exp(self.logs.get(name, 0.0))


def settings(kind: str, given: Mapping[str, Any], scales: Scales, point: Point, horizon: int) -> Settings:
    """The complete settings at a point. Their powers of T carry them from this horizon to longer ones."""
    known = families.defaults(kind) | dict(given)
    guess = {"blc": _blc, "minibatch": _minibatch, "gpc": _gpc, "bpc": _bpc, "ebpc": _ebpc}[kind]
    found = known | {"memory": point.memory} | guess(known, scales, point, horizon) | dict(given)
    return {key: found[key] for key in families.keys(kind)}


def _blc(known: Settings, scales: Scales, point: Point, T: int) -> Settings:
    frame = 2 * point.memory + 2
    gap = frame * ((1 - 1 / frame) ** (1 - frame) if known["schedule"] == "random" else 1)
    return _one_point(known, scales, point, T, T / gap)


def _minibatch(known: Settings, scales: Scales, point: Point, T: int) -> Settings:
    guess = min(3 * scales.settling, math.sqrt(T)) * point.times("block")
    block = families.block_length(known["block"], T) if "block" in known else max(FRAME, round(guess))
    return _one_point(known, scales, point, T, T / block) | {"block": block}


def _one_point(known: Settings, scales: Scales, point: Point, T: int, updates: float) -> Settings:
    size, root = scales.entries * point.memory, math.sqrt(max(updates, 1))
    step_power, regulariser_power = _POWERS[known["regime"]]
    step = (12 if known["baseline"] else 6) / (size * scales.cost * root) * point.times("step_size")
    found = {"radii": _radii(scales.policy, point), "step_size": _law(step, T, step_power)}
    if known["regime"] == "strongly-convex":
        return found | {"curvature": _short(scales.curvature * point.times("curvature"))}
    regulariser = 2 * root / (size * scales.policy**2) * point.times("regulariser")
    return found | {"regulariser": _law(regulariser, T, regulariser_power)}


def _gpc(known: Settings, scales: Scales, point: Point, T: int) -> Settings:
    step = 5 / (scales.entries * point.memory * scales.curvature * math.sqrt(T)) * point.times("step_size")
    return {"radii": _radii(4 * scales.policy, point), "step_size": _law(step, T, -1 / 2)}


def _bpc(known: Settings, scales: Scales, point: Point, T: int) -> Settings:
    def stated(name: str) -> float:
        return float(checks.positive(name, families.at_horizon(name, known[name], T), 0))

    share = min(0.5 * math.sqrt(scales.entries * point.memory) * (point.memory / T) ** 0.25, 0.5)
    delta = stated("delta") if "delta" in known else scales.policy * share * point.times("delta")
    if "radius" in known:
        delta = min(delta, 0.9 * stated("radius"))
    # The search moves the room that the centre has, so that no candidate's delta exceeds its radius.
    radius = 1.02 * delta + scales.policy * point.times("radius")
    step = 1.5 / (scales.curvature * T**0.25) * point.times("step_size")
    return {"radius": _short(radius), "step_size": _short(step), "delta": _law(delta, T, -1 / 4)}


def _ebpc(known: Settings, scales: Scales, point: Point, T: int) -> Settings:
    step = 4 / (scales.entries * point.memory**1.5 * scales.cost * math.sqrt(T)) * point.times("step_size")
    return {
        "radius": _short(1.5 * scales.policy * point.times("radius")),
        "step_size": _law(step, T, -1 / 2),
        "sigma": _short(scales.curvature / 2 * point.times("sigma")),
    }


def _radii(first: float, point: Point) -> list[float]:
    rate = min(point.times("decay") / point.memory, 10 / point.memory)
    return [_short(first * point.times("radii") * math.exp(-rate * lag)) for lag in range(point.memory)]


def _law(value: float, T: int, power: float) -> Settings:
    return {"scale": _short(value / T**power), "power": power}


def _short(value: float) -> float:
    """Three digits: what the pilots run is exactly what a user pastes."""
    return float(f"{value:.3g}")
