"""One client against many small Dask workers on this machine, and what each turn costs the client and scheduler.

    python experiments/benchmark/cluster.py [workers ...]

Each worker is a process with one thread, and needs about 500 MB. They share the cores, so the total rate cannot rise.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster
from measure import controller, workload

import jbandit

TILES, LANES, ROUNDS = 64, 256, 200_000


def timed(rounds: int, client: Any) -> tuple[float, float, int]:
    """The seconds on the clock, the seconds of this process's own work, and the turns. Every turn may be saved."""
    load, reports = workload("small"), []
    study = {
        "horizons": rounds,
        "seeds": TILES * LANES,
        "plant": {key: load[key] for key in ("A", "B", "K0")},
        "controller": controller("blc", load),
        "comparator": {"kind": "none"},
    }

    def progress(stage: str, share: float) -> None:
        if stage == "Simulating":
            reports.append((time.perf_counter(), time.process_time()))

    with tempfile.TemporaryDirectory() as folder:
        jbandit.run_study(study, Path(folder, "result.nc"), client=client, progress=progress)
    return reports[-1][0] - reports[0][0], reports[-1][1] - reports[0][1], len(reports) - 1


def main(*counts: int) -> None:
    timed(100, None)
    threads = timed(ROUNDS // 4, None)[0] * 4
    print("| Workers | Time ÷ threads' | Turns | Client and scheduler, ms a turn |\n|---|---|---|---|")
    for count in counts or (2, 8, 32):
        options = {"memory_limit": 0, "dashboard_address": None, "preload": "jbandit.study.cluster"}
        cluster = LocalCluster(count, threads_per_worker=1, **options)
        with cluster, Client(cluster) as client:
            timed(100, client)  # every worker compiles
            seconds, work, turns = timed(ROUNDS, client)
        print(f"| {count} | {seconds / threads:.2f} | {turns} | {1e3 * work / turns:.0f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
