"""No value of a hidden gauge reaches its own prediction, by any path.

Each test changes the records of one fold. That fold's predictions must stay the same to the bit, and the
other fold's must move, which shows that the change was one that a fit notices.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.models.registry import METHODS
from tests.daily_rivers import daily_rivers
from tests.flood_regions import flood_region, gev, weibull
from tests.models.spde.test_covariates import region as region_with_attributes
from tests.models.spde.test_local import rough_and_smooth

QUICK = sh.Adaptive(integration="mode", refinement=0.5)
MODELS = [sh.Adaptive(integration="mode"), sh.Areal(integration="mode"), *list(METHODS)[3:]]


def alternate(ids):
    return pd.DataFrame({"id": ids, "fold": np.arange(len(ids)) % 2})


def assert_only_the_others_move(before, after, hidden_ids):
    columns = [name for name in ("mean", "sd", "lower", "upper") if name in before]
    is_hidden = before["id"].isin(hidden_ids)
    pd.testing.assert_frame_equal(before[is_hidden][columns], after[is_hidden][columns], check_exact=True)
    assert not np.allclose(before[~is_hidden]["mean"], after[~is_hidden]["mean"])


def check_first_fold(gauges, model, **options):
    factors = np.ones(gauges.observed.shape)
    factors[::2] = np.random.default_rng(0).uniform(0.5, 2, factors[::2].shape)
    changed = replace(gauges, observed=gauges.observed * factors)
    folds = alternate(gauges.ids)
    before = sh.validate(gauges, model, folds=folds, **options).predictions
    after = sh.validate(changed, model, folds=folds, **options).predictions
    assert_only_the_others_move(before, after, gauges.ids[::2])


@pytest.mark.parametrize("model", MODELS, ids=lambda model: getattr(model, "name", model))
def test_each_method(model, gauges):
    check_first_fold(gauges, model)


def test_the_check_fails_where_the_parameters_have_seen_all_values(gauges):
    with pytest.raises(AssertionError, match="values are different"):
        check_first_fold(gauges, sh.OrdinaryKriging(), refit=False)


@pytest.mark.parametrize(
    "model",
    [pytest.param(QUICK, marks=pytest.mark.slow), sh.UniversalKriging()],
    ids=lambda model: model.name,
)
def test_covariates_that_are_screened_shrunk_and_filled(model):
    shapes, table = region_with_attributes(lambda x, _: 200 * x[0] + 80 * x[1] ** 2, size=64, columns=5)
    table.loc[[2, 5], "x0"] = np.nan
    check_first_fold(sh.read_gauges(shapes, value="q", covariates=[table, "area"]), model)


def test_a_yearly_covariate_with_gaps(rivers):
    rain = rivers.records[["id", "year"]].merge(rivers.catchments[["id", "precip_mm"]])
    rain["precip_mm"] *= np.random.default_rng(0).lognormal(0, 0.1, len(rain))
    gauges = sh.read_gauges(rivers.catchments, rivers.records, covariates=[rain])
    assert np.isnan(gauges.given_covariates).any()
    check_first_fold(gauges, sh.UniversalKriging())


@pytest.mark.slow
def test_parameters_that_vary_from_tile_to_tile():
    gauges = sh.read_gauges(rough_and_smooth()[:600], value="q", unit="mm")
    is_hidden = np.arange(len(gauges)) % 2 == 0
    assert QUICK.fit(gauges.hide(is_hidden[:, None])).tiles()["climate_sd"].nunique() > 1
    check_first_fold(gauges, QUICK)


@pytest.mark.parametrize(
    ("model", "statistic", "law"),
    [(QUICK, "max", gev(0.25)), (sh.TopKriging(), "max", gev(0.25)), (sh.Regression(), "min7", weibull(2))],
    ids=["adaptive floods", "topkriging floods", "regression low flows"],
)
def test_return_periods(model, statistic, law):
    region = flood_region(law, gauges=30, seed=1)
    ids = region.rivers.catchments["id"]
    changed = region.records.copy()
    changed.loc[changed["id"].isin(ids[::2]), "discharge_m3s"] **= 1.5

    def predictions(records):
        gauges = sh.read_gauges(
            region.rivers.catchments,
            records,
            statistic=statistic,
            return_period=[10, 100],
            covariates="precip_mm",
        )
        return sh.validate(gauges, model, folds=alternate(ids)).predictions

    assert_only_the_others_move(predictions(region.records), predictions(changed), ids[::2])


@pytest.mark.parametrize("covariates", [[], ["snow"]], ids=["alone", "with a covariate"])
def test_daily_flows(covariates):
    made = daily_rivers(6, 60, 1)
    hydrographs = sh.read_hydrographs(made.catchments, made.records, covariates=covariates)
    discharge = hydrographs.discharge_m3s.copy()
    discharge[::2] = 3 * discharge[::2, ::-1]
    folds = alternate(hydrographs.ids)
    before = sh.validate_series(hydrographs, sh.DailyFlows(), folds=folds)
    after = sh.validate_series(replace(hydrographs, discharge_m3s=discharge), sh.DailyFlows(), folds=folds)
    assert_only_the_others_move(before.predictions, after.predictions, hydrographs.ids[::2])
    assert_only_the_others_move(before.duration, after.duration, hydrographs.ids[::2])
