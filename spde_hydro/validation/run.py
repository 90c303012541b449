"""Cross-validation of any methods on the same folds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints
from spde_hydro.catchments.gauges import Gauges, check_gauges
from spde_hydro.catchments.nesting import nested
from spde_hydro.errors import InputError, check_choice, check_kind, warn
from spde_hydro.models.base import Fit, Learned, Model
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, each, joined
from spde_hydro.models.prediction import checks_table
from spde_hydro.models.registry import model_class
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.parallel import run_tasks, single_threaded_blas
from spde_hydro.text import Brief
from spde_hydro.validation.exceedances import return_period_scores, with_exceedances
from spde_hydro.validation.folds import Folds
from spde_hydro.validation.scenarios import SCENARIOS, Scenario
from spde_hydro.validation.scores import score_table


@dataclass(frozen=True, eq=False)
class Validation(Brief):
    """`predictions` has a row for each method and value, and `scores` one for each method."""

    predictions: pd.DataFrame
    scores: pd.DataFrame
    level: float = 0.95

    def for_return_period(self, period: float) -> "Validation":
        """The rows of one of the return periods."""
        tables = (table[table["return_period"] == period] for table in (self.predictions, self.scores))
        predictions, scores = (table.reset_index(drop=True) for table in tables)
        return Validation(predictions, scores, self.level)


def validate(
    gauges: Gauges,
    models: Model | str | Sequence[Model | str] = "adaptive",
    *,
    folds: Any = 10,
    scenario: str = "ungauged",
    record_length: int | None = None,
    long_term: bool = False,
    refit: bool = True,
    seed: int = 0,
    level: float = 0.95,
) -> Validation:
    """Hide gauges in turn, predict them from the others, and score that.

    Args:
        gauges: From `read_gauges`.
        models: A model or a method's name, or a list of them.
        folds: The groups that are hidden together: their number, `loo` for one gauge at a time, or a table of
            `id, fold` and perhaps `known_year`, or its path.
        scenario: `ungauged` hides a record whole; `partial` leaves the gauge a short one; `neighbours` hides
            it and shortens those of its three nearest.
        record_length: The years in a short record; by default 1.
        long_term: Scores the mean over the period, of complete records.
        refit: Estimates the parameters without each fold; if false, once from all the values.
        seed: Of the random numbers.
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
    given = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    methods = [model_class(model)() if isinstance(model, str) else model for model in given]
    for method in methods:
        check_kind(method, Model, "a model such as Adaptive(), or a method's name")
    if not methods:
        raise InputError("there is no method to validate")
    plan = Scenario(scenario, Folds.of(gauges, folds, seed), 1 if record_length is None else record_length)
    _check_scored(plan, long_term)
    tables = []
    ask = Ask([level, *CHECKED], as_recorded=True)
    for k, model in enumerate(methods):
        table = _table(plan, _cross_validate(model, plan, refit, ask), long_term, ask)
        earlier = sum(other.name == model.name for other in methods[:k])
        table.insert(0, "method", f"{model.name}_{earlier + 1}" if earlier else model.name)
        tables.append(table)
    predictions = pd.concat(tables, ignore_index=True)
    catchments = plan.folds.gauges.catchments
    nested_ids = catchments.ids[nested(catchments)]
    if gauges.extremes is None:
        return Validation(predictions, score_table(predictions, nested_ids), level)
    scores = [
        score_table(table, nested_ids).join(return_period_scores(table), on="method")
        for _, table in predictions.groupby("return_period")
    ]
    return Validation(predictions, pd.concat(scores, ignore_index=True), level)


def quick_checks(fit: Fit, seed: int = 0) -> pd.DataFrame | None:
    """Each record predicted from other gauges at the fit's own parameters; None if they are too few."""
    if len(fit.gauges.recorded) < 4:
        return None
    if isinstance(fit, SpdeFit):
        table = fit.leave_out()
    else:
        recorded = Folds.of(fit.gauges, 10, seed)
        fold = np.full(len(fit.gauges), -1)
        fold[fit.gauges.recorded] = recorded.fold
        plan = Scenario("ungauged", Folds(fit.gauges, fold, np.zeros(fit.gauges.known.shape, dtype=int)), 0)
        ask = Ask(CHECKED, as_recorded=True)
        table = _table(plan, _over_folds(fit.model, fit.gauges, plan, fit.learned, ask), False, ask)
    table.insert(0, "method", fit.model.name)
    return table


def _check_scored(plan: Scenario, long_term: bool) -> None:
    complete = plan.folds.gauges.known.all(axis=1)
    if long_term and not complete.any():
        raise InputError("no gauge has a value in every year, so no long-term mean is known: narrow --years")
    if long_term and not complete.all():
        warn(f"{(~complete).sum()} gauges lack some years, so their long-term means are not scored")
    if not long_term and not plan.scored().any():
        raise InputError(
            f"records of {plan.length} years leave no year to score: shorten them, or use --long-term"
        )


def _cross_validate(model: Model, plan: Scenario, refit: bool, ask: Ask) -> list[Estimate]:
    gauges = model.usable(plan.folds.gauges)
    with single_threaded_blas():
        model.prepare(gauges)
        return _over_folds(model, gauges, plan, None if refit else model.learned(gauges, lean=True), ask)


def _over_folds(
    model: Model, gauges: Gauges, plan: Scenario, learned: Learned | None, ask: Ask
) -> list[Estimate]:
    """An estimate for each return period, or else one. Without what was `learned`, each fold learns it."""
    folds = plan.folds.members()
    by_fold = run_tasks(_fold, (model, gauges, plan, learned, ask), folds, f"Validating {model.name}")
    in_order = np.argsort(np.concatenate(folds))
    return [joined(of_period).take(in_order) for of_period in zip(*by_fold, strict=True)]


def _fold(shared: tuple[Model, Gauges, Scenario, Learned | None, Ask], fold: Ints) -> list[Estimate]:
    model, gauges, plan, learned, ask = shared
    if learned is None:
        learned = model.learned(model.usable(gauges.hide(plan.hidden(fold))), lean=True)
    by_trial = []
    for rows, hidden in plan.trials(fold):
        fits = model.conditioned(model.usable(gauges.hide(hidden)), learned).by_return_period()
        targets = gauges.catchments.take(rows)
        by_trial.append([fit.estimate(targets, gauges.given_covariates[rows], ask) for fit in fits])
    return [joined(of_period) for of_period in zip(*by_trial, strict=True)]


def _table(plan: Scenario, estimates: list[Estimate], long_term: bool, ask: Ask) -> pd.DataFrame:
    gauges = plan.folds.gauges
    if gauges.extremes is not None:
        by_period = [gauges.for_return_period(period) for period in gauges.return_periods] or [gauges]
        tables = [
            with_exceedances(
                checks_table(of_period, of_period.observed, estimate.annual, ask.levels), of_period
            )
            for of_period, estimate in zip(by_period, estimates, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)
    (estimate,) = estimates
    if not long_term:
        return checks_table(
            gauges, np.where(plan.scored(), gauges.observed, np.nan), estimate.annual, ask.levels
        )
    means = replace(gauges, observed=gauges.observed.mean(axis=1, keepdims=True), years=np.array([0]))
    return checks_table(
        means, means.observed, each(lambda values: values[:, None], estimate.period), ask.levels
    )
