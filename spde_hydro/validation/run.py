"""Cross-validation of any methods on the same folds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints
from spde_hydro.catchments.gauges import Gauges, check_gauges
from spde_hydro.catchments.nesting import contains_another
from spde_hydro.errors import InputError, check_choice, warn
from spde_hydro.models.base import Fit, Learned, Model
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, joined, map_arrays
from spde_hydro.models.prediction import checks_table
from spde_hydro.models.registry import models_of
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.parallel import run_tasks, single_threaded_blas
from spde_hydro.text import Brief
from spde_hydro.validation.exceedances import return_period_scores, with_exceedances
from spde_hydro.validation.folds import FoldChoice, Folds
from spde_hydro.validation.scenarios import SCENARIOS, Scenario
from spde_hydro.validation.scores import score_table

_QUICK_FOLDS = 10
_LEAST_CHECKED_GAUGES = 4


@dataclass(frozen=True, eq=False)
class Validation(Brief):
    """What `validate` gives: `predictions` for each method and value, and `scores` for each method."""

    predictions: pd.DataFrame
    scores: pd.DataFrame
    level: float = 0.95

    def for_return_period(self, period: float) -> "Validation":
        """The rows of one of the return periods."""

        def of_period(table: pd.DataFrame) -> pd.DataFrame:
            return table[table["return_period"] == period].reset_index(drop=True)

        return Validation(of_period(self.predictions), of_period(self.scores), self.level)


def validate(
    gauges: Gauges,
    models: Model | str | Sequence[Model | str] = "adaptive",
    *,
    folds: FoldChoice = 10,
    scenario: str = "ungauged",
    record_length: int | None = None,
    long_term: bool = False,
    refit: bool = True,
    seed: int = 0,
    level: float = 0.95,
) -> Validation:
    """Hide gauges in turn, predict them from the others, and score that.

    Args:
        gauges: The gauges and their records, from `read_gauges`.
        models: A model or a method's name, or a list of them.
        folds: The groups that are hidden together: their number, `loo` for one gauge at a time, or a table of
            `id, fold` and perhaps `known_year`, or its path.
        scenario: `ungauged` hides a record whole; `partial` leaves the gauge a short one; `neighbours` hides
            it and shortens those of its three nearest.
        record_length: The years in a short record; by default 1.
        long_term: Scores the mean over the period, of complete records.
        refit: Estimates the parameters without each fold; if false, once from all the values.
        seed: Seeds the random division into folds, and the choice of the years that short records keep.
        level: The probability of the interval from `lower` to `upper`.

    Returns:
        `predictions` for each method and value, and `scores` for each method and any return period.

    Example:
        `validate(gauges, ["adaptive", "topkriging"], folds=5).scores`
    """
    check_gauges(gauges)
    check_choice("scenario", scenario, SCENARIOS)
    if record_length is not None and record_length < 0:
        raise InputError(f"the record length must be 0 or more, not {record_length}")
    if scenario == "ungauged" and record_length:
        raise InputError("an ungauged target has no record: use the scenario partial with a record length")
    methods = models_of(models)
    plan = Scenario(scenario, Folds.of(gauges, folds, seed), 1 if record_length is None else record_length)
    _check_scored(plan, long_term)
    tables = []
    ask = Ask([level, *CHECKED], as_recorded=True)
    for model, label in zip(methods, _distinct_labels(methods), strict=True):
        estimates = _cross_validate(model, plan, refit, ask)
        table = _prediction_table(plan, estimates, ask, long_term=long_term)
        table.insert(0, "method", label)
        tables.append(table)
    predictions = pd.concat(tables, ignore_index=True)
    return Validation(predictions, _scores(predictions, plan.folds.gauges), level)


def _distinct_labels(models: Sequence[Model]) -> list[str]:
    """The models' names, with `_2`, `_3` and so on after those that are repeated."""
    seen: Counter[str] = Counter()
    labels = []
    for model in models:
        seen[model.name] += 1
        labels.append(model.name if seen[model.name] == 1 else f"{model.name}_{seen[model.name]}")
    return labels


def _scores(predictions: pd.DataFrame, gauges: Gauges) -> pd.DataFrame:
    """A row of scores for each method, and for each return period if the gauges have any."""
    nested_ids = gauges.ids[contains_another(gauges.catchments)]
    if gauges.extremes is None:
        return score_table(predictions, nested_ids)
    scores = [
        score_table(table, nested_ids).join(return_period_scores(table), on="method")
        for _, table in predictions.groupby("return_period")
    ]
    return pd.concat(scores, ignore_index=True)


def quick_checks(fit: Fit, seed: int = 0) -> pd.DataFrame | None:
    """Predict each gauge's record from other gauges, without refitting; None if the gauges are too few."""
    if len(fit.gauges.recorded) < _LEAST_CHECKED_GAUGES:
        return None
    table = fit.leave_out() if isinstance(fit, SpdeFit) else _folds_without_refitting(fit, seed)
    table.insert(0, "method", fit.model.name)
    return table


def _folds_without_refitting(fit: Fit, seed: int) -> pd.DataFrame:
    """The table of predictions for random folds of the fit's gauges, at its own parameters."""
    gauges = fit.gauges
    # The fit's state is for all its gauges, so those without a record stay, in a fold of their own.
    fold = np.full(len(gauges), -1)
    fold[gauges.recorded] = Folds.of(gauges, _QUICK_FOLDS, seed).fold
    folds = Folds(gauges, fold, turn=np.zeros(gauges.known.shape, dtype=int))
    scenario = Scenario("ungauged", folds, length=0)
    ask = Ask(CHECKED, as_recorded=True)
    estimates = _predict_folds(_FoldJob(fit.model, gauges, scenario, fit.learned, ask))
    return _prediction_table(scenario, estimates, ask, long_term=False)


def _check_scored(plan: Scenario, long_term: bool) -> None:
    """Refuse a validation that would have no values to score.

    With `long_term`, only complete records are scored, and a warning counts the gauges that are left out.
    """
    complete = plan.folds.gauges.known.all(axis=1)
    if long_term and not complete.any():
        raise InputError("no gauge has a value in every year, so no long-term mean is known: narrow --years")
    if long_term and not complete.all():
        warn(f"{(~complete).sum()} gauges lack some years, so their long-term means are not scored")
    if not long_term and not plan.scored().any():
        raise InputError(
            f"records of {plan.length} years leave no year to score: shorten them, or use --long-term"
        )


class _FoldJob(NamedTuple):
    """What the folds of one method's validation share."""

    model: Model
    gauges: Gauges
    plan: Scenario
    learned: Learned | None
    """The parameters for all the folds, or None if each fold estimates its own."""
    ask: Ask


def _cross_validate(model: Model, plan: Scenario, refit: bool, ask: Ask) -> list[Estimate]:
    """Predict every gauge while it is held out. Without `refit`, all the folds share one set of parameters.

    The list has an estimate for each return period, or a single one if there are no return periods.
    """
    gauges = model.usable(plan.folds.gauges)
    with single_threaded_blas():
        model.prepare(gauges)
        learned = None if refit else model.learned(gauges, predictions_only=True)
        return _predict_folds(_FoldJob(model, gauges, plan, learned, ask))


def _predict_folds(job: _FoldJob) -> list[Estimate]:
    """Predict every fold, and join the estimates in the gauges' order.

    The list has an estimate for each return period, or a single one if there are no return periods.
    """
    folds = job.plan.folds.members()
    by_fold = run_tasks(_predict_fold, job, folds, f"Validating {job.model.name}")
    in_order = np.argsort(np.concatenate(folds))
    return [joined(of_period).take(in_order) for of_period in zip(*by_fold, strict=True)]


def _predict_fold(job: _FoldJob, fold: Ints) -> list[Estimate]:
    """Predict the gauges in one `fold`, while the scenario's values are hidden.

    Unless the job has parameters already, they are first estimated without the hidden values. The list has an
    estimate for each return period, or a single one if there are no return periods.
    """
    model, gauges, plan, learned, ask = job
    if learned is None:
        learned = model.learned(model.usable(gauges.hide(plan.hidden(fold))), predictions_only=True)
    by_trial = []
    for rows, hidden in plan.trials(fold):
        fits = model.conditioned(model.usable(gauges.hide(hidden)), learned).by_return_period()
        targets = gauges.catchments.take(rows)
        by_trial.append([fit.estimate(targets, gauges.given_covariates[rows], ask) for fit in fits])
    return [joined(of_period) for of_period in zip(*by_trial, strict=True)]


def _prediction_table(
    plan: Scenario, estimates: list[Estimate], ask: Ask, *, long_term: bool
) -> pd.DataFrame:
    """A table of the held-out values beside their estimates.

    The values are return levels if the gauges have extremes. Otherwise they are each gauge's mean over the
    years with `long_term`, and its single years without.
    """
    gauges = plan.folds.gauges
    if gauges.extremes is not None:
        return _return_level_table(gauges, estimates, ask)
    (estimate,) = estimates
    if long_term:
        means = replace(gauges, observed=gauges.observed.mean(axis=1, keepdims=True), years=np.array([0]))
        as_one_year = map_arrays(lambda values: values[:, None], estimate.period)
        return checks_table(means, means.observed, as_one_year, ask.levels)
    scored_values = np.where(plan.scored(), gauges.observed, np.nan)
    return checks_table(gauges, scored_values, estimate.annual, ask.levels)


def _return_level_table(gauges: Gauges, estimates: list[Estimate], ask: Ask) -> pd.DataFrame:
    """A table of the estimated return levels beside those of the gauges' own records, for each period.

    Each row also says how often the gauge's yearly extremes exceeded the estimate.
    """
    by_period = [gauges]
    if gauges.return_periods:
        by_period = [gauges.for_return_period(period) for period in gauges.return_periods]
    tables = []
    for of_period, estimate in zip(by_period, estimates, strict=True):
        table = checks_table(of_period, of_period.observed, estimate.annual, ask.levels)
        tables.append(with_exceedances(table, of_period))
    return pd.concat(tables, ignore_index=True)
