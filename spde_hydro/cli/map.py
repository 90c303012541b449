"""`spde-hydro map`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Inputs, Reading, Running
from spde_hydro.cli.session import loading_libraries, session
from spde_hydro.errors import InputError


def command(
    *,
    inputs: Inputs,
    out: o.Out,
    targets: o.Targets = None,
    grid: o.Grid = None,
    level: o.Level = 0.95,
    rivers: Annotated[Path | None, Option(metavar="FILE", help="River lines, to draw the map on.")] = None,
    method: Annotated[str, Option(metavar="NAME", help=o.METHOD_HELP)] = "adaptive",
    karst: Annotated[
        list[str] | None, Option(metavar="ID", help="A gauge whose shortfall goes underground. Repeatable.")
    ] = None,
    assignments: o.Set = None,
    reading: Reading,
    running: Running,
) -> None:
    """Fit a method to gauges, and map runoff with its uncertainty."""
    with session(running):
        with loading_libraries():
            from spde_hydro.cli.methods import build_models
            from spde_hydro.workflows.mapping import run_map

        model, *others = build_models(method, assignments)
        if others:
            raise InputError("a map is made by one --method; `validate` compares several")
        written = run_map(
            inputs.catchments,
            inputs.runoff,
            out=out,
            targets=targets,
            method=model,
            grid=grid,
            level=level,
            rivers=rivers,
            karst=karst or (),
            seed=running.seed,
            **inputs.options(reading),
        )
        running.say(f"Wrote {written.first('report.html')} and the files beside it")
