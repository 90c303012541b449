"""The default method on simulated continents, and its tiles against the exact solver."""

import tempfile
from itertools import product
from pathlib import Path

from benchmarks.commands import command
from benchmarks.data import region, written
from benchmarks.harness import Case


def continent(watch, gauges, units, years):
    import numpy as np
    import pandas as pd

    import spde_hydro as sh

    made = sh.simulate_rivers(gauges, units, years, seed=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = written(made, folder)
        with watch:
            command("map", *arguments, "--out", folder)
        found, truth = pd.read_csv(folder / "annual.csv"), made.truth["runoff_mm"]
    return {
        "rmse": np.sqrt(np.mean((found["mean"] - truth) ** 2)),
        "coverage": truth.between(found["lower"], found["upper"]).mean(),
    }


def solver(watch, source, name, compare=False):
    """With `compare`: 99th percentiles of the differences from the exact solver, each with its own fit."""
    import numpy as np

    import spde_hydro as sh

    gauges, units = region(source)
    with watch:
        found = sh.Adaptive(solver=name).fit(gauges).predict(units)
    if not compare:
        return {}
    exact = sh.Adaptive(solver="observation").fit(gauges).predict(units)
    return {
        "mean_error_sds": np.quantile(abs(found["mean"] - exact["mean"]) / exact["sd"], 0.99),
        "sd_error": np.quantile(abs(found["sd"] / exact["sd"] - 1), 0.99),
    }


def cases(quick):
    for gauges in (20,) if quick else (500, 5_000):
        size = {"gauges": gauges, "units": 20 * gauges, "years": 3 if quick else 30}
        problem = "{gauges:,} gauges, {units:,} units, {years} years".format(**size)
        yield Case(problem, "map", continent, size, curve=("Gauges, mapped", gauges))
    for gauges, name in () if quick else (*product((500, 1_000), ("observation", "tiled")), (1_500, "tiled")):
        arguments = {"source": (gauges, 20 * gauges, 6), "name": name, "compare": gauges == 1_500}
        yield Case(
            f"Solvers: {gauges:,} gauges, 6 years",
            name,
            solver,
            arguments,
            curve=("Gauges, by solver", gauges),
        )
