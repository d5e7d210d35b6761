"""For each experiment, a function that draws its figure and gives its table."""

import itertools
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import memory_growth
import numpy as np
import scipy.stats
import xarray as xr
from designs import BESIEGED, ERRORS, OVER_FILTERS, OVER_LAGS, RATES
from matplotlib.figure import Figure

from jbandit import report

RESULTS, DOCS = Path(__file__).parent / "results", Path(__file__).parent.parent / "docs"
UNTUNED = ["blc, T = 10^5", "blc, T = 10^6", "gpc, T = 10^5", "fitted-cost, T = 10^5"]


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
        learners = [c for c in result["controller"].to_numpy().tolist() if c in ("lags", "filters")]
        report.plot_rate(result.sel(controller=learners), rate=RATES[name], ax=ax).set_title(name)
        for basis in learners:
            stats = last(result).sel(controller=basis)
            cells = interval(stats, "exponent"), interval(stats, "regret", ",.0f"), interval(stats, "gap_left")
            rows.append([name, basis, f"{RATES[name]:.3f}", *cells])
    figure.savefig(DOCS / "figures" / "regimes.png", dpi=150)
    return markdown(["Regime", "Basis", "Theorem's exponent", "Fitted exponent", "Regret at 10^6", "Gap left"], rows)


def constants(results: dict[str, xr.Dataset]) -> str:
    result = results["strongly-convex"].drop_sel(controller="filters")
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


def _defaults(results: dict[str, xr.Dataset]) -> Iterator[tuple[str, list[xr.Dataset]]]:
    """For each plant, the results of the `UNTUNED` columns."""
    for plant in (name.removesuffix(" blc") for name in results if name.endswith(" blc")):
        runs = [("blc", "blc", T) for T in (10**5, 10**6)] + [
            ("others", name, 10**5) for name in ("gpc", "fitted-cost")
        ]
        yield plant, [results[f"{plant} {part}"].sel(controller=[name], horizon=[T]) for part, name, T in runs]


def untuned(results: dict[str, xr.Dataset]) -> str:
    rows = [[plant, *(interval(last(run), "gap_left") for run in runs)] for plant, runs in _defaults(results)]
    return markdown(["Gap left", *UNTUNED], rows)


def unseen(results: dict[str, xr.Dataset]) -> str:
    """On some of these K0 is already the best gain, so there is no gap to divide by."""

    def share(run: xr.Dataset, name: str) -> str:
        paid, K0 = run[name].to_numpy().ravel(), run["K0_cost"].to_numpy().ravel()
        ratio = paid.sum() / K0.sum()
        margin = scipy.stats.t.ppf(0.975, len(paid) - 1) * scipy.stats.sem(paid - ratio * K0) / K0.mean()
        return f"{ratio:.3f} ± {margin:.3f}"

    rows = []
    for plant, runs in _defaults(results):
        sizes = f"{runs[0].sizes['state']} x {runs[0].sizes['input']}"
        sizes += ", float64" * (runs[0].attrs["dtype"] == "float64")
        rows.append([plant, sizes, share(runs[0], "comparator_cost"), *(share(run, "cost") for run in runs)])
    return markdown(["Cost ÷ K0's", "d x k", "The best gain", *UNTUNED], rows)


def as_printed(results: dict[str, xr.Dataset]) -> str:
    cells = {name: interval(last(result).sel(controller="blc"), "gap_left") for name, result in results.items()}
    return markdown(["Plant", "Gap left"], [[name.removesuffix(" as printed"), cell] for name, cell in cells.items()])


def gauntlet(results: dict[str, dict[str, Any]]) -> str:
    rows = []
    for name in dict.fromkeys(key.partition(": ")[2] for key in results):
        found = [results[f"gauntlet {plant}: {name}"] for plant in BESIEGED]
        worst = max(found, key=lambda one: one["ratio"])
        rows.append([name, *(f"{one['ratio']:.3g}" for one in found), worst["attack"]])
    return markdown(["Cost ÷ K0's", *BESIEGED, "The attack behind the largest"], rows)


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


def _by_basis(results: dict[str, xr.Dataset], name: str, title: str, style: str) -> str:
    stats = {row: last(result) for row, result in results.items()}

    def table(basis: str, learners: Iterable[str]) -> str:
        def cell(row: xr.Dataset, learner: str) -> str:
            return interval(row.sel(controller=learner), name, style, row["horizon"].item() if name == "regret" else 1)

        header = [f"{title}, over {basis}", *(learner.removesuffix(", filters") for learner in learners)]
        return markdown(header, [[row, *(cell(stats[row], learner) for learner in learners)] for row in stats])

    return table("lags", [*OVER_LAGS, *["K0"] * (name == "regret")]) + "\n\n" + table("filters", OVER_FILTERS)


def noises(results: dict[str, xr.Dataset]) -> str:
    rows = []
    for name, result in results.items():
        stats = last(result)
        order = stats["controller"].sortby(stats["regret"]).to_numpy().tolist()
        clear = [stats["difference_low"].sel(controller=b, other=a).item() > 0 for a, b in itertools.pairwise(order)]
        steps = (f" {'<' if is_clear else '≈'} {worse}" for is_clear, worse in zip(clear, order[1:], strict=True))
        rows.append([name, (order[0] + "".join(steps)).replace(", filters", "†")])
    ranking = markdown(["Ranked by regret", "Best first"], rows)
    return _by_basis(results, "regret", "Regret per round", ".2f") + "\n\n" + ranking


def catalogue(results: dict[str, xr.Dataset]) -> str:
    return _by_basis(results, "gap_left", "Gap left", ".3f")


def sensor(results: dict[str, xr.Dataset]) -> str:
    return catalogue({name.removesuffix(" sensed"): result for name, result in results.items()})


def wrong_model(results: dict[str, xr.Dataset]) -> str:
    figure, parts = Figure(figsize=(10, 3.5), layout="constrained"), []
    for ax, (key, result) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        rows, stats = [], last(result)
        for name in dict.fromkeys(filter(None, result["sweep"].to_numpy().tolist())):
            own = stats.isel(controller=(result["sweep"] == name).to_numpy())
            runs = [own.isel(controller=i) for i in range(own.sizes["controller"])]
            rows.append([name, *map(_gap_or_losses, runs)])
            ax.plot(ERRORS[key], own["gap_left"].where(own["diverged"] == 0), marker="o", label=name)
        ax.set(xlabel=key, xscale="log" if key == "scale_B" else "linear", yscale="log", ylim=(1e-3, 3))
        ax.set_xticks(ERRORS[key], map(str, ERRORS[key]))
        ax.minorticks_off()
        parts.append(markdown([f"Gap left, at {key} =", *map(str, ERRORS[key])], rows))
    figure.axes[0].set_ylabel("Gap left")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(DOCS / "figures" / "wrong-model.png", dpi=150)
    return "\n\n".join(parts)


def _gap_or_losses(stats: xr.Dataset) -> str:
    if count := stats["diverged"].item():
        return f"{count} diverged"
    return f"{stats['gap_left'].item():.3f} ± {(stats['gap_left_high'] - stats['gap_left_low']).item() / 2:.3f}"


def identify(results: dict[str, xr.Dataset]) -> str:
    rows = []
    for name, result in results.items():
        stats, fits = report.summary(result).sel(horizon=10**5), result.sel(controller="identified")
        pair = [stats.sel(controller=each) for each in ("known", "identified")]
        errors = ", ".join(f"{fits[key].sel(horizon=10**5).mean().item():.2g}" for key in ("A_error", "B_error"))
        cells = *(interval(each, "gap_left") for each in pair), *(interval(each, "exponent", ".2f") for each in pair)
        losses = (", ".join(map(str, fits[key].sum("seed").to_numpy())) for key in ("fell_back", "diverged"))
        rows.append([name.removeprefix("identify "), *cells, errors, *losses])
    first = results["identify double-integrator: fitted-cost"]
    report.save_figure(first, DOCS / "figures" / "identify.png", "regret")
    header = ["Gap left at 10^5: known", "identified", "Exponent: known", "identified", "Error in A, B at 10^5"]
    return markdown(["", *header, "Fell back, at each T", "Diverged"], rows)


def memory(results: dict[str, xr.Dataset]) -> str:
    memory_growth.main(RESULTS)
    shutil.copy(RESULTS / "memory-growth.png", DOCS / "figures")
    return (RESULTS / "memory-growth.md").read_text("utf-8").strip()
