"""From a study's entries to a controller and a comparator for each horizon."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jbandit import theory
from jbandit.controllers import FixedPolicy, Linear
from jbandit.controllers.protocol import Controller
from jbandit.errors import InputError
from jbandit.numerics.settings import study_settings
from jbandit.problem.certificates import certify
from jbandit.regret import best_dap, best_linear
from jbandit.simulation.simulate import require_controller
from jbandit.study import families, tuning
from jbandit.study.entries import Entry
from jbandit.study.study import Study
from jbandit.study.tables import located

# Each record is plain data, by horizon, so that it can be kept beside an unfinished run and written into the result.
Records = dict[str, dict[str, Any]]
Progress = Callable[[str, float], None]


def _covers(study: Study, records: Records | None) -> bool:
    return records is not None and all(str(horizon) in records for horizon in study.horizons)


def comparator_records(study: Study, progress: Progress) -> Records:
    """For each horizon: K or M, how it was found, whether that converged, and a gain's certificate."""
    if _covers(study, study.resolved.get("comparator")):
        return study.resolved["comparator"]
    records = {}
    for done, horizon in enumerate(study.horizons, 1):
        with located("comparator"), study_settings("float64"):
            records[str(horizon)] = _comparator_record(study, horizon)
        progress("Fitting the comparator", done / len(study.horizons))
    return records


def _comparator_record(study: Study, horizon: int) -> dict[str, Any]:
    problem, kind = study.problem, study.comparator["kind"]
    if kind == "none":
        return {"converged": True, "method": "none"}
    if kind == "linear":
        policy: Any = Linear(study.comparator.get("K"))
        record: dict[str, Any] = {"converged": True, "method": "given"}
    else:
        fit = (
            best_dap(problem, horizon, study.comparator["memory"])
            if kind == "best-dap"
            else best_linear(problem, horizon)
        )
        policy, record = fit.controller, {"converged": bool(fit.converged), "method": fit.method}
    if kind == "best-dap":
        return record | {"M": np.asarray(policy.M, np.float64).tolist()}
    gain = np.asarray(policy.gain(problem.plant), np.float64)
    return record | {"K": gain.tolist()} | certificate_of(study, gain)


def certificate_of(study: Study, gain: np.ndarray) -> dict[str, Any]:
    """Nothing, where rounding leaves no certificate that can be verified. Only the theory needs one."""
    try:
        found = certify(study.problem.plant, gain)
    except InputError:
        return {}
    return {"kappa": float(found.kappa), "gamma": float(found.gamma), "diagonal": bool(found.diagonal)}


def comparator_of(record: dict[str, Any]) -> Controller | None:
    return Linear(record["K"]) if "K" in record else FixedPolicy(record["M"]) if "M" in record else None


def theory_options(entry: Entry, comparator: dict[str, Any]) -> dict[str, Any]:
    gain = np.array(comparator["K"]) if "K" in comparator else None
    regime = entry.settings.get("regime", "strongly-convex")
    return {"regime": regime, "constants": entry.constants or None, "comparator_gain": gain}


def controller_records(study: Study, entry: Entry, comparators: Records, progress: Progress) -> Records:
    """For each horizon: the settings, and the theorem's bound or the pilot search's verdict."""
    if entry.tuning == "manual":
        return {str(horizon): {"settings": entry.settings, "notes": _regime_notes(entry)} for horizon in study.horizons}
    if _covers(study, earlier := study.resolved.get("controller", {}).get(entry.name)):
        return earlier
    with located(f"controller {entry.name!r}"):
        if entry.tuning == "theory":
            return {str(T): theory_record(study, entry, T, comparators[str(T)]) for T in study.horizons}
        found = tuning.search(
            study.problem,
            entry.kind,
            entry.settings,
            list(study.horizons),
            dtype=np.dtype(study.dtype),
            budget=entry.budget,
            progress=lambda share: progress(f"Tuning {entry.name}", share),
        )
    pairs = zip(study.horizons, found, strict=True)
    return {str(horizon): {"settings": tuned.settings, "beats_K0": bool(tuned.beats_K0)} for horizon, tuned in pairs}


def _regime_notes(entry: Entry) -> list[str]:
    """With manual constants the regime sets nothing. It is checked against them instead."""
    if "regime" not in entry.settings:
        return []
    regime = entry.settings["regime"]
    unused = "regulariser" if regime == "strongly-convex" else "curvature"
    return [f"It sets {unused}, which the paper's {regime} regime leaves at 0."] * bool(entry.settings[unused])


def theory_record(study: Study, entry: Entry, horizon: int, comparator: dict[str, Any]) -> dict[str, Any]:
    tuned = theory.tune(study.problem, horizon, **theory_options(entry, comparator))
    numbers = {key: float(getattr(tuned, key)) for key in ("step_size", "curvature", "regulariser")}
    settings = (
        families.defaults("blc")
        | entry.settings
        | {"memory": int(tuned.memory), "radii": np.asarray(tuned.radii).tolist()}
    )
    constants = {name: value for name, value in tuned.constants.items() if value is not None}
    record: dict[str, Any] = {"settings": settings | numbers, "constants": constants}
    record["notes"] = list(tuned.notes)
    # The theorem is about Algorithm 1 itself. A variant gets its constants, but not its bound.
    if not (settings["baseline"] or settings["average"] or settings["schedule"] != "random"):
        record["bound"] = float(tuned.bound)
        record |= {} if tuned.low_order is None else {"low_order": float(tuned.low_order)}
    return record


def controller_of(entry: Entry, record: dict[str, Any], horizon: int) -> Controller:
    with located(f"controller {entry.name!r}"):
        if entry.custom is not None:
            controller = entry.custom if isinstance(entry.custom, Controller) else entry.custom(horizon)
            require_controller(controller)
            return controller
        if entry.kind == "linear":
            return Linear(**record["settings"])
        return families.build(entry.kind, record["settings"], horizon)


@dataclasses.dataclass(frozen=True)
class Resolved:
    comparator: Records
    controller: dict[str, Records]  # by name

    def document(self, study: Study) -> dict[str, Any]:
        """The [resolved] table, which lets the result's study run again without any search."""
        tuned = {entry.name: self.controller[entry.name] for entry in study.entries if entry.tuning != "manual"}
        return {"digest": study.digest(), "comparator": self.comparator, "controller": tuned}

    def notes(self) -> list[str]:
        records = [(name, record) for name, by_horizon in self.controller.items() for record in by_horizon.values()]
        return list(dict.fromkeys(f"{name}: {note}" for name, record in records for note in record.get("notes", ())))
