"""Results with known statistics, laid out as a study writes them."""

import json

import numpy as np
import pytest
import xarray as xr

CELL = ("controller", "horizon", "seed")


def synthetic(names=("blc", "K0"), horizons=(1000, 10_000, 100_000), seeds=64, *, rounds=False, sweep=(), notes=()):
    """Controller i has mean regret 30 (i + 1) t^(1/2 + i/30), except that K0 has 5 t. `sweep` sweeps the first ones."""
    rng = np.random.default_rng(1)
    horizons, count = np.array(horizons), len(names)
    t = np.ceil(horizons[:, None] * np.geomspace(1e-3, 1, 24)).astype(int)  # [horizon, checkpoint]
    means = np.array([5.0 * t if name == "K0" else 30 * (i + 1) * t ** (0.5 + i / 30) for i, name in enumerate(names)])
    curve = means[:, :, None] * rng.lognormal(-0.045, 0.3, (count, len(horizons), seeds, 1))
    regret = curve[..., -1].copy()
    comparator = 7.5 * horizons[:, None] + rng.normal(size=(len(horizons), seeds))
    unswept = count - len(sweep)
    ds = xr.Dataset(
        {
            "cost": (CELL, regret + comparator),
            "regret": (CELL, regret),
            "diverged": (CELL, np.zeros(regret.shape, bool)),
            "regret_curve": ((*CELL, "checkpoint"), curve),
            "round": (("horizon", "checkpoint"), t),
            "comparator_cost": (CELL[1:], comparator),
            "comparator_converged": ("horizon", np.ones(len(horizons), bool)),
            "bound": (CELL[:2], np.full(regret.shape[:2], np.nan)),
            "beats_K0": (CELL[:2], np.full(regret.shape[:2], -1, np.int8)),
            "sweep": ("controller", ["swept"] * len(sweep) + [""] * unswept),
            "sweep_key": ("controller", ["step_size"] * len(sweep) + [""] * unswept),
            "sweep_value": ("controller", [*sweep] + [np.nan] * unswept),
        },
        {"controller": list(names), "horizon": horizons, "seed": 100 + np.arange(seeds)},
        {"title": "A study", "comparator": "best-linear", "notes": json.dumps(list(notes)), "dtype": "float32"},
    )
    if "K0" in names:
        ds["K0_cost"] = ds["cost"].sel(controller="K0", drop=True)
    if rounds:
        dims, shape = ("controller", "seed", "t"), (count, seeds, horizons[0])
        ds["x"] = (*dims, "state"), rng.normal(size=(*shape, 2))
        ds["u"] = (*dims, "input"), rng.normal(size=(*shape, 1))
        ds["c"] = (ds["x"] ** 2).sum("state") + (ds["u"] ** 2).sum("input")
        ds["updated"] = dims, rng.random(shape) < 0.06
        ds["t"] = 1 + np.arange(horizons[0])
    return ds


def overflow(ds, controller, seeds):
    """Make the first seeds of a controller diverge in the last checkpoints of the longest horizon."""
    for name in ("cost", "regret"):
        ds[name][controller, -1, :seeds] = np.inf
    ds["regret_curve"][controller, -1, :seeds, -5:] = np.inf
    ds["diverged"][controller, -1, :seeds] = True
    return ds


@pytest.fixture
def result():
    return synthetic


@pytest.fixture
def diverge():
    return overflow
