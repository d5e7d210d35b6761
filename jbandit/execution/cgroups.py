"""Limits from Linux's control groups, of either version. Slurm and systemd set them on a nested group."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> float:
    """The tightest quota, or infinity."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                quota, period = map(int, " ".join((group / file).read_text() for file in files).split())
                quotas += [math.ceil(quota / period)] if quota > 0 else []
    return min(quotas)


def free_memory() -> float:
    """The least room under any limit, or infinity. Cached files count as room, since the kernel drops them."""
    rooms = [math.inf]
    for group in _groups("memory"):
        for limit, usage, prefix in (("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_")):
            with contextlib.suppress(OSError, ValueError):
                rooms.append(int((group / f"memory.{limit}").read_text()))
                words = (group / "memory.stat").read_text().split()
                counts = dict(zip(words[::2], map(int, words[1::2]), strict=True))
                cached = sum(counts.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                rooms.append(max(rooms[-1] - int((group / f"memory.{usage}").read_text()) + cached, 0))
    return min(rooms)


def _groups(controller: str) -> Iterator[Path]:
    """This process's group and all above it. In a container the inner folders may not exist."""
    try:
        lines = MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        lines = ["0::/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            inner = Path(path.lstrip("/"))
            yield from (MOUNT / (controllers and controller) / folder for folder in (inner, *inner.parents))
