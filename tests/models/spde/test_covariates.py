"""Tables of attributes: reading, gaps, shrinkage, and what is not linear."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh
from spde_hydro.catchments.gaps import VARIANTS
from spde_hydro.models.estimate import Ask
from spde_hydro.models.spde.solvers.system import GaugeSystem
from spde_hydro.simulate.terrain import matern_at

QUICK = sh.Adaptive(integration="mode", refinement=0.5)


def region(value, size=240, columns=2, seed=0):
    """Scattered squares, and a table with the attributes x0, x1 ..., whose part of q is `value`."""
    rng = np.random.default_rng(seed)
    xy, x = rng.uniform(0, 5e5, (size, 2)), np.random.default_rng(seed + 1).standard_normal((columns, size))
    q = 2000 + 60 * matern_at(xy, 3e5, 1, 1, rng)[:, 0] + 40 * rng.standard_normal(size) + value(x, rng)
    shapes = gpd.GeoDataFrame(
        {"id": np.arange(size).astype(str), "q": q}, geometry=shapely.box(*xy.T, *xy.T + 8e3), crs=3035
    )
    return shapes, pd.DataFrame({"id": shapes["id"]} | {f"x{k}": own for k, own in enumerate(x)})


def predicted(shapes, table, count=120, model=QUICK):
    fit = model.fit(sh.read_gauges(shapes[:count], value="q", covariates=[] if table is None else [table]))
    return fit, fit.predict(shapes[count:]).assign(q=shapes["q"][count:].to_numpy())


def rmse(*arguments, **options):
    found = predicted(*arguments, **options)[1]
    return np.sqrt(np.mean((found["mean"] - found["q"]) ** 2))


def test_a_table_gives_its_numbers_and_categories(squares, square_records, tmp_path):
    table = squares[["id"]].assign(
        name=list("uvwxyz"), slope=[1.5, 2, 3, 4, 5, 6], rock=["lime", "shale"] * 3, flag="A", wet=range(6)
    )
    table.to_csv(path := tmp_path / "attributes.csv", index=False)
    with pytest.warns(sh.DataWarning, match="name, flag are names"):
        gauges = sh.read_gauges(squares, square_records, covariates=[path])
    assert [own.name for own in gauges.covariates] == ["slope", "rock=lime", "rock=shale", "wet"]
    np.testing.assert_array_equal(gauges.covariate_values[:2, 0], [[1.5, 1, 0, 0], [2, 0, 1, 1]])
    some = sh.read_gauges(
        squares.assign(soil=list("ppqqqq")), square_records, covariates=[f"{path}:wet,slope", "soil"]
    )
    np.testing.assert_array_equal(some.covariate_values[0, 0], [0, 1.5, 1, 0])
    with pytest.raises(sh.InputError, match="no column 'height'"):
        sh.read_gauges(squares, square_records, covariates=[f"{path}:height"])


def test_a_yearly_table_gives_each_of_its_columns(squares, square_records):
    table = square_records[["id", "year"]].assign(precip_mm=np.arange(30.0), pet_mm=500)
    np.testing.assert_array_equal(
        sh.read_gauges(squares, square_records, covariates=[table]).covariate_values[1, 2], [7, 500]
    )


def test_categories_are_learnt_and_predict_takes_a_table_that_lacks_one(cli, tmp_path):
    shapes, table = region(lambda x, _: 400 * (x[0] > 0))
    table = table.assign(rock=np.where(table.pop("x0") > 0, "karst", "granite"))
    sh.save_fit(predicted(shapes, table)[0], tmp_path / "fit.spde")
    karst = table[120:].query("rock == 'karst'")
    karst.assign(id="t" + karst["id"]).to_csv(tmp_path / "new.csv", index=False)
    shapes.loc[karst.index].assign(id="t" + karst["id"]).to_file(tmp_path / "t.gpkg")
    cli(
        "predict",
        tmp_path / "fit.spde",
        tmp_path / "t.gpkg",
        "--covariate",
        tmp_path / "new.csv",
        "--out",
        tmp_path,
    )
    assert (
        np.median(
            abs(
                gpd.read_file(tmp_path / "runoff.gpkg", layer="runoff")["mean"]
                - shapes["q"][karst.index].to_numpy()
            )
        )
        < 60
    )


@pytest.mark.parametrize("model", [QUICK, sh.UniversalKriging()], ids=lambda model: model.name)
def test_a_gap_is_filled_and_widens_the_interval(model):
    shapes, table = region(lambda x, _: 200 * x[0])
    table["x1"] = 0.8 * table["x0"] + 0.6 * table["x1"]
    whole = predicted(shapes, table, model=model)[1]
    table.loc[[3, *range(120, 200)], "x0"] = np.nan
    with pytest.warns(sh.DataWarning, match="x0 have gaps at 120"):
        found = predicted(shapes, table, model=model)[1]
    assert np.median(np.sqrt((found["sd"] ** 2 - whole["sd"] ** 2)[:80])) == pytest.approx(200 * 0.6, rel=0.2)
    assert found["q"].between(found["lower"], found["upper"])[:80].mean() > 0.88
    assert np.median(found["sd"][80:] / whole["sd"][80:]) < 1.15


@pytest.mark.parametrize("statistic", ["mean", "q95"])
def test_a_gap_in_a_network_widens_the_basins_below_it_alone(statistic, rivers, monkeypatch):
    """Against whole maps with each of the fills, which is what the shortcut stands for."""
    records = rivers.records.rename(columns={"runoff_mm": "value"})
    gauges = sh.read_gauges(
        rivers.catchments, records, unit="mm/day", statistic=statistic, covariates=["precip_mm", "area"]
    )
    fit = sh.UniversalKriging().fit(gauges)
    units = fit.targets(rivers.units)
    covariates = gauges.covariates_of(units).copy()
    gap = units.network.order[-1]
    covariates[gap, :, 0] = np.nan

    def mapped(variant):
        return fit.estimate(units, gauges.filled(covariates, variant), Ask()).annual

    usual = mapped(None)
    expected = np.mean([(mapped(variant).mean - usual.mean) ** 2 for variant in range(VARIANTS)], axis=0)
    sizes = []
    estimate = type(fit)._estimate  # noqa: SLF001 - to count the work

    def counting(self, targets, *rest):
        sizes.append(len(targets))
        return estimate(self, targets, *rest)

    monkeypatch.setattr(type(fit), "_estimate", counting)
    added = fit.estimate(units, covariates, Ask()).annual.sd ** 2 - usual.sd**2
    np.testing.assert_allclose(added, expected, rtol=1e-4, atol=1e-8 * expected.max())
    assert 1 < (expected[:, 0] > 1e-12 * expected.max()).sum() < len(units) / 4
    assert sizes.count(len(units)) == 2  # the units and their basins, once each


_MISSED = pytest.mark.xfail(strict=True, reason="50 useless columns cost 2.1%: see docs/model.md")


@pytest.mark.parametrize("collinear", [True, pytest.param(False, marks=_MISSED)])
@pytest.mark.slow
def test_useless_and_collinear_columns_cost_little(collinear):
    ratios = []
    for seed in range(0, 8 if collinear else 20, 2):
        shapes, table = region(lambda x, _: 200 * x[0] - 100 * x[1], 500, 52, seed)
        copies = {f"x{k}": table[f"x{k % 2}"] + 0.1 * table[f"x{k}"] for k in range(2, 52) if collinear}
        ratios.append(
            rmse(shapes, table.assign(**copies), 200) / rmse(shapes, table[["id", "x0", "x1"]], 200)
        )
    assert np.mean(ratios) < 1.02


def test_more_columns_than_gauges():
    shapes, table = region(lambda x, _: 200 * x[0], columns=60)
    assert rmse(shapes, table, 40) < 0.5 * rmse(shapes, None, 40)


def test_a_curved_response_is_followed_and_shown():
    shapes, table = region(lambda x, _: 200 * x[0] + 150 * x[0] ** 2 - 50 * x[1])
    assert rmse(shapes, table) < 0.65 * rmse(
        shapes, table, model=sh.Adaptive(refinement=0.5, nonlinear=False)
    )
    found = predicted(shapes, table)[0].contributions().set_index("covariate")
    low, high = found["low"], found["high"]
    expected = [200 * (high - low)["x0"] + 150 * (high**2 - low**2)["x0"], -50 * (high - low)["x1"]]
    np.testing.assert_allclose(found["change"], expected, rtol=0.25)


@pytest.mark.parametrize("in_table", [False, True])
def test_a_category_is_one_however_it_is_typed(squares, square_records, in_table):
    typed = squares.assign(rock=["grès", "GRÈS", "gre\u0300s.", "red  marl", "Red marl ", "\uff52ed marl"])
    source = pd.DataFrame(typed[["id", "rock"]]) if in_table else "rock"
    gauges = sh.read_gauges(typed, square_records, covariates=[source])
    assert [own.name for own in gauges.covariates] == ["rock=grès", "rock=red marl"]
    np.testing.assert_array_equal(gauges.covariate_values[:, 0], [[1, 0]] * 3 + [[0, 1]] * 3)


def test_the_area_is_shown_in_km2(squares, square_records):
    gauges = sh.read_gauges(squares, square_records, covariates=["area"])
    shown, areas = sh.Regression().fit(gauges).contributions().iloc[0], gauges.catchments.areas / 1e6
    assert 0.99 * areas.min() <= shown["low"] <= shown["high"] <= 1.01 * areas.max()


def test_intervals_are_wider_where_gauges_are_erratic():
    shapes, table = region(
        lambda x, rng: 100 * x[0] + 60 * np.exp(x[1]) * rng.standard_normal(x.shape[1]), 400
    )
    found, x1 = predicted(shapes, table, 200)[1], table["x1"][200:].to_numpy()
    assert found["sd"][x1 > 1].median() > 2 * found["sd"][x1 < -1].median()


def test_targets_beyond_the_gauges_are_flagged():
    shapes, table = region(lambda x, _: 100 * x[0])
    table.loc[120:, ["x0", "x1"]] = table.loc[120:, ["x0", "x1"]].clip(-1, 1)
    table.loc[125, "x1"] = 9
    with pytest.warns(sh.DataWarning, match="1 target outside the gauges' range of x1"):
        found = predicted(shapes, table)[1]
    assert found["id"][found["outside_range"]].tolist() == ["125"]


def test_the_new_terms_have_right_gradients_and_are_stored(monkeypatch, tmp_path):
    monkeypatch.setattr("spde_hydro.inference.tails._SETTLED", 1e-10)
    shapes, table = region(
        lambda x, rng: 100 * x[0] + 60 * np.exp(x[1]) * rng.standard_normal(x.shape[1]), 200, 6
    )
    fit, found = predicted(shapes, table, 150)
    problem, free, held = QUICK.pose(fit.gauges)
    point, names, system = (
        held | {p.name: 1.1 * p.start for p in free},
        [p.name for p in free],
        GaugeSystem.of(problem),
    )
    assert {
        "slopes_sd",
        "climate_covariates_sd",
        "gauge_covariate_factor",
        "climate_covariate_factor",
    } <= set(names)
    for name, slope in zip(names, system.likelihood(point, names, False)[0].slopes, strict=True):
        up, down = (
            system.likelihood(point | {name: point[name] * np.exp(h)}, (), False)[0].value
            for h in (1e-3, -1e-3)
        )
        assert slope == pytest.approx((up - down) / 2e-3, rel=2e-3, abs=2e-3), name
    sh.save_fit(fit, tmp_path / "fit.spde")
    pd.testing.assert_frame_equal(
        sh.load_fit(tmp_path / "fit.spde").predict(shapes[150:]), found.drop(columns="q")
    )
