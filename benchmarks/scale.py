"""The default method on simulated continents: beside the release, on a cluster, and in tiles."""

import tempfile
import time
from pathlib import Path

from benchmarks.commands import command, in_turns
from benchmarks.data import region, written
from benchmarks.harness import Case, peak_bytes


def continent(watch, size, mode):
    import geopandas as gpd
    import numpy as np

    import spde_hydro as sh

    made = sh.simulate_rivers(*size, seed=1)
    truth = made.truth["runoff_mm"].to_numpy().reshape(size[1], -1).mean(axis=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = "map", *written(made, folder)
        del made
        scores = {"release": in_turns, "alone": _alone, "cluster": _on_cluster}[mode](
            watch, arguments, folder, 1
        )
        found = gpd.read_file(folder / "now/runoff.gpkg", ignore_geometry=True)
        if mode == "release":
            old = gpd.read_file(folder / "release/runoff.gpkg", ignore_geometry=True)
            scores["within_0.2_sd"] = np.mean(abs(found["mean"] - old["mean"]) < 0.2 * old["sd"])
        scores["report_mb"] = (folder / "now/report.html").stat().st_size / 1e6
    covered = (found["lower"] < truth) & (truth < found["upper"])
    return scores | {"rmse": np.sqrt(np.mean((found["mean"] - truth) ** 2)), "coverage": covered.mean()}


def _alone(watch, arguments, folder, _):
    with watch:
        command(*arguments, "--out", folder / "now")
    return {"command_peak_gb": peak_bytes() / 1e9}


def _on_cluster(watch, arguments, folder, _):
    """Two workers of one thread, on loopback. `client_share` is of the CPU time of all the processes."""
    import psutil
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
    ) as cluster:
        sent, client = psutil.net_io_counters(pernic=True)["lo"].bytes_sent, cluster.get_client()
        with watch:
            command(*arguments, "--scheduler", cluster.scheduler_address, "--out", folder / "now")
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent
        own, workers = watch.laps[0][1], sum(client.run(time.process_time).values())
    return {
        "sent_gb": sent / 1e9,
        "client_cpu_s": own,
        "workers_cpu_s": workers,
        "client_share": own / (own + workers),
    }


def tiles(watch, size):
    """Against the exact solver at the same parameters: the 99th percentile and the worst difference."""
    from dataclasses import replace

    import numpy as np

    import spde_hydro as sh

    gauges, units = region(size)
    with watch:
        found = (fit := sh.Adaptive(solver="tiled").fit(gauges)).predict(units)
    other = replace(fit.model, solver="observation").restore(gauges, fit.state)
    exact = other.predict(units)
    errors = {name: abs(found[name] / exact[name] - 1) for name in ("sd", "field_sd")}
    errors["mean_in_sds"] = abs(found["mean"] - exact["mean"]) / exact["sd"]
    return {f"{name}_{q}": np.percentile(own, q) for name, own in errors.items() for q in (99, 100)}


def cases(quick):
    sizes = [(20, 400, 3)] if quick else [(500, 10_000, 30), (5_000, 100_000, 30), (20_000, 1_000_000, 30)]
    for size, modes in zip(
        sizes, [["alone" if quick else "release"], ["release", "cluster"], ["alone"]], strict=False
    ):
        for mode in modes:
            problem, cluster = "{:,} gauges, {:,} units, {} years".format(*size), mode == "cluster"
            curve = None if cluster else ("Gauges, mapped", size[0])
            yield Case(
                problem,
                "map" + " on a cluster" * cluster,
                continent,
                {"size": size, "mode": mode},
                curve=curve,
            )
    if not quick:
        yield Case("Tiles: 1,500 gauges, 30,000 units, 6 years", "tiled", tiles, {"size": (1_500, 30_000, 6)})
