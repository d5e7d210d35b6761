"""The result file: saving, opening and merging."""

import contextlib
import json
import os
import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from jbandit import atomic
from jbandit.errors import InputError

FORMAT_VERSION = 1


def save_result(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF-4. Whatever happens, `path` holds either the whole old file or the whole new one."""
    path = Path(path).resolve()
    # HDF5 can crash the process when the disk fills under it, so it writes to memory.
    with _without_the_cluster():
        content = result.to_netcdf(engine="h5netcdf")
    try:
        atomic.replace(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Mend that and run the same command again.") from None


def _without_the_cluster() -> contextlib.AbstractContextManager[Any]:
    """Beside a default Dask client, xarray locks each write through the scheduler, which can fail or be gone."""
    dask = sys.modules.get("dask")
    return contextlib.nullcontext() if dask is None else dask.config.set(scheduler="synchronous")


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result into memory, and check that this release knows its format."""
    if not Path(path).is_file():
        raise InputError(f"There is no result file {path}. `jbandit run` writes one.")
    try:
        # Given a path, HDF5 would lock it, which some network file systems cannot.
        with open(path, "rb") as file:
            result = xr.load_dataset(file, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a netCDF-4 file, or is damaged: {error}") from None
    if "format_version" not in result.attrs or "regret" not in result:
        raise InputError(f"{path} is a netCDF file, but not a jbandit result.")
    if result.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} has format {result.attrs['format_version']}, from a newer jbandit. Please upgrade.")
    return result


def merge_results(results: Iterable[xr.Dataset]) -> xr.Dataset:
    """Join results of one study on disjoint seeds."""
    first, *others = results = list(results)
    for other in others:
        _require_same_study(first, other)
    seeds, counts = np.unique(np.concatenate([result["seed"] for result in results]), return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"Seed {seeds[counts.argmax()]} is in more than one result. Run them with different first_seed."
        )
    merged = xr.concat(results, "seed", data_vars="minimal", coords="minimal", compat="override", join="exact")
    study = tomllib.loads(first.attrs["study"]) | {"seeds": len(seeds), "first_seed": int(seeds[0])}
    notes = dict.fromkeys(note for result in results for note in json.loads(result.attrs["notes"]))
    machines = {key: "; ".join(dict.fromkeys(r.attrs[key] for r in results)) for key in ("versions", "backend")}
    return merged.sortby("seed").assign_attrs(machines, study=tomli_w.dumps(study), notes=json.dumps(list(notes)))


def _require_same_study(first: xr.Dataset, other: xr.Dataset) -> None:
    a, b = (
        tomllib.loads(result.attrs["study"]) | {key: result.attrs[key] for key in ("random_numbers", "python_objects")}
        for result in (first, other)
    )
    for key in (key for key in a | b if key not in ("title", "seeds", "first_seed") and a.get(key) != b.get(key)):
        hint = " To share tuned constants, run the first result again: jbandit run FIRST.nc --first-seed N --out ..."
        raise InputError(f"The results come from different studies: {key} differs.{hint if key == 'resolved' else ''}")
