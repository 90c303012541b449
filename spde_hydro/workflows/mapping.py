"""From gauges to maps: the work of `spde-hydro map`."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError
from spde_hydro.io.catchments import TargetSource, read_targets
from spde_hydro.io.gauges import read_gauges
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import RecordsSources
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.polygons import ShapeSource, read_shapes
from spde_hydro.io.results import results
from spde_hydro.io.transfers import read_transfers
from spde_hydro.io.writers import write_csv
from spde_hydro.models.base import Fit, Model
from spde_hydro.models.estimate import Ask
from spde_hydro.models.grid import cell_corners
from spde_hydro.models.hydrostochastic.karst import karst_transfers
from spde_hydro.models.prediction import Prediction
from spde_hydro.models.registry import models_of
from spde_hydro.parallel import run_tasks
from spde_hydro.workflows.inputs import GaugeOptions, other_sources, read_months, with_defaults
from spde_hydro.workflows.map_files import write_fit, write_prediction
from spde_hydro.workflows.provenance import Provenance, describe_settings, method_settings
from spde_hydro.workflows.running import Written, files_in, period_folder, running


class _MapRequest(NamedTuple):
    model: Model
    targets: Catchments
    ask: Ask


def run_map(
    catchments: ShapeSource,
    runoff: "RecordsSources | None" = None,
    *,
    out: str | os.PathLike[str],
    targets: TargetSource = None,
    method: Model | str = "adaptive",
    grid: float | None = None,
    level: float = 0.95,
    rivers: ShapeSource | None = None,
    karst: Sequence[str] = (),
    seed: int = 0,
    **reading: Unpack[GaugeOptions],
) -> Written:
    """Fit a method to gauges, and write the maps, tables, stored fit and report of `spde-hydro map`.

    Args:
        catchments: Polygons of the gauged catchments, as `read_gauges` takes them.
        runoff: The gauges' records, as `read_gauges` takes them.
        out: The folder for the results.
        targets: Polygons to predict; a network if they have `next_down`. By default, the gauges' own.
        method: A model such as `Adaptive(varying="precip_mm")`, or a method's name.
        grid: Also writes runoff.tif, with cells of so many km.
        level: The probability of the interval from `lower` to `upper`.
        rivers: Lines to draw the map on.
        karst: The ids of gauges whose shortfall goes underground.
        seed: Fixes all random draws, so that a run can be repeated.
        reading: Any keywords of `read_gauges`. A list as `month` maps each into a folder of its own.

    Returns:
        `files`, the paths of what was written.

    Example:
        `run_map("catchments.gpkg", "runoff.csv", targets="units.gpkg", years=(2006, 2015), out="map")`
    """
    out = Path(out)
    ask = Ask(levels=[level])
    model, *others = models_of(method)
    if others:
        raise InputError("a map is made by one method; `run_validate` compares several")
    karst_ids = [karst] if isinstance(karst, str) else list(karst)

    with running() as notes:
        with checking_id_is_used(reading.get("id")) as plans:
            months = read_months(catchments, runoff, reading)
            gauged = next(iter(months.values())).catchments
            shapes = read_targets(targets, gauged, reading.get("id"), reading.get("crs"))
        losses = {}
        if karst_ids:
            losses = {month: karst_transfers(gauges, karst_ids, model) for month, gauges in months.items()}
            months = {month: _with_losses(gauges, losses[month]) for month, gauges in months.items()}
        months = {month: model.usable(gauges) for month, gauges in months.items()}
        lines = None if rivers is None else read_shapes(rivers, reading.get("crs"), kind="Line")
        _check_targets(next(iter(months.values())), shapes, grid)

        settings = describe_settings(
            catchments=catchments,
            runoff=runoff,
            **with_defaults(read_gauges, reading),
            targets=targets,
            karst=karst_ids,
            **method_settings([model]),
            seed=seed,
        )
        subfolders = []
        with results("map", out, [catchments, runoff, targets, rivers, *other_sources(reading)]) as staging:
            mapped = _map_months(_MapRequest(model, shapes, ask), list(months.values()))
            for month, by_period in zip(months, mapped, strict=True):
                of_month = {"month": month.removeprefix("month-")} if month else {}
                provenance = Provenance(settings | of_month, notes, plans)
                for fit, prediction in by_period:
                    subfolder = Path(month, period_folder(months[month], fit.gauges.return_period))
                    write_prediction(staging / subfolder, fit, prediction, grid_km=grid)
                    if karst_ids:
                        write_csv(losses[month], staging / subfolder / "karst.csv")
                    write_fit(staging / subfolder, fit, prediction, provenance, seed=seed, rivers=lines)
                    subfolders.append(subfolder)
            files = files_in(staging, subfolders, out)
    return Written(files)


def _with_losses(gauges: Gauges, losses: pd.DataFrame) -> Gauges:
    """The gauges with a table of karst flows added to their known transfers."""
    return gauges.with_transfers(read_transfers(losses, Spelling(), gauges.catchments, gauges.years))


def _check_targets(gauges: Gauges, targets: Catchments, grid_km: float | None) -> None:
    """Refuse targets that lack the covariates, or a grid that is too large, before the fit and not after."""
    gauges.covariates_of(targets)
    if grid_km is not None:
        cell_corners(targets, grid_km)


def _map_months(request: _MapRequest, months: list[Gauges]) -> Iterator[list[tuple[Fit, Prediction]]]:
    """Fit and predict for each month's gauges, giving a list of (fit, prediction) pairs for each month.

    Several months run in parallel, as one task each. A single month runs here, so that the workers are free
    for the tasks within its fit.
    """
    if len(months) == 1:
        return iter([_fit_and_predict(request, months[0])])
    request.model.prepare(months[0])
    return run_tasks(_fit_and_predict, request, months, "Mapping the months")


def _fit_and_predict(request: _MapRequest, gauges: Gauges) -> list[tuple[Fit, Prediction]]:
    """Fit the model, and predict the targets: for each return period, or else once."""
    return request.model.fit(gauges).predictions(request.targets, request.ask)
