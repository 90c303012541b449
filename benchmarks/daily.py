"""Swiss daily flows, through the command's files: scores at hidden gauges, and a whole network's time."""

import tempfile
from pathlib import Path

from benchmarks.commands import command, timed
from benchmarks.data import real
from benchmarks.harness import Case


def hidden_gauges(watch, method, with_attributes):
    """On ten folds. Covers are means over the gauges, and the other scores medians."""
    import pandas as pd

    folder = real("switzerland")
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        folds = pd.read_csv(folder / "folds.csv", dtype={"id": str})
        folds.assign(fold=folds["fold"] % 10).to_csv(out / "folds.csv", index=False)
        options = ["--method", method, "--validate", "--folds", out / "folds.csv", "--out", out / "scored"]
        if with_attributes:
            options += ["--covariate", folder / "attributes.csv"]
        with watch:
            command("series", folder / "catchments.gpkg", folder / "daily.parquet", *options)
        scores = pd.read_csv(out / "scored/scores.csv").drop(columns="id").set_index("method")
    of_method = scores.loc[method]
    figures = of_method.median().to_dict() | of_method.filter(like="coverage").mean().to_dict()
    figures["nse_lower_quartile"] = of_method["nse"].quantile(0.25)
    for simpler in ("nearest", "donor"):
        figures |= scores.loc[simpler].median().dropna().add_prefix(f"{simpler}_").to_dict()
        figures[f"{simpler}_nse_lower_quartile"] = scores.loc[simpler, "nse"].quantile(0.25)
    return figures


def whole_network(watch, rounds):
    """Ten years of days as NetCDF, and how often a unit has less than flows into it."""
    import geopandas as gpd
    import numpy as np
    import pandas as pd
    import xarray as xr

    folder = real("switzerland")
    inputs = folder / "catchments.gpkg", folder / "daily.parquet", "--targets", folder / "units.gpkg"
    with tempfile.TemporaryDirectory() as name:
        timed(watch, ["series", *inputs, "--format", "netcdf"], Path(name), rounds)
        with xr.open_dataset(Path(name) / "out/series.nc") as dataset:
            flows = dataset["mean"].to_numpy()

    units = gpd.read_file(folder / "units.gpkg", ignore_geometry=True)
    down = pd.Index(units["id"]).get_indexer(units["next_down"])
    inflows = np.zeros_like(flows)
    np.add.at(inflows, down[down >= 0], flows[down >= 0])
    fed = np.unique(down[down >= 0])
    return {
        "days_1%_under_inflow": np.mean(inflows[fed] > 1.01 * flows[fed]),
        "days_10%_under_inflow": np.mean(inflows[fed] > 1.1 * flows[fed]),
    }


def cases(quick):
    if quick:
        return
    problem = "Swiss days at hidden gauges"
    yield Case(problem, "spde", hidden_gauges, {"method": "spde", "with_attributes": False})
    yield Case(problem, "spde, attributes", hidden_gauges, {"method": "spde", "with_attributes": True})
    yield Case(problem, "spacetime", hidden_gauges, {"method": "spacetime", "with_attributes": False})
    yield Case("Swiss days on 8,447 units", "series --format netcdf", whole_network, {"rounds": 3})
