"""The number of cores that this process may keep busy."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def cores() -> int:
    """Count the cores that the process may run on, up to its container's quota of CPU time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.ceil(min(allowed, quota())), 1)


@cache
def quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """Give the tightest quota, in cores, of the process's control group and those above it; infinity if none."""
    folders = [root, root / "cpu"]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders += [root / ("cpu" if controllers else "") / part for part in (own, *own.parents)]
    return min(map(_quota_of, folders))


def _quota_of(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Versions 2 and 1.
        with suppress(OSError, ValueError):  # No limit is written "max" or -1.
            share, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if share > 0 and period > 0:
                return share / period
    return math.inf
