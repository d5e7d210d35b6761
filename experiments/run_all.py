"""Run the experiments, and rewrite their figures in docs/figures and their tables in docs/experiments.md.

    python experiments/run_all.py [--keep] [EXPERIMENT ...]

With --keep, results already in experiments/results are used as they are.
"""

import argparse
import itertools
import multiprocessing
import shutil
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import memory_growth
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jbandit
from jbandit import report
from jbandit.execution import machine
from jbandit.execution.cache import use_compilation_cache
from jbandit.problem.catalogue import PLANTS
from jbandit.study import open_result

HERE = Path(__file__).parent
RESULTS, DOCS = HERE / "results", HERE.parent / "docs"
RATES = {"strongly-convex": 1 / 2, "smooth": 2 / 3, "convex": 3 / 4}
UNIT = {"kind": "uniform", "scale": 3**0.5}
NOISES = {
    "gaussian": {"kind": "gaussian"},
    "sinusoid": {"kind": "sinusoid", "amplitude": 1, "period": 50},
    "random-walk": {"kind": "random-walk", "step": 0.1, "limit": 1},
}
KINDS = ("blc", "minibatch", "bpc", "ebpc", "gpc")
OVER_LAGS = {kind: {"kind": kind} for kind in (*KINDS, "fitted-cost")}
OVER_FILTERS = {f"{kind}, filters": {"kind": kind, "basis": "filters"} for kind in KINDS}
UNTUNED = {"kind": "blc", "basis": "filters", "tuning": "manual", "baseline": True, "average": True}
UNTUNED_GPC = {"kind": "gpc", "basis": "filters", "tuning": "manual"}
LEASHED = {"kind": "fitted-cost", "tuning": "manual"}
K0 = {"kind": "linear", "name": "K0"}
FRESH = 2_000_000  # no default was chosen on seeds from here on
# State weights, each held for 100 rounds. The input's weight is 1.
SEQUENCES = {
    "1 and 0, switching every 5,000": [1] * 50 + [0] * 50,
    "1 and 0, switching every 300": [1] * 3 + [0] * 3,
    "0 for 20,000 rounds, then 1": [0] * 200 + [1] * 800,
    "0, but 100 for 100 rounds in every 10,000": [0] * 99 + [100],
}


def fresh(plant: str, horizons: Any, seeds: int, *controllers: dict[str, Any], **keys: Any) -> dict[str, Any]:
    return {
        "horizons": horizons,
        "seeds": seeds,
        "first_seed": FRESH,
        "plant": {"name": plant, "K0": 0.1 if plant == "scalar" else {"Q": 1, "R": 100}},
        "disturbance": UNIT,
        "controller": [*controllers, K0],
    } | keys


def contest(plant: str, seeds: int, **keys: Any) -> dict[str, Any]:
    """A study for each learner, so that a change to one runs only that one again."""
    learners = OVER_LAGS | OVER_FILTERS
    return {name: fresh(plant, 100_000, seeds, table | {"name": name}, **keys) for name, table in learners.items()}


def switching(plant: str, weights: list[int]) -> dict[str, Any]:
    """The weights are padded to one length, so that all sequences share a compilation."""
    trace = {"kind": "trace", "values": np.resize(weights, 1000), "hold": 100, "term": "state"}
    return fresh(plant, 100_000, 4, LEASHED, LEASHED | {"leash": False, "name": "no leash"}, cost={"weights": trace})


def files(*names: str) -> dict[str, Path]:
    return {name: HERE / "studies" / f"{name}.toml" for name in names}


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])


def interval(stats: xr.Dataset, name: str, style: str = ".3f", divisor: float = 1) -> str:
    value, low, high = (stats[name + end].item() / divisor for end in ("", "_low", "_high"))
    if not np.isfinite(value):
        return "diverged" if stats["diverged"].any() else "none"
    return f"{value:{style}} [{low:{style}}, {high:{style}}]"


def last(result: xr.Dataset) -> xr.Dataset:
    return report.summary(result).isel(horizon=-1)


def regimes(results: dict[str, xr.Dataset]) -> str:
    figure, rows = Figure(figsize=(10, 3), layout="constrained"), []
    for ax, (name, result) in zip(figure.subplots(1, 3), results.items(), strict=True):
        report.plot_rate(result.sel(controller=["blc"]), rate=RATES[name], ax=ax).set_title(name)
        stats = last(result).sel(controller="blc")
        cells = interval(stats, "exponent"), interval(stats, "regret", ",.0f"), interval(stats, "gap_left")
        rows.append([name, f"{RATES[name]:.3f}", *cells])
    figure.savefig(DOCS / "figures" / "regimes.png", dpi=150)
    return markdown(["Regime", "Theorem's exponent", "Fitted exponent", "Regret at 10^6", "Gap left"], rows)


def constants(results: dict[str, xr.Dataset]) -> str:
    result = results["strongly-convex"]
    report.save_figure(result, DOCS / "figures" / "constants.png", "regret", bound=True)
    stats, names = report.summary(result), result["controller"].to_numpy().tolist()
    rows = [
        [
            f"{T:,}",
            *(interval(stats.sel(horizon=T, controller=name), "regret", ",.2f", T) for name in names),
            f"{bound / T:.2g}",
        ]
        for T, bound in zip(result["horizon"].to_numpy(), result["bound"].max("controller").to_numpy(), strict=True)
    ]
    return markdown(["Per round, at T =", *names, "Bound"], rows)


def schedule(results: dict[str, xr.Dataset]) -> str:
    return _longest_horizon(results["schedule"], "schedule", "summary")


def untuned(results: dict[str, xr.Dataset]) -> str:
    rows = []
    for plant in PLANTS:
        blc, others = report.summary(results[f"{plant} blc"]).sel(controller="blc"), last(results[f"{plant} others"])
        cells = [blc.isel(horizon=0), blc.isel(horizon=1), *(others.sel(controller=c) for c in ("gpc", "fitted-cost"))]
        rows.append([plant, *(interval(cell, "gap_left") for cell in cells)])
    return markdown(["Gap left", "blc, T = 10^5", "blc, T = 10^6", "gpc, T = 10^5", "fitted-cost, T = 10^5"], rows)


def square_root(results: dict[str, xr.Dataset]) -> str:
    return _longest_horizon(results["square-root"], "square-root", "regret")


def leash(results: dict[str, xr.Dataset]) -> str:
    stats = {name: last(result) for name, result in results.items()}
    rows = [
        [name, *(interval(stats[name].sel(controller=c), "gap_left", ".2g") for c in ("fitted-cost", "no leash"))]
        for name in results
    ]
    return markdown(["Gap left, under the state weight", "With the leash", "Without"], rows)


def _longest_horizon(result: xr.Dataset, name: str, plot: str) -> str:
    report.save_figure(result, DOCS / "figures" / f"{name}.png", plot)
    stats, styles = last(result), {"regret": ".3g", "gap_left": "#.3g", "exponent": ".2f"}
    names = stats["controller"].to_numpy().tolist()
    rows = [[c, *(interval(stats.sel(controller=c), *style) for style in styles.items())] for c in names]
    return markdown(["Controller", f"Regret at T = {stats['horizon'].item():,}", "Gap left", "Exponent"], rows)


def noises(results: dict[str, xr.Dataset]) -> str:
    means, differences = [], []
    for name, result in results.items():
        stats = last(result)
        T, order = stats["horizon"].item(), stats["controller"].sortby(stats["regret"]).to_numpy().tolist()
        means.append([name, *(interval(stats.sel(controller=c), "regret", ".2f", T) for c in (*KINDS, "K0"))])
        steps = [
            f"{worse} +{interval(stats.sel(controller=worse, other=better), 'difference', '.2f', T)}"
            for better, worse in itertools.pairwise(order)
        ]
        differences.append([name, order[0], *steps])
    places = ["Best", *(f"{place}, minus the one before" for place in ("2nd", "3rd", "4th", "5th", "6th", "7th"))]
    return (
        markdown(["Regret per round", *KINDS, "K0"], means)
        + "\n\n"
        + markdown(["Paired, per round", *places], differences)
    )


def catalogue(results: dict[str, xr.Dataset]) -> str:
    stats = {name: last(result) for name, result in results.items()}
    rows = [[name, *(interval(stats[name].sel(controller=c), "gap_left") for c in KINDS)] for name in results]
    return markdown(["Gap left", *KINDS], rows)


def memory(results: dict[str, xr.Dataset]) -> str:
    memory_growth.main(RESULTS)
    shutil.copy(RESULTS / "memory-growth.png", DOCS / "figures")
    return (RESULTS / "memory-growth.md").read_text("utf-8").strip()


EXPERIMENTS: dict[Any, dict[str, Any]] = {
    regimes: files(*RATES),
    constants: files("strongly-convex"),
    schedule: files("schedule"),
    noises: {
        f"{name} {cost}": contest("double-integrator", 32, disturbance=noise, cost={"kind": cost})
        for name, noise in NOISES.items()
        for cost in ("quadratic", "l1")
    },
    catalogue: {name: contest(name, 16) for name in PLANTS},
    square_root: files("square-root"),
    untuned: {f"{name} blc": fresh(name, [10**5, 10**6], 16, UNTUNED) for name in PLANTS}
    | {f"{name} others": fresh(name, 10**5, 4, UNTUNED_GPC, LEASHED) for name in PLANTS},
    leash: {
        f"{plant}: {name}": switching(plant, weights)
        for plant in ("double-integrator", "boeing-747")
        for name, weights in SEQUENCES.items()
    },
    memory: {},
}


def _path(study: str) -> Path:
    return RESULTS / f"{study.replace(':', ',')}.nc"


def parts(name: str, study: Any) -> dict[str, Any]:
    """The studies to run for one entry of `EXPERIMENTS`, which is a study or a contest."""
    is_contest = isinstance(study, dict) and "controller" not in study
    return {f"{name}: {learner}": one for learner, one in study.items()} if is_contest else {name: study}


def joined(names: Iterable[str]) -> xr.Dataset:
    results = [open_result(_path(name)) for name in names]
    results = [result.drop_sel(controller="K0") for result in results[:-1]] + results[-1:]
    return xr.concat(results, "controller", data_vars="minimal", coords="minimal", compat="override", join="exact")


def run(name: str, study: Any) -> None:
    began = time.perf_counter()
    jbandit.run_study(study, _path(name))
    print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    by_name = {experiment.__name__.replace("_", "-"): experiment for experiment in EXPERIMENTS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(by_name)}")
    parser.add_argument("--keep", action="store_true")
    options = parser.parse_args()
    chosen = {name: by_name[name] for name in options.names or by_name}
    entries = [entry for experiment in chosen.values() for entry in EXPERIMENTS[experiment].items()]
    studies = {name: study for entry in entries for name, study in parts(*entry).items()}
    studies = {n: study for n, study in studies.items() if not (options.keep and _path(n).exists())}
    # Compiling and tuning keep only one core busy, so whole studies run side by side.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(machine.cores(), 8), spawn, use_compilation_cache) as pool:
        list(pool.map(run, studies, studies.values()))
    page = DOCS / "experiments.md"
    for name, experiment in chosen.items():
        table = experiment({entry[0]: joined(parts(*entry)) for entry in EXPERIMENTS[experiment].items()})
        before, rest = page.read_text("utf-8").split(start := f"<!-- {name} -->\n")
        page.write_text(f"{before}{start}{table}\n\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


if __name__ == "__main__":
    main()
