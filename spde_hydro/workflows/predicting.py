"""From a stored fit to new polygons: the work of `spde-hydro predict`."""

import os
from collections.abc import Sequence
from pathlib import Path

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, check_level
from spde_hydro.io.catchments import TargetSource, read_targets
from spde_hydro.io.covariates import read_covariates
from spde_hydro.io.covariates.replacing import replace_covariates
from spde_hydro.io.gauges import covariate_sources
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import GivenCrs, PathOrFrame
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.results import results
from spde_hydro.models.base import Fit, check_fit
from spde_hydro.models.daily.fit import DailyFit
from spde_hydro.models.estimate import Ask
from spde_hydro.models.store import load_fit
from spde_hydro.workflows.map_files import write_prediction
from spde_hydro.workflows.running import Written, files_in, period_folder, running
from spde_hydro.workflows.series_files import check_format, write_flows


def run_predict(
    fit: str | os.PathLike[str] | Fit | DailyFit,
    targets: TargetSource,
    *,
    out: str | os.PathLike[str],
    grid: float | None = None,
    level: float = 0.95,
    format: str = "csv",
    covariates: Sequence[PathOrFrame] = (),
    id: str | None = None,
    crs: GivenCrs = None,
) -> Written:
    """Predict for other polygons from a fit, and write the files of `spde-hydro predict`.

    Args:
        fit: The path of a stored fit.spde, or a fit itself: of a method for maps, or of `DailyFlows`.
        targets: Polygons to predict; a network if they have `next_down`.
        out: The folder for the results.
        grid: Also writes runoff.tif, with cells of so many km.
        level: The probability of the interval from `lower` to `upper`.
        format: The file format of hydrographs: `csv` or `netcdf`.
        covariates: Columns, tables or rasters, if the fit's own do not cover the targets.
        id: The targets' column of ids, if it has no usual name.
        crs: The coordinate system of targets that state none, as in `EPSG:25833`.

    Returns:
        `files`, the paths of what was written.

    Example:
        `run_predict("map/fit.spde", "intakes.gpkg", out="intakes")`
    """
    out = Path(out)
    check_level(level)
    with running():
        fitted, name = _load_if_path(fit)
        gauges = fitted.annual.gauges if isinstance(fitted, DailyFit) else fitted.gauges
        sources = covariate_sources(covariates)
        with checking_id_is_used(id):
            shapes = read_targets(targets, gauges.catchments, id, crs)
            replacements = _read_replacements(sources, gauges, shapes, id)
        inputs = [fit, targets, *sources]

        if isinstance(fitted, DailyFit):
            if grid is not None:
                raise InputError(f"{name} is a fit of hydrographs, which have no --grid: `map` makes one")
            times = fitted.hydrographs.times
            check_format(format, len(shapes), len(times))
            with results("predict series", out, inputs) as staging:
                write_flows(
                    staging, fitted.stretches(shapes, level, replacements), shapes, times, level, format
                )
                files = files_in(staging, [Path()], out)
            return Written(files)

        if format != "csv":
            raise InputError(f"--format is for the fits that `series` stores, and {name} is one of `map`")
        subfolders = []
        with results("predict", out, inputs) as staging:
            for of_period, prediction in fitted.predictions(shapes, Ask(levels=[level]), replacements):
                subfolder = Path(period_folder(gauges, of_period.gauges.return_period))
                write_prediction(
                    staging / subfolder, of_period, prediction, grid_km=grid, covariates=replacements
                )
                subfolders.append(subfolder)
            files = files_in(staging, subfolders, out)
        return Written(files)


def _load_if_path(fit: str | os.PathLike[str] | Fit | DailyFit) -> tuple[Fit | DailyFit, str]:
    """Return the fit, loaded if a path was given, and a name for it in messages: its path, or `this`."""
    if isinstance(fit, str | os.PathLike):
        return load_fit(Path(fit)), str(fit)
    if not isinstance(fit, DailyFit):
        check_fit(fit)
    return fit, "this"


def _read_replacements(
    sources: Sequence[PathOrFrame], gauges: Gauges, targets: Catchments, id: str | None
) -> Sequence[Covariate]:
    """Read new sources for a fit's covariates, for targets that the fit's own sources do not cover.

    Returns one covariate for each of the `gauges`' own, in the same order. Without `sources` the list is
    empty, which means that the fit's own are used.
    """
    if not sources:
        return []
    given = [read_covariates(source, Spelling(), id, targets, gauges.covariates) for source in sources]
    return replace_covariates(gauges.covariates, given)
