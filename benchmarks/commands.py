"""Whole commands, from the start of Python to the last file, in turns with the last release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.data import real
from benchmarks.harness import Case, Skip, Stopwatch

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "b4c00b3"


def command(*arguments, source=ROOT, **environment):
    started = [sys.executable, "-m", "spde_hydro", *map(str, arguments)]
    done = subprocess.run(started, capture_output=True, text=True, env=os.environ | environment, cwd=source)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def released(folder, commit=RELEASE):
    """A release's source, from the history."""
    done = subprocess.run(["git", "archive", commit, "spde_hydro"], capture_output=True, cwd=ROOT)
    if done.returncode:
        raise Skip(f"commit {commit} is not here")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def in_turns(watch, arguments, folder, rounds):
    """With the kernels compiled. The results are left in `folder`, under `now` and `release`."""
    old, runs = Stopwatch(), {"now": ROOT, "release": released(folder / "source")}
    for source in runs.values():
        command("demo", "--out", folder / "demo", source=source)
    for _ in range(rounds):
        for own, (name, source) in zip((watch, old), runs.items(), strict=True):
            with own:
                command(*arguments, "--out", folder / name, source=source)
    ratios = [before[0] / now[0] for before, now in zip(old.laps, watch.laps, strict=True)]
    found = {"release_s": median(wall for wall, _ in old.laps), "times_quicker": median(ratios)}
    return found | ({"least": min(ratios), "most": max(ratios)} if rounds > 1 else {})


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
        return in_turns(
            watch, [name, folder / "catchments.gpkg", folder / "runoff.csv", *options], Path(out), rounds
        )


def cases(quick):
    yield Case("Starting", "--help", help_text)
    if quick:
        return
    yield Case("Starting", "demo, first run", compilation)
    validate = "validate --years 2006:2015 --folds folds.csv"
    for problem, contestant, region, words, rounds in (
        ("Australian folds", "validate --no-refit", "australia", f"{validate} --no-refit", 7),
        ("Australian folds", "validate", "australia", validate, 5),
        ("Swiss unit map, 40 years", "map", "switzerland", "map --targets units.gpkg", 3),
        (
            "Swiss unit map, 40 years",
            "map --method areal",
            "switzerland",
            "map --targets units.gpkg --method areal",
            1,
        ),
        ("All of Australia", "map", "australia", "map", 2),
    ):
        yield Case(problem, contestant, on_real_data, {"region": region, "words": words, "rounds": rounds})
