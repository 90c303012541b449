"""Limits on work: the sizes that are refused, and the memory and cores that this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spde_hydro.errors import InputError

LIMITS = {
    "gauges": 100_000,
    "gauges in one dense system": 6_000,
    "years": 2_000,
    "polygons": 5_000_000,
    "vertices": 200_000_000,
    "mesh nodes": 2_000_000,
    "grid cells": 4_000_000,
    "raster cells": 400_000_000,
    "series values": 400_000_000,
    "jointly drawn targets": 10_000,
    "candidates": 50_000,
}

_PROCESS_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def check_limit(what: str, count: float, advice: str) -> None:
    """Refuse `count` of `what`, a key of `LIMITS`, when it is too many."""
    if not count <= LIMITS[what]:
        raise InputError(f"about {count:,.0f} {what} is over the limit of {LIMITS[what]:,}: {advice}")


def free_memory() -> float:
    """The bytes that are free on the machine, or fewer under a container's or a cluster job's limit."""
    import psutil

    free = psutil.virtual_memory().available
    used = psutil.Process().memory_info().rss
    for folder in _cgroup_folders("memory"):
        limit = _memory_limit(folder)
        if limit is not None:
            free = min(free, limit - used)
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            free = min(free, address_space - psutil.Process().memory_info().vms)
    return free


def check_memory(what: str, needed: float, advice: str) -> None:
    """Refuse work on `what` that needs more bytes than are free."""
    free = free_memory()
    if needed > free:
        raise InputError(
            f"{what} need about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free: {advice}"
        )


@contextmanager
def refusing_what_does_not_fit() -> Iterator[None]:
    """Turn a `MemoryError` into an `InputError`, for work whose need cannot be told beforehand."""
    try:
        yield
    except MemoryError:
        raise InputError(
            "the work does not fit in memory: narrow --years, split the region, or give it more memory"
        ) from None


def usable_cores() -> int:
    """How many cores this process may use.

    They are those that it may run on, or fewer under a container's or a cluster job's CPU quota. A fractional
    quota is rounded down, but to no less than one core.
    """
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    for folder in _cgroup_folders("cpu"):
        quota = _cpu_quota(folder)
        if quota is not None:
            cores = min(cores, math.floor(quota))
    return max(cores, 1)


def _cgroup_folders(controller: str) -> list[Path]:
    """The folders of this process's Linux control group (cgroup) and of its parent groups.

    Each may set a limit for the `controller`, which is "cpu" or "memory". Some of the folders may not exist:
    a container often has its own group mounted at the root, while /proc gives the host's path for it.
    """
    try:
        memberships = _PROCESS_CGROUPS.read_text().splitlines()
    except OSError:
        return []
    folders = []
    for membership in memberships:
        _, controllers, group_name = membership.split(":", 2)
        if controllers == "":  # version 2 has one tree for all controllers
            tree = _CGROUP_ROOT
        elif controller in controllers.split(","):
            tree = _CGROUP_ROOT / controller
        else:
            continue
        group = Path(group_name.lstrip("/"))
        folders.append(tree / group)
        folders.extend(tree / parent for parent in group.parents)
    return folders


def _memory_limit(folder: Path) -> int | None:
    """A control group's memory limit in bytes, from the file of cgroup v2 or v1; None if it sets none."""
    words = _words(folder / "memory.max")
    if not words:
        words = _words(folder / "memory.limit_in_bytes")
    match words:
        case [limit] if limit.isdecimal():
            return int(limit)
    return None


def _cpu_quota(folder: Path) -> float | None:
    """A control group's CPU quota in cores, or None if it sets none.

    The quota is the CPU time allowed in each period, over the period's length. Without a limit, cgroup v2
    gives the time as `max` and v1 as -1, and neither of those is a string of digits.
    """
    words = _words(folder / "cpu.max")
    if not words:
        words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
    match words:
        case [quota, period] if quota.isdecimal() and period.isdecimal() and int(period) > 0:
            return int(quota) / int(period)
    return None


def _words(path: Path) -> list[str]:
    """The words of a file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []
