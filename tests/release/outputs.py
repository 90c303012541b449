"""The files that the commands write, with their columns or bands."""

import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd
import pyogrio
import rasterio
from typer.testing import CliRunner

from spde_hydro.cli.app import app
from tests.release.fits import daily_flows

COMMANDS = [
    "map catchments.gpkg runoff.csv --targets units.gpkg --grid 10 --set integration=mode --out map",
    "validate catchments.gpkg runoff.csv --method mean --folds 2 --out validate",
    "site map/fit.spde units.gpkg --out site",
    "predict map/fit.spde units.gpkg --grid 10 --out predict",
    "series three.gpkg month.csv --variograms --out series",
]
PRINTING_COMMANDS = {
    "records": "records daily.csv",
    "records for a statistic": "records daily.csv --statistic q95",
}


def command_outputs(rivers):
    """Run the commands on simulated rivers, and name the columns of each file and each printed table."""
    outputs = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _write_inputs(rivers)
        for command in COMMANDS:
            _run(command)
        for path in sorted(Path().glob("*/*")):
            outputs[f"file {path.as_posix()}"] = _columns(path)
        for name, command in PRINTING_COMMANDS.items():
            header = _run(command).splitlines()[0]
            outputs[f"columns of {name}"] = header.split(",")
    return outputs


def _write_inputs(rivers):
    rivers.catchments.to_file("catchments.gpkg")
    rivers.units.to_file("units.gpkg")
    rivers.records.to_csv("runoff.csv", index=False)
    three = rivers.catchments[:3]
    three.to_file("three.gpkg")
    flows = daily_flows(three, 2020, 2020)
    flows.to_csv("daily.csv", index=False)
    flows[flows["date"].dt.month == 1].to_csv("month.csv", index=False)


def _run(command):
    """What the command prints."""
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def _columns(path):
    if path.suffix == ".csv":
        return list(pd.read_csv(path))
    if path.suffix == ".gpkg":
        return list(pyogrio.read_info(path, layer=0)["fields"])
    if path.suffix == ".tif":
        with rasterio.open(path) as raster:
            return [f"{number}:{band}" for number, band in enumerate(raster.descriptions)]
    return []
