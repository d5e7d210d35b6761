"""The statistics of a result, as a dataset that tables and scripts read."""

from typing import Any

import numpy as np
import xarray as xr

from jbandit.regret.statistics import LEVEL, Estimate, fitted_exponent, gap_left, mean_interval, paired_difference
from jbandit.report.result import AXES, checked, final_regret, names, negligible

# K0's regret, as a share of its cost, below which it is rounding error and leaves no gap to close.
_ROUNDING = {"float32": 1e-5, "float64": 1e-12}


def summary(ds: xr.Dataset) -> xr.Dataset:
    """The numbers behind the tables, unrounded.

    `regret` and `gap_left` (controller, horizon), `exponent` (controller) and `difference` (controller, other,
    horizon) each come with `_low` and `_high`, the ends of a 95% interval. `difference` is controller minus other.
    `median` and the count `diverged` are over all seeds. What cannot be estimated is NaN.
    """
    ds = checked(ds)
    regret = final_regret(ds)
    cell = AXES[:2]
    rows = [paired_difference(own, regret) for own in regret]
    with np.errstate(all="ignore"):
        median = np.median(regret, axis=-1)
    # The slope of rounding error would look like a rate.
    fitted = np.where(negligible(ds)[..., None], np.nan, regret)
    variables = {
        **_with_interval("regret", cell, mean_interval(regret)),
        "median": (cell, median),
        "diverged": (cell, np.count_nonzero(ds["diverged"].transpose(*AXES).values, axis=-1)),
        **_with_interval("gap_left", cell, gap_left(regret, _gap(ds))),
        **_with_interval("exponent", ("controller",), fitted_exponent(ds["horizon"].values, fitted)),
        **_with_interval("difference", ("controller", "other", "horizon"), Estimate(*np.stack(rows, axis=1))),
    }
    coords = {"controller": names(ds), "other": names(ds), "horizon": ds["horizon"].values}
    return xr.Dataset(variables, coords, {"seeds": ds.sizes["seed"], "level": LEVEL})


def estimate(stats: xr.Dataset, name: str, *index: int) -> Estimate:
    """One entry of a summary with its interval."""
    return Estimate(*(stats[name + end].values[index] for end in ("", "_low", "_high")))


def _with_interval(name: str, dims: tuple[str, ...], found: Estimate) -> dict[str, Any]:
    return {name: (dims, found.value), f"{name}_low": (dims, found.low), f"{name}_high": (dims, found.high)}


def _gap(ds: xr.Dataset) -> np.ndarray:
    """The regret [horizon, seed] of playing K0, or NaN where it is unknown or is only rounding error."""
    if "K0_cost" not in ds:
        return np.full((ds.sizes["horizon"], ds.sizes["seed"]), np.nan)
    cost, comparator = (ds[name].transpose(*AXES[1:]).values for name in ("K0_cost", "comparator_cost"))
    rounding = _ROUNDING[ds.attrs.get("dtype", "float32")]
    with np.errstate(all="ignore"):
        gap = cost - comparator
        return np.where(gap.mean(-1, keepdims=True) > rounding * np.abs(cost).mean(-1, keepdims=True), gap, np.nan)
