"""What each experiment runs."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbandit.problem.catalogue import PLANTS

RATES = {"strongly-convex": 1 / 2, "smooth": 2 / 3, "convex": 3 / 4}
FRESH = 2_000_000  # no default was chosen on seeds from here on
NOISES = {
    "gaussian": {"kind": "gaussian"},
    "sinusoid": {"kind": "sinusoid", "amplitude": 1, "period": 50},
    "random-walk": {"kind": "random-walk", "step": 0.1, "limit": 1},
}
KINDS = ("blc", "minibatch", "bpc", "ebpc", "gpc")
OVER_LAGS = {kind: {"kind": kind} for kind in (*KINDS, "fitted-cost")}
OVER_FILTERS = {f"{kind}, filters": {"kind": kind, "basis": "filters"} for kind in KINDS}
UNTUNED = {
    "blc": {"kind": "blc", "basis": "filters", "tuning": "manual", "baseline": True, "average": True},
    "gpc": {"kind": "gpc", "basis": "filters", "tuning": "manual"},
    "fitted-cost": {"kind": "fitted-cost", "tuning": "manual"},
}
NO_LEASH = UNTUNED["fitted-cost"] | {"leash": False, "name": "no leash"}
# State weights, each held for 100 rounds. The input's weight is 1.
SEQUENCES = {
    "1 and 0, switching every 5,000": [1] * 50 + [0] * 50,
    "1 and 0, switching every 300": [1] * 3 + [0] * 3,
    "0 for 20,000 rounds, then 1": [0] * 200 + [1] * 800,
    "0, but 100 for 100 rounds in every 10,000": [0] * 99 + [100],
}
BESIEGED = ("double-integrator", "laplacian", "boeing-747")
SENSORS = {"double-integrator": [[1, 0]], "boeing-747": [[1, 0, 0, 0], [0, 0, 0, 1]]}
ERRORS = {"scale_B": [0.25, 0.5, 0.7, 1, 1.4, 2, 4], "scale_A": [0.8, 0.9, 0.95, 1, 1.05, 1.1]}
IDENTIFIED = {"double-integrator": list(UNTUNED), "cart-pole": ["fitted-cost"], "boeing-747": ["fitted-cost"]}


class Contest(dict[str, Any]):
    """Studies whose results are joined. Each has one learner, so that a change to it runs only that one again."""


class Siege(NamedTuple):
    """The gauntlet, for a controller's table or for the settings that the study `tuned_in` found."""

    plant: str
    controller: dict[str, Any] | None = None
    tuned_in: str | None = None


def fresh(plant: str | Path, horizons: Any, seeds: int, *controllers: dict[str, Any], **keys: Any) -> dict[str, Any]:
    return {
        "horizons": horizons,
        "seeds": seeds,
        "first_seed": FRESH,
        "plant": _source(plant) | {"K0": keys.pop("K0", 0.1 if plant == "scalar" else {"Q": 1, "R": 100})},
        "disturbance": {"kind": "uniform", "scale": 3**0.5},
        "controller": [*controllers, {"kind": "linear", "name": "K0"}],
    } | keys


def _source(plant: str | Path) -> dict[str, Any]:
    if isinstance(plant, str):
        return {"name": plant}
    model = json.loads(plant.read_text("utf-8"))
    sampling = {"continuous": True, "dt": model["dt"]} if model.get("continuous") else {}
    return {"A": model["A"], "B": model["B"]} | sampling


def _contest(plant: str, seeds: int, **keys: Any) -> Contest:
    learners = (OVER_LAGS | OVER_FILTERS).items()
    return Contest({name: fresh(plant, 100_000, seeds, table | {"name": name}, **keys) for name, table in learners})


def _defaults(name: str, plant: str | Path, seeds: int) -> dict[str, Any]:
    return {
        f"{name} blc": fresh(plant, [10**5, 10**6], seeds, UNTUNED["blc"]),
        f"{name} others": fresh(plant, 10**5, 8, UNTUNED["gpc"], UNTUNED["fitted-cost"]),
    }


def _hard_costs() -> dict[str, Any]:
    def study(plant: str, **keys: Any) -> dict[str, Any]:
        return fresh(plant, 100_000, 8, UNTUNED["fitted-cost"], NO_LEASH, **keys)

    # The weights are padded to one length, so that all sequences share a compilation.
    trace = {"kind": "trace", "hold": 100, "term": "state"}
    noisy = {"weights": {"kind": "random"}}
    return {
        f"{plant}: {name}": study(plant, cost={"weights": trace | {"values": np.resize(weights, 1000)}})
        for plant in ("double-integrator", "boeing-747")
        for name, weights in SEQUENCES.items()
    } | {
        "double-integrator: 1, with R = 10^4 and K0 for R = 1": study(
            "double-integrator", cost={"R": 1e4}, K0={"Q": 1, "R": 1}
        ),
        "quadrotor: random, as is the input's": study("quadrotor", cost=noisy),
        "quadrotor: the same, from K0 for R = 25": study("quadrotor", cost=noisy, K0={"Q": 1, "R": 25}),
    }


def _sieges(plant: str) -> dict[str, Siege]:
    stated = {"fitted-cost": UNTUNED["fitted-cost"], "fitted-cost, no leash": NO_LEASH}
    stated |= {f"{kind}, filters, untuned": UNTUNED[kind] for kind in ("blc", "gpc")}
    tuned = {name: Siege(plant, tuned_in=f"{plant}: {name}") for name in (*KINDS, *OVER_FILTERS)}
    return {name: Siege(plant, table) for name, table in stated.items()} | tuned


def _wrong_models(key: str) -> Contest:
    """Each value has a search of its own, so those are a quarter as long as usual."""
    learners = {kind: {"kind": kind, "budget": 4e7} for kind in KINDS} | {"fitted-cost": UNTUNED["fitted-cost"]}
    learners |= {f"{kind}, filters": UNTUNED[kind] for kind in ("blc", "gpc")}
    tables = {name: table | {"name": name, "model": {key: ERRORS[key]}} for name, table in learners.items()}
    return Contest({name: fresh("double-integrator", 100_000, 16, table) for name, table in tables.items()})


def _identified(plant: str, kind: str) -> dict[str, Any]:
    pair = (UNTUNED[kind] | {"name": "known"}, UNTUNED[kind] | {"name": "identified", "identify": True})
    return fresh(plant, [10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6], 32, *pair)


def _files(*names: str) -> dict[str, Path]:
    return {name: Path(__file__).parent / "studies" / f"{name}.toml" for name in names}


def experiments(plants: Path | None) -> dict[str, dict[str, Any]]:
    """`plants` is a folder of JSON files with A and B, and `dt` if they say that they are `continuous`."""
    as_printed = OVER_FILTERS["blc, filters"]
    found: dict[str, dict[str, Any]] = {
        "regimes": _files(*RATES),
        "constants": _files("strongly-convex"),
        "schedule": _files("schedule"),
        "noises": {
            f"{name} {cost}": _contest("double-integrator", 32, disturbance=noise, cost={"kind": cost})
            for name, noise in NOISES.items()
            for cost in ("quadratic", "l1")
        },
        "catalogue": {name: _contest(name, 16) for name in PLANTS},
        "square-root": _files("square-root"),
        "as-printed": {f"{name} as printed": fresh(name, 10**6, 16, as_printed) for name in PLANTS},
        "untuned": {key: study for name in PLANTS for key, study in _defaults(name, name, 32).items()},
        "leash": _hard_costs(),
        "gauntlet": {f"gauntlet {p}: {name}": siege for p in BESIEGED for name, siege in _sieges(p).items()},
        "memory": {},
        "sensor": {
            f"{name} sensed": _contest(name, 16, sensor={"C": C, "noise": {"kind": "gaussian", "scale": 0.5}})
            for name, C in SENSORS.items()
        },
        "wrong-model": {key: _wrong_models(key) for key in ERRORS},
        "identify": {
            f"identify {p}: {kind}": _identified(p, kind) for p, kinds in IDENTIFIED.items() for kind in kinds
        },
    }
    if plants is not None:
        files = sorted(plants.glob("*.json"))
        found["unseen"] = {key: study for file in files for key, study in _defaults(file.stem, file, 8).items()}
    return found
