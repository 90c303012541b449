"""Whole commands, from the start of Python to the last file."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.data import real
from benchmarks.harness import Case


def command(*arguments, **environment):
    started = [sys.executable, "-m", "spde_hydro", *map(str, arguments)]
    done = subprocess.run(started, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(done.stderr)


def help_text(watch):
    command("--help")
    with watch:
        command("--help")


def compilation(watch):
    """The demo with an empty cache of kernels, and how much of that is compilation."""
    with tempfile.TemporaryDirectory() as folder:
        with watch:
            command("demo", "--out", folder, NUMBA_CACHE_DIR=folder)
        start = time.perf_counter()
        command("demo", "--out", folder, NUMBA_CACHE_DIR=folder)
        return {"compile_s": watch.wall - (time.perf_counter() - start)}


def on_real_data(watch, name, region, options):
    folder = real(region)
    options = [folder / word if word.endswith((".csv", ".gpkg")) else word for word in options.split()]
    with tempfile.TemporaryDirectory() as out:
        command("demo", "--out", out)
        with watch:
            command(name, folder / "catchments.gpkg", folder / "runoff.csv", *options, "--out", out)


def cases(quick):
    yield Case("Starting", "--help", help_text)
    if quick:
        return
    yield Case("Starting", "demo, first run", compilation)
    folds = "--years 2006:2015 --folds folds.csv"
    for problem, contestant, *arguments in (
        ("Australian folds", "validate --no-refit", "validate", "australia", f"{folds} --no-refit"),
        ("Australian folds", "validate", "validate", "australia", folds),
        ("Swiss unit map, 40 years", "map", "map", "switzerland", "--targets units.gpkg"),
        (
            "Swiss unit map, 40 years",
            "map --method areal",
            "map",
            "switzerland",
            "--targets units.gpkg --method areal",
        ),
        ("All of Australia", "map", "map", "australia", ""),
    ):
        yield Case(
            problem,
            contestant,
            on_real_data,
            dict(zip(("name", "region", "options"), arguments, strict=True)),
        )
