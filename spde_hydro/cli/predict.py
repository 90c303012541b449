"""`spde-hydro predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import loading_libraries, session


def command(
    *,
    fit: o.StoredFit,
    targets: Annotated[Path, Argument(metavar="TARGETS", help="Polygons; a network if they have next_down.")],
    out: o.Out,
    grid: o.Grid = None,
    level: o.Level = 0.95,
    format: o.SeriesFormat = "csv",
    covariates: o.Covariates = None,
    id: o.Id = None,
    crs: o.Crs = None,
    running: Running,
) -> None:
    """Predict for other polygons from a stored fit. Give --covariate only if the fit's do not cover them."""
    with session(running):
        with loading_libraries():
            from spde_hydro.workflows.predicting import run_predict

        written = run_predict(
            fit,
            targets,
            out=out,
            grid=grid,
            level=level,
            format=format,
            covariates=covariates or (),
            id=id,
            crs=crs,
        )
        running.say(
            f"Wrote {written.first('runoff.gpkg', 'series.csv', 'series.nc')} and the files beside it"
        )
