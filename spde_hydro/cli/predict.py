"""`spde-hydro predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError, listed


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
        from spde_hydro.io.atomic import staged
        from spde_hydro.io.extras import read_covariate
        from spde_hydro.io.gauges import read_targets
        from spde_hydro.io.store import load_fit
        from spde_hydro.io.tables import Spelling
        from spde_hydro.models.estimate import Ask

        ask, stored = Ask([level]), load_fit(fit)
        sources = [read_covariate(source, Spelling(), id) for source in covariates or []]
        names = [covariate.name for covariate in stored.gauges.covariates]
        if sources and len(sources) != len(names):
            raise InputError(
                f"give one --covariate for each of the fit's, in this order: {listed(names) or 'none'}"
            )
        if sorted(source.name for source in sources) == sorted(names):
            sources.sort(key=lambda source: names.index(source.name))
        with staged(out) as folder:
            prediction = stored.prediction(
                read_targets(targets, stored.gauges.catchments, id, crs), ask, sources
            )
            write_prediction(folder, stored, prediction, grid)
        running.say(f"Wrote {out / 'runoff.gpkg'} and the files beside it")
