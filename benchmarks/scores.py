"""The accuracy figures of docs/scores.md: 2006-2015 on the given folds, and Austria by leave-one-out."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.commands import command
from benchmarks.data import real, written
from benchmarks.harness import Case, Skip

PARTS = {
    "no transform": {"transform": False},
    "no nugget": {"nugget": False},
    "nu fixed at 1": {"fixed": {"climate_nu": 1, "year_nu": 1}},
    "no heavy tails": {"heavy_tails": False},
    "no gauge effect": {"gauge_effect": False},
}


def score(watch, region, method, settings=None, covariate=None, jobs=None, **options):
    import pandas as pd

    import spde_hydro as sh
    from spde_hydro.models.registry import model_class

    folder = real(region)
    if region == "austria":
        gauges, folds = sh.read_gauges(folder / "observations.shp", id="EZGID", value="obs"), "loo"
    else:
        covariates = [folder / covariate] if covariate else []
        gauges = sh.read_gauges(
            folder / "catchments.gpkg", folder / "runoff.csv", years=(2006, 2015), covariates=covariates
        )
        folds = pd.read_csv(folder / "folds.csv", dtype={"id": str})
    with sh.workers(jobs=jobs), watch:
        found = sh.validate(gauges, model_class(method)(**settings or {}), folds=folds, **options)
    scores = found.scores.iloc[0][
        ["rmse", "crps", "coverage", "coverage_80", "coverage_50", "n_negative"]
    ].to_dict()
    return scores | {
        "median_error": (found.predictions["mean"] - found.predictions["observed"]).abs().median()
    }


def held_out_of_map(watch, region, network):
    """Each fold's gauges are taken out of both files, and their ten-year means are read off runoff.gpkg."""
    import geopandas as gpd
    import pandas as pd

    folder, found = real(region), []
    folds, records = (pd.read_csv(folder / f"{name}.csv", dtype={"id": str}) for name in ("folds", "runoff"))
    shapes = gpd.read_file(folder / "catchments.gpkg").merge(folds[["id", "fold"]])
    records = records[records["year"].between(2006, 2015)]
    with tempfile.TemporaryDirectory() as name, watch:
        out = Path(name)
        targets = folder / "units.gpkg" if network else out / "hidden.gpkg"
        for _, hidden in shapes.groupby("fold"):
            hidden.to_file(out / "hidden.gpkg")
            (kept := shapes.drop(hidden.index)).to_file(out / "kept.gpkg")
            records[records["id"].isin(kept["id"])].to_csv(out / "kept.csv", index=False)
            command("map", out / "kept.gpkg", out / "kept.csv", "--targets", targets, "--out", out / "95")
            for level in () if network else (80, 50):
                command(
                    "predict", out / "95/fit.spde", targets, "--level", level / 100, "--out", out / str(level)
                )
            for path in out.glob("*/runoff.gpkg"):
                table = gpd.read_file(path, layer="runoff", ignore_geometry=True).assign(
                    level=path.parent.name
                )
                table["id"] = gpd.read_file(targets)["gauge_id" if network else "id"]
                found.append(table[table["id"].isin(hidden["id"])])
    table = pd.concat(found).merge(records.groupby("id")["runoff_mm"].mean().reset_index())
    inside = table["runoff_mm"].between(table["lower"], table["upper"]).groupby(table["level"]).mean()
    error = ((table["mean"] - table["runoff_mm"]) ** 2).mean() ** 0.5
    return {"gauges": table["id"].nunique(), "rmse": error, **inside.add_prefix("coverage_")}


def rtop(watch):
    """The Australian folds on one thread, with a variogram for each year from all gauges, as rtop is used."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(rtop)"], capture_output=True).returncode
    ):
        raise Skip("R with rtop is not installed")
    with watch:
        done = subprocess.run(
            ["Rscript", Path(__file__).with_name("rtop.R"), real("australia")],
            capture_output=True,
            text=True,
            check=True,
        )
    return {"rmse": float(done.stdout.split()[-1])}


def small_units(watch, seeds):
    """True yearly runoff of simulated units that drain less than any gauge, in annual.csv."""
    import numpy as np
    import pandas as pd

    import spde_hydro as sh

    shares = []
    for seed in range(seeds):
        made = sh.simulate_rivers(*((70, 1500, 20), (200, 4000, 10))[seed % 2], seed=seed)
        with tempfile.TemporaryDirectory() as name, watch:
            command("map", *written(made, Path(name)), "--out", name)
            found = pd.read_csv(Path(name) / "annual.csv").merge(made.truth)
        small = (made.units.area < 1e6 * made.catchments["area_km2"].min()) & ~made.units["id"].isin(
            made.units["next_down"]
        )
        found = found[found["id"].isin(made.units["id"][small])]
        shares.append(found["runoff_mm"].between(found["lower"], found["upper"]).mean())
    return {"least": min(shares), "mean": np.mean(shares), "most": max(shares)}


def cases(quick):
    from spde_hydro.models.registry import METHODS

    for region in ("austria",) if quick else ("switzerland", "australia", "austria"):
        runs = {name: {"method": name} for name in (["mean"] if quick else METHODS)}
        if region != "austria":
            for name in ("areal", "centroid"):
                runs[name]["refit"] = False
            runs |= {
                f"adaptive, {name}": {"method": "adaptive", "settings": own} for name, own in PARTS.items()
            }
            runs["adaptive, precipitation"] = {"method": "adaptive", "covariate": "precip.csv"}
            for name in ("adaptive", "topkriging", "donor"):
                runs[f"{name}, one known year"] = runs[name] | {"scenario": "partial"}
        for name, arguments in runs.items():
            yield Case(f"Scores: {region}", name, score, {"region": region} | arguments)
    yield Case("Intervals: simulated", "small units", small_units, {"seeds": 1 if quick else 12})
    for region, network in (
        () if quick else (("switzerland", False), ("switzerland", True), ("australia", False))
    ):
        name = "held out of map" + ", on the network" * network
        yield Case(f"Intervals: {region}", name, held_out_of_map, {"region": region, "network": network})
    if not quick:
        problem, arguments = (
            "Australian folds, one thread",
            {"region": "australia", "method": "adaptive", "jobs": 1},
        )
        yield Case(problem, "rtop, no refit", rtop)
        yield Case(problem, "spde-hydro, no refit", score, arguments | {"refit": False})
        yield Case(problem, "spde-hydro", score, arguments)
