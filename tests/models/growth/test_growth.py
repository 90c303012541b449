"""Pooled growth curves, against simulated regions whose quantiles are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spde_hydro as sh
from spde_hydro.catchments.frequency import Curves, Extremes
from spde_hydro.models.growth import pooling
from spde_hydro.models.growth.dependence import Dependence
from spde_hydro.models.growth.pooling import Pool, learn_growth
from spde_hydro.models.growth.prior import as_fields
from spde_hydro.models.growth.sampling import LEVEL, SHAPE, sampling_errors
from spde_hydro.models.registry import METHODS, model_class
from tests.flood_regions import flood_region, gev, weibull

QUICK = sh.Adaptive(integration="mode")


def read(region, period=100, statistic="max", records=None, **options):
    records = region.records if records is None else records
    return sh.read_gauges(
        region.rivers.catchments, records, statistic=statistic, return_period=period, **options
    )


def pooled(gauges):
    pool = Pool.of(gauges, learn_growth(gauges))
    return pool.at(pool.gauge_sites)


@pytest.fixture(scope="module")
def region():
    return flood_region(gev(0.25), gauges=30, seed=1)


@pytest.fixture(scope="module")
def floods(region):
    return QUICK.fit(read(region, [100, 2, 10]))


def test_heavy_tails_are_not_drawn_towards_gumbel():
    ratios = []
    covers = []
    for seed in range(4):
        region = flood_region(gev(0.25), gauges=50, seed=seed)
        mapped = QUICK.fit(read(region)).predict()
        truth = region.quantile(0.99)
        ratios.append(np.median(mapped["mean"] / truth))
        covers.append(np.mean((mapped["lower"] < truth) & (truth < mapped["upper"])))
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)
    assert np.mean(covers) >= 0.9


def test_the_shape_is_pooled_as_much_as_the_region_is_even():
    uneven = flood_region(gev(lambda east: 0.5 * east - 0.15), years=50)
    east = uneven.rivers.catchments.centroid.x
    shapes = pooled(read(uneven)).mean[:, SHAPE]
    assert np.corrcoef(shapes, east)[0, 1] > 0.85
    assert shapes.std() > 3 * pooled(read(flood_region(gev(0.1), years=50))).mean[:, SHAPE].std()


def test_the_shape_follows_a_covariate():
    region = flood_region(gev(lambda east: 0.35 * (np.arange(80) % 2)[:, None] - 0.1))
    region.rivers.catchments["flashy"] = np.arange(80) % 2
    shapes = pooled(read(region, covariates="flashy")).mean[:, SHAPE]
    true_difference = 0.341 - 0.107
    assert shapes[1::2].mean() - shapes[::2].mean() == pytest.approx(true_difference, rel=0.25)


def test_shared_years_are_measured_and_widen_the_shape(monkeypatch):
    gauges = read(flood_region(gev(0.1)))
    dependence = learn_growth(gauges).dependence
    distances = np.array([5e3, 20e3, 80e3])
    np.testing.assert_allclose(dependence.between(distances), 0.8 * np.exp(-distances / 20e3), atol=0.12)
    honest = pooled(gauges).covariance[:, SHAPE, SHAPE]
    monkeypatch.setattr(Dependence, "of", lambda *_: Dependence(0, 0, 1))
    assert np.median(honest / pooled(gauges).covariance[:, SHAPE, SHAPE]) > 1.2


@pytest.mark.parametrize(
    ("law", "is_low"), [(stats.genextreme(-0.2, 1, 0.3), False), (stats.weibull_min(3), True)]
)
def test_the_sampling_errors_are_those_of_simulated_records(law, is_low):
    extremes = Extremes(law.rvs((20_000, 25), random_state=0), np.arange(25), is_low)
    true = Extremes(law.ppf((np.arange(100_000)[None] + 0.5) / 100_000), np.arange(100_000), is_low).curves
    bias, covariances = sampling_errors(extremes.take([0]), Curves(*true))
    errors = np.column_stack(
        [(as_fields(extremes.curves) - as_fields(true))[:, :2], extremes.means / law.mean() - 1]
    )
    np.testing.assert_allclose(bias[0, :2], errors.mean(axis=0)[:2], atol=0.005)
    expected = covariances[0][np.ix_([0, 1, LEVEL], [0, 1, LEVEL])]
    sds = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(sds, errors.std(axis=0), rtol=0.08)
    np.testing.assert_allclose(expected / np.outer(sds, sds), np.corrcoef(errors.T), atol=0.07)


def test_the_likelihood_has_the_right_slopes(floods):
    (system,) = floods.growth.pool.blocks()
    point = floods.growth.state.point
    for name, slope in zip(point, system.likelihood(point, list(point)).slopes, strict=True):
        up, down = (
            system.likelihood(point | {name: point[name] * np.exp(h)}, ()).value for h in (1e-4, -1e-4)
        )
        assert slope == pytest.approx((up - down) / 2e-4, abs=1e-5), name


def test_several_periods_share_a_fit_and_never_cross(floods, region, tmp_path):
    table = floods.predict(region.rivers.units)
    for column in ("mean", "lower", "upper", "local_mean"):
        by_period = table.pivot(index="id", columns="return_period", values=column)
        assert list(by_period) == [2, 10, 100] and (np.diff(by_period) >= 0).all()
    alone = QUICK.fit(read(region, 10)).predict(region.rivers.units)
    pd.testing.assert_frame_equal(table.query("return_period == 10").reset_index(drop=True), alone)
    sh.save_fit(floods, tmp_path / "fit.spde")
    pd.testing.assert_frame_equal(sh.load_fit(tmp_path / "fit.spde").predict(region.rivers.units), table)
    with pytest.raises(sh.InputError, match=r"for_return_period"):
        floods.draws()


def test_draws_and_checks_are_of_the_return_level(floods):
    fit = floods.for_return_period(50)
    table = fit.predict()
    draws = fit.draws(count=2000)[..., 0]
    assert np.median(draws.mean(axis=0) / (table["mean"] - table["effect"])) == pytest.approx(1, abs=0.03)
    assert np.median(draws.std(axis=0) / table["field_sd"]) == pytest.approx(1, abs=0.35)
    for groups in (None, {name: k % 3 for k, name in enumerate(table["id"])}):
        checks = fit.leave_out(groups)
        assert np.median(checks["mean"] / table["mean"]) == pytest.approx(1, abs=0.1)
        assert checks["observed"].between(checks["lower"], checks["upper"]).mean() > 0.85
    assert (fit.gauge_table()["n_years"] == 30).all()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"adaptive", "areal", "centroid"}))
def test_every_method_maps_the_level_under_the_same_curves(region, floods, method):
    mapped = model_class(method)().fit(read(region, [2, 100])).predict()
    ratios = [
        np.divide(*table["mean"].to_numpy().reshape(-1, 30)[[-1, 0]]) for table in (mapped, floods.predict())
    ]
    np.testing.assert_allclose(*ratios, rtol=1e-6)


def test_low_flows_are_pooled_with_their_dry_years():
    region = flood_region(weibull(3, dry=lambda east: np.clip(1.2 * east - 0.6, 0, 1)), gauges=60, seed=2)
    table = QUICK.fit(read(region, [2, 10], "min7")).predict()
    two, ten = (table[table["return_period"] == period] for period in (2, 10))
    truth = region.quantile(0.1)
    assert (ten["mean"].to_numpy() <= two["mean"].to_numpy()).all() and table["lower"].min() == 0
    assert 0.15 < np.mean(truth == 0) < 0.7
    assert np.mean((ten["mean"] == 0) == (truth == 0)) > 0.85
    assert np.mean((ten["lower"] <= truth) & (truth <= ten["upper"])) >= 0.9


def test_one_river_that_dries_keeps_its_dry_years():
    region = flood_region(weibull(3), gauges=30)
    records = region.records.copy()
    records.loc[(records["id"] == "G07") & (records["year"] % 2 == 0), "discharge_m3s"] = 0
    with pytest.warns(sh.DataWarning, match="does not fit gauges G07:"):
        mapped = QUICK.fit(read(region, 10, "min7", records)).predict().set_index("id")["mean"]
    assert mapped["G07"] == 0 and (mapped > 0).sum() >= 27


def test_a_misfit_and_a_trend_are_named_and_nothing_else():
    region = flood_region(gev(0.1), gauges=40)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sh.RegionalMean().fit(read(region))
    assert not [warning for warning in said if "trend" in str(warning) or "does not fit" in str(warning)]

    records = region.records.copy()
    is_regulated = records["id"] == "G05"
    flows = records["discharge_m3s"]
    records.loc[is_regulated, "discharge_m3s"] = flows[is_regulated] + 5 * flows[is_regulated].mean()
    records.loc[records["id"] == "G21", "discharge_m3s"] *= np.linspace(1, 3, 30)
    with pytest.warns(sh.DataWarning) as said:
        fit = sh.RegionalMean().fit(read(region, records=records))
    for text in (" ".join(str(warning.message) for warning in said), " ".join(fit.concerns())):
        assert "does not fit gauges G05:" in text and "auges G21 (rising) have a clear trend" in text


def test_validation_scores_the_years_of_hidden_gauges(region):
    gauges = read(region, [2, 10])
    folds = pd.DataFrame({"id": gauges.ids, "fold": np.arange(30) % 2})
    validation = sh.validate(gauges, "ordinary", folds=folds)
    assert validation.scores["return_period"].tolist() == [2, 10]
    scores = validation.scores.iloc[1]
    years = gauges.extremes.values
    mapped = validation.predictions.query("return_period == 10")["mean"].to_numpy()[:, None]
    assert scores["exceeded"] == pytest.approx(np.mean(years > mapped)) and scores["expected"] == 0.1
    losses = np.where(years > mapped, 0.9 * (years - mapped), 0.1 * (mapped - years))
    assert scores["quantile_score"] == pytest.approx(losses.mean())


@pytest.mark.parametrize("method", [QUICK, sh.TopKriging()])
def test_no_hidden_year_reaches_its_prediction(region, method):
    ids = region.rivers.catchments["id"]
    folds = pd.DataFrame({"id": ids, "fold": np.arange(30) % 2})
    changed = region.records.copy()
    changed.loc[changed["id"].isin(ids[::2]), "discharge_m3s"] **= 1.5
    before, after = (
        sh.validate(read(region, records=records), method, folds=folds).predictions[
            ["mean", "sd", "lower", "upper"]
        ]
        for records in (region.records, changed)
    )
    pd.testing.assert_frame_equal(before[::2], after[::2], check_exact=True)
    assert not np.allclose(before[1::2], after[1::2])


def test_awkward_records_give_finite_levels(squares):
    rng = np.random.default_rng(0)
    flows = pd.DataFrame(rng.gumbel(10, 3, (12, 6)), pd.RangeIndex(2000, 2012, name="year"), list("abcdef"))
    flows["a"] = 0
    flows["b"] = 7
    flows.loc[2003:, "c"] = np.nan
    flows.loc[:2005, "d"] = np.nan
    flows.loc[2005:, "e"] = np.nan
    flows.loc[2002:, "f"] = 0
    records = flows.reset_index().melt("year", var_name="id", value_name="discharge_m3s")
    for statistic in ("max", "min7"):
        for chosen in (records, records[records["id"].isin(["d", "e"])]):
            fit = QUICK.fit(sh.read_gauges(squares, chosen, statistic=statistic, return_period=[1.5, 1000]))
            table = fit.predict()[["mean", "sd", "lower", "upper", "field_sd"]]
            assert np.isfinite(table).all(axis=None) and (table >= 0).all(axis=None)


@pytest.mark.slow
def test_tiles_are_honest_and_nearly_as_good_as_one_system(monkeypatch):
    covers = []
    squares = []
    for seed in range(3):
        region = flood_region(gev(lambda east: 0.4 * east - 0.1), gauges=500, seed=seed)
        gauges = read(region)
        true_quantiles = np.transpose([region.quantile(p) for p in (np.arange(2000) + 0.5) / 2000])
        truth = stats.lmoment(true_quantiles, 3, axis=1)
        state = learn_growth(gauges)
        pool = Pool.of(gauges, state)
        assert len(pool.blocks()) > 2
        tiled = pool.at(pool.gauge_sites)
        with monkeypatch.context() as patch:
            patch.setattr(pooling, "_ONE_SYSTEM_GAUGES", 500)
            whole = Pool.of(gauges, state).at(pool.gauge_sites)
        covers.append(abs(tiled.mean[:, SHAPE] - truth) < 1.96 * np.sqrt(tiled.covariance[:, SHAPE, SHAPE]))
        squares.append([np.mean((fields.mean[:, SHAPE] - truth) ** 2) for fields in (tiled, whole)])
    assert np.mean(covers) > 0.9
    in_tiles, in_one = np.mean(squares, axis=0)
    assert in_tiles < 1.5 * in_one
