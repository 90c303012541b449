"""From gauges to the scores of held-out predictions: the work of `spde-hydro validate`."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Unpack

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.io.gauges import read_gauges
from spde_hydro.io.paths import RecordsSources
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.polygons import ShapeSource
from spde_hydro.io.results import results
from spde_hydro.io.writers import write_csv
from spde_hydro.models.base import Model
from spde_hydro.models.registry import models_of
from spde_hydro.models.spde.tile_scores import scores_by_tile
from spde_hydro.report.validation_page import write_validation_page
from spde_hydro.validation.folds import FoldChoice
from spde_hydro.validation.run import Validation, validate
from spde_hydro.workflows.inputs import (
    GaugeOptions,
    other_sources,
    read_months,
    read_split,
    with_defaults,
)
from spde_hydro.workflows.provenance import Provenance, describe_settings, method_settings
from spde_hydro.workflows.running import Written, files_in, period_folder, running


def run_validate(
    catchments: ShapeSource,
    runoff: "RecordsSources | None" = None,
    *,
    out: str | os.PathLike[str],
    method: Model | str | Sequence[Model | str] = "adaptive",
    folds: FoldChoice = 10,
    scenario: str | None = None,
    record_length: int | None = None,
    long_term: bool = False,
    refit: bool = True,
    level: float = 0.95,
    seed: int = 0,
    **reading: Unpack[GaugeOptions],
) -> Written:
    """Score methods on gauges that are held out, and write the tables and report of `spde-hydro validate`.

    Args:
        catchments: Polygons of the gauged catchments, as `read_gauges` takes them.
        runoff: The gauges' records, as `read_gauges` takes them.
        out: The folder for the results.
        method: A model or a method's name, a list of them, or `all`.
        folds: The groups that are hidden together: their number, `loo` for one gauge at a time, or a table of
            `id, fold` and perhaps `known_year`, or its path.
        scenario: `ungauged`, `partial` or `neighbours`, as in `validate`. By default `ungauged`, or `partial`
            with a record length.
        record_length: The years in a short record; by default 1.
        long_term: Scores the mean over the period, of complete records.
        refit: Estimates the parameters without each fold; if false, once from all the values.
        level: The probability of the interval from `lower` to `upper`.
        seed: Fixes all random draws, so that a run can be repeated.
        reading: Any keywords of `read_gauges`. A list as `month` scores each into a folder of its own.

    Returns:
        `files`, the paths of what was written, and `scores`, each table of scores by its path.

    Example:
        `run_validate("catchments.gpkg", "runoff.csv", method=["adaptive", "topkriging"], out="scores")`
    """
    out = Path(out)
    models = models_of(method)
    if scenario is None:
        scenario = "partial" if record_length else "ungauged"

    with running() as notes:
        with checking_id_is_used(reading.get("id")) as plans:
            months = read_months(catchments, runoff, reading)
            split = read_split(folds, reading, next(iter(months.values())).catchments)
        settings = describe_settings(
            catchments=catchments,
            runoff=runoff,
            **with_defaults(read_gauges, reading),
            **method_settings(models),
            folds=folds,
            scenario=scenario,
            record_length=record_length,
            long_term=long_term,
            refit=refit,
            level=level,
            seed=seed,
        )
        provenance = Provenance(settings, notes, plans)

        scores = {}
        subfolders = []
        with results("validate", out, [catchments, runoff, folds, *other_sources(reading)]) as staging:
            for month, gauges in months.items():
                of_all_periods = validate(
                    gauges,
                    models,
                    folds=split,
                    scenario=scenario,
                    record_length=record_length,
                    long_term=long_term,
                    refit=refit,
                    level=level,
                    seed=seed,
                )
                for of_period, validation in _by_return_period(gauges, of_all_periods):
                    subfolder = Path(month, period_folder(gauges, of_period.return_period))
                    _write_validation(staging / subfolder, of_period, validation, provenance)
                    scores[out / subfolder / "scores.csv"] = validation.scores
                    subfolders.append(subfolder)
            files = files_in(staging, subfolders, out)
    return Written(files, scores)


def _by_return_period(gauges: Gauges, validation: Validation) -> Iterator[tuple[Gauges, Validation]]:
    """The gauges and their validation for each return period, or else once as they are."""
    if gauges.return_period is None:
        yield gauges, validation
        return
    for period in gauges.return_periods or [gauges.return_period]:
        yield gauges.for_return_period(period), validation.for_return_period(period)


def _write_validation(folder: Path, gauges: Gauges, validation: Validation, provenance: Provenance) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(validation.predictions, folder / "predictions.csv")
    write_csv(validation.scores, folder / "scores.csv")
    by_tile = scores_by_tile(gauges, validation.predictions)
    if by_tile is not None:
        write_csv(by_tile, folder / "tile_scores.csv")
    write_validation_page(folder / "report.html", gauges, validation, **provenance._asdict())
