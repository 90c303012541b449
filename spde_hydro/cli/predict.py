"""`spde-hydro predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running, period_folder
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError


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
        from spde_hydro.cli.results import write_prediction
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.covariates import read_covariates
        from spde_hydro.io.covariates.replacing import in_place_of
        from spde_hydro.io.opening.spelling import Spelling
        from spde_hydro.io.plans import needing_id
        from spde_hydro.io.results import results
        from spde_hydro.models.daily.fit import DailyFit
        from spde_hydro.models.estimate import Ask
        from spde_hydro.models.store import load_fit

        ask = Ask([level])
        stored = load_fit(fit)
        gauges = stored.annual.gauges if isinstance(stored, DailyFit) else stored.gauges
        with needing_id(id):
            shapes = read_targets(targets, gauges.catchments, id, crs)
            given = [
                read_covariates(source, Spelling(), id, shapes, gauges.covariates)
                for source in covariates or []
            ]
        sources = in_place_of(gauges.covariates, given) if given else []
        inputs = [fit, targets, *(covariates or ())]

        if isinstance(stored, DailyFit):
            from spde_hydro.cli.series_results import FILE_NAMES, check_format, write_flows

            if grid is not None:
                raise InputError(f"{fit} is a fit of hydrographs, which have no --grid: `map` makes one")
            times = stored.hydrographs.times
            check_format(format, len(shapes), len(times))
            with results("predict series", out, inputs) as folder:
                write_flows(folder, stored.stretches(shapes, level, sources), shapes, times, level, format)
            running.say(f"Wrote {out / FILE_NAMES[format]} and {out / 'duration.csv'}")
            return
        if format != "csv":
            raise InputError(f"--format is for the fits that `series` stores, and {fit} is one of `map`")
        with results("predict", out, inputs) as folder:
            for of_period, prediction in stored.predictions(shapes, ask, sources):
                name = period_folder(gauges, of_period.gauges.return_period)
                write_prediction(folder / name, of_period, prediction, grid, sources)
        running.say(f"Wrote {out / name / 'runoff.gpkg'} and the files beside it")
