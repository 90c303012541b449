"""Whole commands, from the start of Python to the last file."""

import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks.data import real
from benchmarks.harness import Case

ROOT = Path(__file__).resolve().parents[1]


def command(*arguments, **environment):
    """Run `spde-hydro` from the package that this process would import, and return what it prints."""
    source = Path(find_spec("spde_hydro").origin).parents[1]
    started = [sys.executable, "-m", "spde_hydro", *map(str, arguments)]
    done = subprocess.run(started, capture_output=True, text=True, env=os.environ | environment, cwd=source)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def timed(watch, arguments, folder, rounds):
    """Time a command so many times, with the kernels compiled. Its results are left in `folder/out`."""
    command("demo", "--out", folder / "demo")
    for _ in range(rounds):
        with watch:
            command(*arguments, "--out", folder / "out")


def help_text(watch):
    command("--help")
    watch.repeat(lambda: command("--help"))


def compilation(watch):
    """The demo with an empty cache of kernels, and how much of that is compilation."""
    with tempfile.TemporaryDirectory() as folder:
        with watch:
            command("demo", "--out", folder, NUMBA_CACHE_DIR=folder)
        start = time.perf_counter()
        command("demo", "--out", folder, NUMBA_CACHE_DIR=folder)
        return {"compile_s": watch.laps[0][0] - (time.perf_counter() - start)}


def on_real_data(watch, region, words, rounds):
    folder = real(region)
    name, *options = [folder / word if word.endswith((".csv", ".gpkg")) else word for word in words.split()]
    with tempfile.TemporaryDirectory() as out:
        timed(watch, [name, folder / "catchments.gpkg", folder / "runoff.csv", *options], Path(out), rounds)


def cases(quick):
    yield Case("Starting", "--help", help_text)
    if quick:
        return
    yield Case("Starting", "demo, first run", compilation)
    validate = "validate --years 2006:2015 --folds folds.csv"
    for problem, contestant, region, words, rounds in (
        ("Australian folds", "validate --no-refit", "australia", f"{validate} --no-refit", 5),
        ("Australian folds", "validate", "australia", validate, 5),
        ("Swiss unit map, 40 years", "map", "switzerland", "map --targets units.gpkg", 5),
        (
            "Swiss unit map, 40 years",
            "map --method areal",
            "switzerland",
            "map --targets units.gpkg --method areal",
            3,
        ),
        ("All of Australia", "map", "australia", "map", 3),
    ):
        yield Case(problem, contestant, on_real_data, {"region": region, "words": words, "rounds": rounds})
