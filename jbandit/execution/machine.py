"""What this process has to compute with."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import jax


class Machine(NamedTuple):
    platform: str  # "cpu", "gpu" or "tpu"
    devices: int
    slots: int  # how many tiles are played at once
    memory: int | None  # bytes on one device, if it says


def this_machine() -> Machine:
    """One CPU device runs the programs of several threads side by side, so a CPU has a slot for each core."""
    devices = jax.local_devices()
    platform = devices[0].platform
    slots = max(len(devices), cores()) if platform == "cpu" else len(devices)
    return Machine(platform, len(devices), slots, (devices[0].memory_stats() or {}).get("bytes_limit"))


def cores() -> int:
    """The cores that this process may use, under `taskset`, Slurm or a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(allowed, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return allowed
