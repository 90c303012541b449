"""From daily or finer records to hydrographs: the work of `spde-hydro series`."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, check_level
from spde_hydro.io.catchments import TargetSource, read_targets
from spde_hydro.io.paths import RecordsSources
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.polygons import ShapeSource
from spde_hydro.io.results import results
from spde_hydro.io.series import read_hydrographs
from spde_hydro.io.writers import write_csv
from spde_hydro.models.daily.fit import DailyFit
from spde_hydro.models.series.base import SeriesModel
from spde_hydro.models.series.flows import Stretch
from spde_hydro.models.series_methods import choose_series_model
from spde_hydro.models.store import save_fit
from spde_hydro.models.summary import Parameter
from spde_hydro.report.series_page import write_series_page
from spde_hydro.validation.folds import FoldChoice
from spde_hydro.validation.gaps import has_room_for_gaps, validate_gaps
from spde_hydro.validation.series import quick_scores, validate_series
from spde_hydro.workflows.inputs import (
    HydrographOptions,
    other_sources,
    read_split,
    with_defaults,
)
from spde_hydro.workflows.provenance import describe_settings, method_settings
from spde_hydro.workflows.running import Written, files_in, running
from spde_hydro.workflows.series_files import check_format, write_flows, write_variograms


class _Predicted(NamedTuple):
    """Predicted hydrographs, and the scores and parameters that the report shows of their method.

    `stretches` gives the hydrographs of a few targets at a time, and may compute them only as it is iterated.
    """

    targets: Catchments
    stretches: Iterable[Stretch]
    scores: pd.DataFrame
    parameters: Sequence[Parameter] = ()


def run_series(
    catchments: ShapeSource,
    discharge: RecordsSources,
    *,
    out: str | os.PathLike[str],
    targets: TargetSource = None,
    method: SeriesModel | str = "auto",
    level: float = 0.95,
    format: str = "csv",
    validate: bool = False,
    folds: FoldChoice | None = None,
    variograms: bool = False,
    seed: int = 0,
    **reading: Unpack[HydrographOptions],
) -> Written:
    """Predict hydrographs and duration curves, and write the files of `spde-hydro series`.

    Args:
        catchments: Polygons of the gauged catchments, as `read_hydrographs` takes them.
        discharge: The gauges' daily or finer records.
        out: The folder for the results.
        targets: Polygons to predict; a network if they have `next_down`. By default, the gauges' own, whose
            gaps are then filled.
        method: `spde`, `spacetime`, a model of either, or `auto` to choose by the gauges and the time step.
        level: The probability of the interval from `lower` to `upper`.
        format: The file format of the hydrographs: `csv` or `netcdf`.
        validate: Predicts each gauge from the others, and scores that.
        folds: The groups of gauges that `validate` hides together: their number, `loo`, or a table of
            `id, fold` or its path. By default, every twelfth gauge is in one fold.
        variograms: Also writes sample variograms by size, with a fit.
        seed: Fixes all random draws, so that a run can be repeated.
        reading: Any keywords of `read_hydrographs`.

    Returns:
        `files`, the paths of what was written, and with `validate` the `scores`, each table by its path.

    Example:
        `run_series("catchments.gpkg", "daily.csv", targets="intakes.gpkg", out="flows")`
    """
    out = Path(out)
    if validate and targets is not None:
        raise InputError("--validate predicts the gauges, so it takes no --targets")
    if folds is not None and not validate:
        raise InputError("--folds is for --validate: add that, or leave it out")
    check_level(level)

    with running() as notes:
        with checking_id_is_used(reading.get("id")) as plans:
            gauges = read_hydrographs(catchments, discharge, **reading)
            shapes = read_targets(targets, gauges.catchments, reading.get("id"), reading.get("crs"))
            split = None if folds is None else read_split(folds, reading, gauges.catchments)
        if isinstance(method, SeriesModel):
            model, reason = method, ""
        else:
            model, reason = choose_series_model(method, gauges, shapes, seed)
        _check_targets(gauges, shapes, format)
        settings = describe_settings(
            catchments=catchments,
            discharge=discharge,
            **with_defaults(read_hydrographs, reading),
            targets=targets,
            **method_settings([model]),
            folds=folds,
            seed=seed,
        )

        scores = {}
        with results(
            "series", out, [catchments, discharge, targets, folds, *other_sources(reading)]
        ) as staging:
            if validate:
                predicted = _predict_held_out(gauges, model, split, level, seed)
                scores["scores.csv"] = predicted.scores
                if has_room_for_gaps(gauges):
                    scores["gaps.csv"] = validate_gaps(gauges, model, seed=seed)
            else:
                fit = model.fit(gauges)
                stretches = fit.stretches(shapes, level)
                predicted = _Predicted(shapes, stretches, quick_scores(fit, level), fit.parameter_rows())
                if isinstance(fit, DailyFit):
                    save_fit(fit, staging / "fit.spde")

            for name, table in scores.items():
                write_csv(table, staging / name)
            overview = write_flows(
                staging, predicted.stretches, predicted.targets, gauges.times, level, format
            )
            if variograms:
                write_variograms(staging, gauges, seed)
            write_series_page(
                staging / "report.html",
                gauges,
                overview,
                method=model.name,
                reason=reason,
                level=level,
                scores=predicted.scores,
                is_validation=validate,
                parameters=predicted.parameters,
                settings=settings,
                notes=notes,
                plans=plans,
            )
            files = files_in(staging, [Path()], out)
    remark = f"Chose the method {model.name}, as {reason}" if reason else ""
    return Written(files, {out / name: table for name, table in scores.items()}, remark)


def _check_targets(gauges: Hydrographs, targets: Catchments, format: str) -> None:
    """Refuse too many targets for the format, or any that lack the covariates, before the fit."""
    check_format(format, len(targets), len(gauges.times))
    if gauges.covariates:
        gauges.yearly().covariates_of(targets)


def _predict_held_out(
    gauges: Hydrographs, model: SeriesModel, folds: FoldChoice | None, level: float, seed: int
) -> _Predicted:
    """Predict each gauge without the records of its fold."""
    validation = validate_series(gauges, model, folds=folds, level=level, seed=seed)
    hidden = gauges.catchments.take(validation.trials.rows)
    return _Predicted(hidden, [Stretch(hidden.ids, validation.trials.flows)], validation.scores)
