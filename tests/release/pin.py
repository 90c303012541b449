"""Pin a release: `python tests/release/pin.py tests/release/COMMIT`, with that release installed.

It stores small simulated fits with their predictions, and lists the public names, arguments, flags and
columns. A folder that it has made is never made again.
"""

import inspect
import json
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import typer
from typer.testing import CliRunner

import spde_hydro as sh
from spde_hydro.cli.app import app
from spde_hydro.models.registry import METHODS, model_class


def arguments(function):
    """`name` or `name=default` for each argument, with `*` before those that are given by keyword only."""
    found = []
    for p in inspect.signature(function).parameters.values():
        if p.kind == p.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        if p.name != "self":
            found.append(p.name if p.default is p.empty else f"{p.name}={p.default!r}")
    return found


def members(thing):
    """The methods' arguments, and None for each other public attribute."""
    names = (name for name in dir(thing) if not name.startswith("_"))
    found = {name: inspect.getattr_static(thing, name) for name in names}
    return {
        name: arguments(getattr(thing, name)) if inspect.isroutine(own) and callable(own) else None
        for name, own in found.items()
    }


def surface():
    """`calls` has the arguments of each function and method; `names` has lists that may only grow."""
    made = sh.simulate_rivers(14, 60, 3)
    gauges = sh.read_gauges(made.catchments, made.records)
    fit, some = sh.Adaptive(integration="mode").fit(gauges), made.units[["id", "geometry"]][:3]
    kriged, checked = sh.TopKriging().fit(gauges), sh.validate(gauges, "mean", folds=2)
    calls, names = {}, {"__all__": sh.__all__, "methods": list(METHODS)}
    things = {"fit": fit, "topkriging fit": kriged, "gauges": gauges, "validation": checked}
    things |= {"simulation": made, "grid": sh.predict_grid(fit, 10)}
    for name in sh.__all__:
        thing = getattr(sh, name)
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            calls[name] = arguments(thing)
            things |= {name: thing} if inspect.isclass(thing) else {}
    for name, thing in things.items():
        names[name] = list(found := members(thing))
        calls |= {f"{name}.{member}": own for member, own in found.items() if own is not None}
    for name, command in typer.main.get_command(app).commands.items():
        names[f"spde-hydro {name}"] = [
            f"{flag}={p.default if isinstance(p.default, int | float | str | Path) else None}"
            for p in command.params
            for flag in p.opts
        ]
    tables = {
        "predict": fit.predict(made.units),
        "predict_annual": fit.predict_annual(some),
        "parameters": fit.parameters(),
        "gauge_table": fit.gauge_table(),
        "fields": fit.fields(some),
        "leave_out": fit.leave_out(),
        "site": fit.site(some, 1),
        "gumbel_quantiles": sh.gumbel_quantiles(gauges),
    }
    names |= {f"columns of {name}": list(table.columns) for name, table in tables.items()}
    names["parameters"] = list(tables["parameters"].index)
    return {"calls": calls, "names": names | _files(made)}


def _files(made):
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        made.catchments.to_file(gauged := out / "catchments.gpkg")
        made.units.to_file(units := out / "units.gpkg")
        made.records.to_csv(records := out / "runoff.csv", index=False)
        for command in (
            ["map", gauged, records, "--targets", units, "--grid", 10, "--set", "integration=mode"],
            ["validate", gauged, records, "--method", "mean", "--folds", 2],
            ["site", out / "map/fit.spde", units],
        ):
            done = CliRunner().invoke(app, [*map(str, command), "--out", str(out / command[0])])
            assert done.exit_code == 0, done.output
        readers = {
            ".csv": lambda path: list(pd.read_csv(path)),
            ".gpkg": lambda path: list(pyogrio.read_info(path)["fields"]),
            ".tif": lambda path: [f"{k}:{band}" for k, band in enumerate(rasterio.open(path).descriptions)],
        }
        return {
            f"file {path.parent.name}/{path.name}": readers.get(path.suffix, lambda _: [])(path)
            for path in sorted(out.glob("*/*"))
        }


def predictions(fit, units):
    """For the network, for some of its units alone, and for the gauges. The raster must be in the folder."""
    targets = {"network": units, "alone": units.drop(columns="next_down")[::6], "gauges": None}
    tables = {name: fit.predict(own).drop(columns="geometry") for name, own in targets.items()}
    tables["years"] = fit.predict_annual(targets["alone"])
    return pd.concat(tables, names=["targets"]).reset_index("targets").reset_index(drop=True)


def fits(made):
    rng = np.random.default_rng(0)
    west, south, east, north = made.units.total_bounds + np.array([-1, -1, 1, 1]) * 2e3
    grid = {"width": 12, "height": 12, "count": 1, "dtype": "float32", "crs": made.units.crs}
    transform = rasterio.Affine((east - west) / 12, 0, west, 0, (south - north) / 12, north)
    with rasterio.open("height.tif", "w", transform=transform, **grid) as raster:
        raster.write(rng.uniform(100, 900, (1, 12, 12)))
    ids = pd.DataFrame({"id": [*made.catchments["id"], *made.units["id"].astype(str)]})
    years = ids.merge(made.records[["year"]].drop_duplicates(), how="cross")
    tables = ids.assign(forest=rng.random(len(ids))), years.assign(snow=rng.uniform(50, 300, len(years)))
    transfers = pd.DataFrame({"from": ["G03"], "to": ["G11"], "discharge_m3s": [0.05]})

    def read(records=made.records, **options):
        gauges = sh.read_gauges(made.catchments, records, **options)
        local = (replace(c, path="height.tif") if hasattr(c, "path") else c for c in gauges.covariates)
        return replace(gauges, covariates=tuple(local))

    known = made.records.assign(error=0.01 * made.records["runoff_mm"])
    full = read(
        known, sd="error", covariates=["precip_mm", "area", *tables, "height.tif"], transfers=transfers
    )
    for name in METHODS:
        yield name, model_class(name)().fit(full)
    june = made.records.assign(month=6, runoff_mm=made.records["runoff_mm"] / 9)
    means = made.catchments.assign(
        q=made.catchments["id"].map(made.records.groupby("id")["runoff_mm"].mean())
    )
    yield "month", sh.Adaptive().fit(read(june, month=6))
    yield "one-value", sh.Adaptive().fit(sh.read_gauges(means, value="q", unit="mm"))
    yield "varying", sh.Adaptive(varying="precip_mm", integration="mode").fit(read(covariates=["precip_mm"]))
    yield "untransformed", sh.Adaptive(transform=False, integration="mode").fit(read())
    yield "tiled", sh.Adaptive(solver="tiled", integration="mode").fit(read())
    yield "latent", sh.Centroid(solver="latent", integration="mode", max_edge_km=6).fit(read())


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    Path("surface.json").write_text(json.dumps(surface(), separators=(",", ":")).replace("],", "],\n") + "\n")
    made = sh.simulate_rivers(20, 90, 4, seed=5)
    made.units.to_parquet("units.parquet")
    expected, parameters = {}, {}
    for name, fit in fits(made):
        sh.save_fit(fit, f"{name}.spde")
        expected[name], parameters[name] = (
            predictions(fit, gpd.read_parquet("units.parquet")),
            fit.parameters(),
        )
    pd.concat(expected, names=["fit"]).reset_index("fit").to_parquet("predictions.parquet", index=False)
    pd.concat(parameters, names=["fit"])[["value"]].reset_index().to_parquet(
        "parameters.parquet", index=False
    )
