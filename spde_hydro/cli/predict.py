"""`spde-hydro predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import session


def command(
    *,
    fit: o.StoredFit,
    targets: Annotated[Path, Argument(metavar="TARGETS", help="Polygons; a network if they have next_down.")],
    out: o.Out,
    grid: o.Grid = None,
    level: o.Level = 0.95,
    covariates: o.Covariates = None,
    id: o.Id = None,
    crs: o.Crs = None,
    running: Running,
) -> None:
    """Predict for other polygons from a stored fit. Give --covariate only if the fit's do not cover them."""
    with session(running):
        from spde_hydro.cli.results import write_prediction
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.covariates import read_covariates
        from spde_hydro.io.covariates.replacing import in_place_of
        from spde_hydro.io.opening.spelling import Spelling
        from spde_hydro.io.plans import needing_id
        from spde_hydro.io.results import results
        from spde_hydro.models.estimate import Ask
        from spde_hydro.models.store import load_fit

        ask, stored = Ask([level]), load_fit(fit)
        with needing_id(id):
            shapes = read_targets(targets, stored.gauges.catchments, id, crs)
            fitted = stored.gauges.covariates
            given = [read_covariates(source, Spelling(), id, shapes, fitted) for source in covariates or []]
        sources = in_place_of(fitted, given) if given else []
        with results("predict", out, [fit, targets, *(covariates or ())]) as folder:
            write_prediction(folder, stored, stored.prediction(shapes, ask, sources), grid, sources)
        running.say(f"Wrote {out / 'runoff.gpkg'} and the files beside it")
