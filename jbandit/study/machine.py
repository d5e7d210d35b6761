"""What this process has to compute with. Only the command line and our own workers change JAX's settings."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import jax
import platformdirs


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


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one or it cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = platformdirs.user_cache_path("jbandit") / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
