"""The default method on simulated continents: alone, on a cluster, and in tiles."""

import os
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from unittest.mock import patch

from benchmarks.commands import command, timed
from benchmarks.data import region, written
from benchmarks.harness import Case, Stopwatch, in_own_process, peak_bytes


def _simulate(size, folder):
    """Write the files of a simulated continent. Return the arguments of `map`, and each unit's true mean."""
    import spde_hydro as sh

    made = sh.simulate_rivers(*size, seed=1)
    truth = made.truth["runoff_mm"].to_numpy().reshape(size[1], -1).mean(axis=1)
    return ("map", *written(made, folder)), truth


@contextmanager
def _continent(size):
    """It is simulated in another process, whose memory is then free again."""
    with tempfile.TemporaryDirectory() as name:
        arguments, truth = in_own_process(_simulate, size, Path(name))
        yield Path(name), arguments, truth


def _accuracy(out, truth):
    import geopandas as gpd

    mapped = gpd.read_file(out / "runoff.gpkg", layer="runoff", ignore_geometry=True)
    is_covered = (mapped["lower"] < truth) & (truth < mapped["upper"])
    return {"rmse": ((mapped["mean"] - truth) ** 2).mean() ** 0.5, "coverage": is_covered.mean()}


def repeated(watch, size, rounds):
    with _continent(size) as (folder, arguments, truth):
        timed(watch, arguments, folder, rounds)
        return _accuracy(folder / "out", truth)


def _peak_of_command(*arguments):
    command(*arguments)
    return peak_bytes()


def alone(watch, size):
    with _continent(size) as (folder, arguments, truth):
        with watch:
            peak = in_own_process(_peak_of_command, *arguments, "--out", folder / "out")
        sizes = {
            "command_peak_gb": peak / 1e9,
            "report_mb": (folder / "out/report.html").stat().st_size / 1e6,
        }
        return sizes | _accuracy(folder / "out", truth)


def _two_workers():
    """Of one thread each, on loopback. The scheduler runs in this process.

    Dask puts its workers' settings in this process's environment, from which the commands must not get them.
    """
    from distributed import LocalCluster

    with patch.dict(os.environ):
        return LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
        )


def on_cluster(watch, size, rounds):
    """In turns with two threads."""
    threads = Stopwatch()
    with _continent(size) as (folder, arguments, truth), _two_workers() as cluster:
        for _ in range(rounds):
            with watch:
                command(*arguments, "--scheduler", cluster.scheduler_address, "--out", folder / "out")
            with threads:
                command(*arguments, "--jobs", 2, "--out", folder / "threads")
        ratios = [
            on_workers[0] / local[0] for on_workers, local in zip(watch.laps, threads.laps, strict=True)
        ]
        times = {"threads_s": median(wall for wall, _ in threads.laps), "times_as_long": median(ratios)}
        return times | _accuracy(folder / "out", truth)


def client_share(watch, size):
    """The steps of `map`, and the CPU time that each takes of the client and the scheduler together."""
    import psutil

    import spde_hydro as sh
    from spde_hydro.io.catchments import read_targets
    from spde_hydro.models.estimate import Ask
    from spde_hydro.workflows.map_files import write_fit, write_prediction
    from spde_hydro.workflows.provenance import Provenance

    seconds = {}

    @contextmanager
    def step(name):
        start = time.process_time()
        yield
        seconds[f"{name}_cpu_s"] = time.process_time() - start

    def bytes_sent():
        return psutil.net_io_counters(pernic=True)["lo"].bytes_sent

    with _continent(size) as (folder, (_, catchments, records, _, units), _), _two_workers() as cluster:
        sent_before = bytes_sent()
        with watch, sh.workers(scheduler=cluster.scheduler_address):
            with step("reading"):
                gauges = sh.read_gauges(catchments, records)
                targets = read_targets(units, gauges.catchments, None, None)
            with step("fit"):
                fit = sh.Adaptive().fit(gauges)
            with step("prediction"):
                prediction = fit.prediction(targets, Ask([0.95]))
            with step("writing"):
                write_prediction(folder / "out", fit, prediction, None)
                write_fit(folder / "out", fit, prediction, Provenance({}, [], []), seed=0)
        sent = bytes_sent() - sent_before
        on_workers = sum(cluster.get_client().run(time.process_time).values())
    left = seconds["fit_cpu_s"] + seconds["prediction_cpu_s"]
    return seconds | {
        "workers_cpu_s": on_workers,
        "client_share": left / (left + on_workers),
        "sent_gb": sent / 1e9,
    }


def tiles(watch, size):
    """Against the exact solver at the same parameters: the 99th percentile and the worst difference."""
    from dataclasses import replace

    import numpy as np

    import spde_hydro as sh

    gauges, units = region(size)
    with watch:
        fit = sh.Adaptive(solver="tiled").fit(gauges)
        tiled = fit.predict(units)
    exact = replace(fit.model, solver="observation").restore(gauges, fit.state).predict(units)
    errors = {name: abs(tiled[name] / exact[name] - 1) for name in ("sd", "field_sd")}
    errors["mean_in_sds"] = abs(tiled["mean"] - exact["mean"]) / exact["sd"]
    return {f"{name}_{q}": np.percentile(error, q) for name, error in errors.items() for q in (99, 100)}


def _case(contestant, function, size, on_curve=False, **arguments):
    problem = "{:,} gauges, {:,} units, {} years".format(*size)
    curve = ("Gauges, mapped", size[0]) if on_curve else None
    return Case(problem, contestant, function, {"size": size} | arguments, curve=curve)


def cases(quick):
    if quick:
        yield _case("map", alone, (20, 400, 3), on_curve=True)
        return
    yield _case("map", repeated, (500, 10_000, 30), on_curve=True, rounds=3)
    yield _case("map", repeated, (2_000, 40_000, 30), on_curve=True, rounds=3)
    yield _case("on a cluster", on_cluster, (2_000, 40_000, 30), rounds=3)
    yield _case("map", alone, (5_000, 100_000, 30), on_curve=True)
    yield _case("on a cluster", on_cluster, (5_000, 100_000, 30), rounds=1)
    yield _case("the client's share", client_share, (5_000, 100_000, 30))
    yield _case("map", alone, (20_000, 1_000_000, 30), on_curve=True)
    yield _case("tiles against the exact solver", tiles, (1_500, 30_000, 6))
