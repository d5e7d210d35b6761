"""What this process has to compute with."""

import os
import platform
from typing import NamedTuple

import jax
import psutil

from jbandit.execution import cgroups


class Machine(NamedTuple):
    platform: str  # "cpu", "gpu" or "tpu"
    devices: int
    slots: int  # how many tiles are played at once
    memory: int | None  # bytes on one device, if it says


def this_machine() -> Machine:
    """One CPU device runs the programs of several threads side by side, so a CPU has a slot for each core."""
    devices = jax.local_devices()
    kind = devices[0].platform
    slots = max(len(devices), cores()) if kind == "cpu" else len(devices)
    return Machine(kind, len(devices), slots, (devices[0].memory_stats() or {}).get("bytes_limit"))


def cores() -> int:
    """The cores that this process may use, under `taskset`, Slurm or a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, cgroups.cores()))


def free_memory() -> int:
    """What the machine has free, or what a container or batch job has left if that is less."""
    return int(min(psutil.virtual_memory().available, cgroups.free_memory()))


def hardware() -> str:
    return f"{jax.default_backend()} ({jax.local_devices()[0].device_kind}, {platform.machine()})"
