"""Hydrographs predicted from the other gauges, beside simpler methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import ConvergenceWarning, InputError, check_kind, check_level, collecting, warn
from spde_hydro.models.estimate import joined, rows_of
from spde_hydro.models.series.base import SeriesFit, SeriesModel, Trials, check_hydrographs
from spde_hydro.models.series.flows import Flows
from spde_hydro.models.spacetime.model import SpaceTimeKriging
from spde_hydro.parallel import run_tasks
from spde_hydro.validation.folds import FoldChoice, Folds
from spde_hydro.validation.neighbours import Neighbours
from spde_hydro.validation.run import Validation
from spde_hydro.validation.series_scores import SCORES, flow_scores, hydrograph_scores

_USUAL_FOLDS = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesValidation(Validation):
    """What `validate_series` gives: a `Validation`, with the hidden gauges' `duration` curves too."""

    duration: pd.DataFrame
    trials: Trials


def validate_series(
    hydrographs: Hydrographs,
    model: SeriesModel | None = None,
    *,
    folds: FoldChoice | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> SeriesValidation:
    """Hide gauges in turn, fit the model to the others, and score its hydrographs for the hidden ones.

    Args:
        hydrographs: The gauges' records, from `read_hydrographs`.
        model: `DailyFlows()`, or by default `SpaceTimeKriging()`.
        folds: The groups that are hidden together: their number, `loo`, or a table of `id, fold` or its path.
            By default, every twelfth gauge.
        level: The probability of the interval from `lower` to `upper`.
        seed: Seeds the random division of the gauges into folds.

    Returns:
        `predictions` and `duration`, as a fit's `predict` and `duration` give them. `scores` has a row for
        each gauge and method, with the columns of scores.csv in docs/series.md.
    """
    model = checked_model(model)
    check_hydrographs(hydrographs)
    check_level(level)
    if len(hydrographs.recorded) < 3:
        raise InputError(f"validation needs at least 3 gauges with values, not {len(hydrographs.recorded)}")
    members = _fold_rows(hydrographs, folds, seed)
    in_folds = np.concatenate(members)
    rows = np.sort(in_folds)
    takes_part = np.isin(np.arange(len(hydrographs)), rows)
    hydrographs = hydrographs.hide(~takes_part[:, None])
    model.prepare(hydrographs)
    by_fold = run_tasks(_predict_fold, _SeriesFoldJob(hydrographs, model, level), members, "Validating")
    flows = rows_of(joined(list(by_fold)), np.argsort(in_folds))
    ids = hydrographs.ids[rows]
    return SeriesValidation(
        flows.series_table(ids, hydrographs.times),
        _scores(hydrographs, model.name, Trials(rows, flows), members),
        level,
        duration=flows.duration_table(ids),
        trials=Trials(rows, flows),
    )


def quick_scores(fit: SeriesFit, level: float) -> pd.DataFrame:
    """Score the fit on gauges that are each predicted from the others, without refitting its parameters."""
    hydrographs = fit.hydrographs
    trials = fit.trials(level)
    table = []
    for k, row in enumerate(trials.rows):
        scores = flow_scores(hydrographs.discharge_m3s[row], trials.flows, k)
        table.append({"method": fit.model.name, "id": hydrographs.ids[row]} | scores)
    return pd.DataFrame(table, columns=["method", "id", *SCORES])


def checked_model(model: SeriesModel | None) -> SeriesModel:
    """The user's model for hydrographs, or the default one. Anything else is refused."""
    if model is None:
        return SpaceTimeKriging()
    check_kind(model, SeriesModel, "DailyFlows() or SpaceTimeKriging()")
    return model


def _fold_rows(hydrographs: Hydrographs, folds: FoldChoice | None, seed: int) -> list[Ints]:
    """The rows of the gauges in each fold. By default, a fold takes every twelfth recorded gauge."""
    recorded = hydrographs.recorded
    if folds is None:
        return [recorded[k::_USUAL_FOLDS] for k in range(min(len(recorded), _USUAL_FOLDS))]
    # `Folds.of` takes `Gauges`, so each hydrograph is reduced to a single value, its mean.
    means = Gauges(hydrographs.catchments, row_means(hydrographs.specific)[:, None], np.array([0]))
    split = Folds.of(means, folds, seed)
    rows = pd.Index(hydrographs.ids).get_indexer(split.gauges.ids)
    return [rows[members] for members in split.members()]


class _SeriesFoldJob(NamedTuple):
    """What the folds of a validation share."""

    hydrographs: Hydrographs
    model: SeriesModel
    level: float


def _predict_fold(job: _SeriesFoldJob, rows: Ints) -> Flows:
    """Fit the model without the gauges in these rows, and predict their flows."""
    hydrographs = job.hydrographs
    is_hidden = np.isin(np.arange(len(hydrographs)), rows)
    with only_convergence_warnings():
        fit = job.model.fit_fold(hydrographs.hide(is_hidden[:, None]))
        stretches = fit.stretches(hydrographs.catchments.take(rows), job.level)
        return joined([stretch.flows for stretch in stretches])


@contextmanager
def only_convergence_warnings() -> Iterator[None]:
    """Suppress all warnings except convergence warnings.

    While values are hidden for a validation, warnings about the data would be misleading.
    """
    with collecting() as warnings:
        yield
    for warning in warnings:
        if isinstance(warning, ConvergenceWarning):
            warn(str(warning), ConvergenceWarning)


def _scores(hydrographs: Hydrographs, method: str, trials: Trials, members: list[Ints]) -> pd.DataFrame:
    """Score each gauge's predicted hydrograph, and three simpler predictions for comparison.

    `trials` has the predictions of the named `method`, and `members` has the rows of each fold. The simpler
    methods also use only the gauges outside a gauge's fold. The table has a row for each method and gauge.
    """
    neighbours = Neighbours.of(hydrographs)
    fold_of = {row: fold for fold in members for row in fold.tolist()}
    table = []
    for k, row in enumerate(trials.rows.tolist()):
        observed = hydrographs.discharge_m3s[row]
        name = hydrographs.ids[row]
        table.append({"method": method, "id": name} | flow_scores(observed, trials.flows, k))
        others = np.setdiff1d(hydrographs.recorded, fold_of[row])
        simpler = {
            "donor": neighbours.donor(row, others),
            "topkriging": neighbours.kriged(row, others),
            "nearest": neighbours.nearest(row, others),
        }
        for simple_method, specific in simpler.items():
            predicted = hydrographs.areas_km2[row] * specific
            if np.isfinite(observed + predicted).any():
                table.append({"method": simple_method, "id": name} | hydrograph_scores(observed, predicted))
    return pd.DataFrame(table, columns=["method", "id", *SCORES])
