"""How long read_trace takes on long tables, as a multiple of pandas.read_csv with its defaults.

python experiments/benchmark/read_trace.py [--rows N] [--turns N] [--clock process]
"""

import argparse
import csv
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jbandit.files import read_trace
from jbandit.files.reading import Reading


def tables(rows: int) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each table's name, its contents, and how it is written."""
    numbers = pd.DataFrame(np.random.default_rng(0).normal(10, 5, (rows, 4)), columns=list("abcd"))
    minutes = pd.date_range("2020-01-01", periods=rows, freq="min")

    def beside(name: str, column: Any) -> pd.DataFrame:
        return pd.concat([pd.DataFrame({name: column}), numbers.round(3)], axis=1)

    yield "3 decimals", numbers.round(3), {}
    yield "17 digits", numbers, {}
    yield "one column", numbers[["a"]].round(3), {}
    yield "spaces", numbers.round(3), {"sep": " "}
    yield "elapsed seconds", beside("time", np.arange(rows) / 10), {}
    yield "ISO stamps", beside("time", minutes), {}
    yield "quoted stamps", beside("time", minutes.astype(str)), {"quoting": csv.QUOTE_NONNUMERIC}
    yield "time zones", beside("time", minutes.tz_localize("UTC").tz_convert("Europe/Berlin")), {}
    yield "month first", beside("time", minutes.strftime("%m/%d/%Y %I:%M %p")), {}
    yield "day first, 1,5", beside("time", minutes.strftime("%d.%m.%Y %H:%M")), {"sep": ";", "decimal": ","}


def seconds(clock: Callable[[], float], call: Callable[[], object]) -> float:
    start = clock()
    call()
    return clock() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--clock", choices=["wall", "process"], default="wall")
    arguments = parser.parse_args()
    clock = time.perf_counter if arguments.clock == "wall" else time.process_time
    print(f"pandas {pd.__version__}, {arguments.rows} rows, median of {arguments.turns} turns")
    print(f"{'table':<18}{'read_csv':>10}{'read_trace':>12}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        for name, frame, form in tables(arguments.rows):
            frame.to_csv(path, index=False, **form)
            columns, reading = [column for column in frame if column != "time"], Reading(name)
            assert np.array_equal(read_trace(path, columns, reading=reading), frame[columns]) and not reading.warnings
            calls = partial(pd.read_csv, path, **form), partial(read_trace, path, columns)
            turns = [[seconds(clock, call) for call in calls] for _ in range(arguments.turns)]
            theirs, ours = np.median(turns, axis=0)
            print(f"{name:<18}{theirs:>9.3f}s{ours:>11.3f}s{statistics.median(b / a for a, b in turns):>8.2f}")


if __name__ == "__main__":
    main()
