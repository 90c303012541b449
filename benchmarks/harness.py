"""Each contestant runs in a process of its own, so that its time and peak memory are its alone.

A suite is a module whose `cases(quick)` returns `Case`s. A case's function takes a `Stopwatch`, sets up its
problem, does the work to be timed inside `with watch:`, and returns its accuracy as a dict of numbers.
"""

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib.util import find_spec
from statistics import median


@dataclass(frozen=True)
class Case:
    problem: str
    """Contestants with the same text solve the same problem."""
    contestant: str
    function: Callable
    """At the top level of a module; called as `function(watch, **arguments)`."""
    arguments: dict = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    """Modules without which the case is skipped."""
    curve: tuple[str, float] | None = None
    """For the scaling figure: what is varied, and its value here."""


class Skip(Exception):
    """Raised by a case that cannot run here, with the reason."""


class Stopwatch:
    """The wall and CPU time of each `with` block, child processes included. The median is reported."""

    def __init__(self):
        self.laps = []

    def __enter__(self):
        self._start = time.perf_counter(), _cpu()

    def __exit__(self, *_):
        self.laps.append((time.perf_counter() - self._start[0], _cpu() - self._start[1]))

    def repeat(self, work, seconds=15, most=5):
        """Time `work()` until it has had so many seconds or runs, and return its last result."""
        while len(self.laps) < most and sum(wall for wall, _ in self.laps) < seconds:
            with self:
                found = work()
        return found


def hide_cholmod():
    """Make this process like a default install."""
    sys.modules["sksparse"] = None


def measure(case):
    """The case's row of results."""
    row = {"problem": case.problem, "contestant": case.contestant, "curve": case.curve}
    if missing := [name for name in case.needs if find_spec(name) is None]:
        return row | {"skipped": f"{', '.join(missing)} is not installed"}
    try:
        return row | in_own_process(_run, case)
    except Skip as reason:
        return row | {"skipped": str(reason)}


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _run(case):
    from spde_hydro.errors import DataWarning

    warnings.simplefilter("ignore", DataWarning)
    watch = Stopwatch()
    accuracy = case.function(watch, **case.arguments)
    walls, cpus = zip(*watch.laps, strict=True)
    return {
        "wall_s": median(walls),
        "walls_s": walls,
        "cpu_s": median(cpus),
        "peak_mb": peak_bytes() / 1e6,
        "accuracy": {name: float(value) for name, value in (accuracy or {}).items()},
    }


def peak_bytes():
    """In bytes. Windows tells only this process's own."""
    try:
        import resource
    except ImportError:
        import psutil

        memory = psutil.Process().memory_info()
        return getattr(memory, "peak_wset", memory.rss)
    usages = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(usage.ru_maxrss for usage in usages) * (1 if sys.platform == "darwin" else 1024)


def _cpu():
    own = os.times()
    return time.process_time() + own.children_user + own.children_system
