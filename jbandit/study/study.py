"""A validated study, from a file, a built-in name, a result or a dict."""

import dataclasses
import hashlib
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from jbandit.errors import InputError, suggestion
from jbandit.files import read_text
from jbandit.files.reading import Reading
from jbandit.numerics.arguments import MAX_HORIZON
from jbandit.numerics.streams import REPORTED_SEEDS
from jbandit.problem.matrices import gain_matrix
from jbandit.problem.problem import Problem
from jbandit.study import limits
from jbandit.study.adversaries import Builder
from jbandit.study.builtin import builtin_studies
from jbandit.study.document import from_result, plain
from jbandit.study.entries import Entry, build_comparator, build_entries
from jbandit.study.plants import build_plant
from jbandit.study.result import open_result
from jbandit.study.tables import Count, Index, Table, located, parse, respelled


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


class _StudyTable(Table):
    title: Annotated[str, Field(pattern=r"^[^\x00]*$")] = ""
    horizons: Annotated[
        list[Annotated[Count, Field(le=MAX_HORIZON)]],
        BeforeValidator(_listed),
        Field(min_length=1, max_length=limits.HORIZONS),
    ]
    seeds: Annotated[Count, Field(le=limits.SEEDS)] = 256
    first_seed: Index = 0
    dtype: Literal["float32", "float64"] = "float32"
    record: Literal["checkpoints", "rounds"] = "checkpoints"
    plant: Any
    disturbance: Any = Field(default_factory=dict)
    cost: Any = Field(default_factory=dict)
    controller: Any
    comparator: Any = Field(default_factory=dict)
    resolved: dict[str, Any] = Field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Study:
    """What `load_study` returns. `problem`, `horizons` and `seeds` are public."""

    problem: Problem
    horizons: tuple[int, ...]
    seeds: range
    title: str
    dtype: str
    record: str
    entries: tuple[Entry, ...]
    comparator: dict[str, Any]
    document: dict[str, Any]  # the study again, with no reference to another file
    notes: tuple[str, ...]
    resolved: dict[str, Any]  # constants and comparators that an earlier run found
    readings: tuple[Reading, ...] = ()  # what was taken from each of the user's files

    def digest(self) -> str:
        """Identifies all that constants and comparators depend on."""
        parts = {
            key: self.document[key] for key in ("dtype", "plant", "disturbance", "cost", "controller", "comparator")
        }
        return hashlib.sha256(json.dumps(plain(parts, _hashed), sort_keys=True).encode()).hexdigest()[:32]


def _hashed(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, "<f8").tobytes()).hexdigest()


def load_study(source: str | os.PathLike[str] | Mapping[str, Any] | xr.Dataset, **overrides: Any) -> Study:
    """Load and validate a study.

    Args:
        source: The path of a study file, the name of a built-in study, a result to repeat (its path or its dataset),
            or a dict with the keys of a study file.
        **overrides: Top-level keys to replace, such as `seeds=16`.

    From Python, `plant`, `disturbance` and `cost` may be objects. An item of `controller` may be a `Controller`, or
    a pair of a name and either a `Controller` or a function from the horizon to one.
    """
    raw, folder, title = _read(source)
    raw = respelled(raw, _StudyTable.model_fields, "") | overrides
    limits.require_shallow(raw)
    table = parse(_StudyTable, raw, "")
    horizons = tuple(sorted(table.horizons))
    if len(set(horizons)) < len(horizons):
        raise InputError("horizons lists the same horizon twice.")
    if table.record == "rounds" and len(horizons) > 1:
        raise InputError(f'record = "rounds" needs one horizon, but horizons has {len(horizons)}.')
    limits.require("first_seed + seeds", table.first_seed + table.seeds, REPORTED_SEEDS)
    entries, comparator = build_entries(table.controller), build_comparator(table.comparator)
    notes: list[str] = []
    readings: list[Reading] = []
    problem, written = _build_problem(table, folder, notes, readings)
    notes += [warning for reading in readings for warning in reading.warnings]
    problem.require_rounds(horizons[-1])
    _check_gains(problem, entries, comparator)
    settings = {key: getattr(table, key) for key in ("seeds", "first_seed", "dtype", "record")}
    document = {"title": table.title or title, "horizons": list(horizons), **settings, **written}
    document |= {"controller": table.controller, "comparator": comparator}
    seeds = range(table.first_seed, table.first_seed + table.seeds)
    study = Study(
        problem,
        horizons,
        seeds,
        document["title"],
        table.dtype,
        table.record,
        entries,
        comparator,
        document,
        tuple(notes),
        {},
        tuple(readings),
    )
    if table.resolved.get("digest") == study.digest():
        return dataclasses.replace(study, resolved=table.resolved)
    if table.resolved and not overrides.keys() - {"title", "horizons", "seeds", "first_seed", "record"}:
        raise InputError("resolved holds constants found for another problem or other controllers. Delete that table.")
    return study


def _build_problem(
    table: _StudyTable, folder: Path, notes: list[str], readings: list[Reading]
) -> tuple[Problem, dict[str, Any]]:
    plant, plant_matrix = build_plant(table.plant, folder, notes, readings)
    builder = Builder(folder, plant.states, plant_matrix, readings)
    (disturbance, noise_table), (cost, cost_table) = builder.disturbance(table.disturbance), builder.cost(table.cost)
    with located("disturbance"):
        disturbance.check(plant.states)
    with located("cost"):
        problem = Problem(plant, disturbance, cost)
    matrices = {"A": plant.A, "B": plant.B, "K0": plant.K0}
    return problem, {"plant": matrices, "disturbance": noise_table, "cost": cost_table}


def _check_gains(problem: Problem, entries: tuple[Entry, ...], comparator: dict[str, Any]) -> None:
    """A controller may be unstable, and is then reported as diverged. The comparator may not."""
    plant = problem.plant
    for entry in (entry for entry in entries if "K" in entry.settings):
        with located(f"controller {entry.name!r}"):
            gain_matrix("K", entry.settings["K"], plant.states, plant.inputs)
    if "K" in comparator:
        with located("comparator"):
            plant.require_stabilising("K", gain_matrix("K", comparator["K"], plant.states, plant.inputs))


def _read(source: Any) -> tuple[Mapping[str, Any], Path, str]:
    """The raw study, the folder that its files are relative to, and its default title."""
    if isinstance(source, xr.Dataset):
        return from_result(source), Path(), ""
    if isinstance(source, Mapping):
        return source, Path(), ""
    path, builtins = Path(source), builtin_studies()
    if not path.is_file():
        if str(source) not in builtins:
            nearby = [*builtins, *(str(file) for file in sorted(path.parent.glob("*.toml")))]
            raise InputError(
                f"{source} is neither a study file nor a built-in study. {suggestion(str(source), nearby)}"
            )
        path = builtins[str(source)]
    if path.suffix.lower() == ".nc":
        return from_result(open_result(path)), path.parent, ""
    limits.require(f"The size of {path} in bytes", path.stat().st_size, limits.STUDY_BYTES)
    try:
        return tomllib.loads(read_text(path)), path.parent, path.stem
    except RecursionError:
        raise InputError(f"{path} nests tables and lists more than {limits.NESTING} deep.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. It needs straight quotes, ordinary spaces, decimal points, and "
            "'single quotes' around Windows paths."
        ) from None
