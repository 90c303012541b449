"""Sizes past which work is refused before anything is allocated."""

from contextlib import suppress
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


def check_limit(what: str, count: float, advice: str) -> None:
    """Refuse `count` of `what`, a key of `LIMITS`, when it is too many."""
    if not count <= LIMITS[what]:
        raise InputError(f"about {count:,.0f} {what} is over the limit of {LIMITS[what]:,}: {advice}")


def free_memory() -> float:
    """In bytes: of the machine, or less under a container's or a cluster job's limit."""
    import psutil

    found, root = [psutil.virtual_memory().available], Path("/sys/fs/cgroup")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            for group in (own, *own.parents):
                for limit in (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        found.append(int(limit.read_text()) - psutil.Process().memory_info().rss)
    return min(found)


def check_memory(what: str, needed: float, advice: str) -> None:
    if needed > (free := free_memory()):
        raise InputError(
            f"{what} need about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free: {advice}"
        )
