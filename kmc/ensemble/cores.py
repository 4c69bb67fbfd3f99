"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path, PurePosixPath


def _limits(root: Path) -> Iterator[float]:
    """The limits in cores of the process's control groups and their parents, in version 2 or 1."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        # In version 1, the folder need not name its controllers in the order of this list.
        folders = (folder.name for folder in (root / "sys/fs/cgroup").glob("*cpu*"))
        mounts = [name for name in folders if "cpu" in name.split(",")] if controllers else [""]
        # A container sees its own group at the top, whatever the path says.
        levels = (path := PurePosixPath(group.lstrip("/")), *path.parents)
        for mount, level in product(mounts, levels):
            folder = root / "sys/fs/cgroup" / mount / level
            try:
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            except (OSError, ValueError):  # no such group, or the quota "max"
                continue
            if quota > 0:
                yield quota / period


def usable_cores(root: Path = Path("/")) -> int:
    """Batch schedulers limit which cores a job runs on, and containers its share of them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([cores or 1, *_limits(root)]))
