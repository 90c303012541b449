import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spde_hydro as sh

DAYS = pd.date_range("2001-01-01", "2002-12-31")
MM = 86.4 / 100
"""From m³/s on one of the `squares`."""


@pytest.fixture
def flows():
    return pd.Series(np.random.default_rng(0).lognormal(0, 1, len(DAYS)), DAYS)


def records(flows):
    return pd.DataFrame({"id": "a", "date": flows.index, "discharge_m3s": flows.to_numpy()})


@pytest.mark.parametrize("hourly", [False, True])
@pytest.mark.parametrize(
    ("name", "of_year"),
    [
        ("max", np.max),
        ("min7", lambda q: np.convolve(q, np.ones(7) / 7, "valid").min()),
        ("Q95", lambda q: np.percentile(q, 5)),
        ("q2.5", lambda q: np.percentile(q, 97.5)),
    ],
)
def test_a_statistic_is_of_each_years_daily_means(squares, flows, name, of_year, hourly):
    given = flows
    if hourly:
        given = pd.Series(
            np.outer(flows, np.linspace(0.5, 1.5, 24)).ravel(),
            pd.date_range(DAYS[0], periods=24 * len(DAYS), freq="h"),
        )
    gauges = sh.read_gauges(squares, records(given), statistic=name)
    np.testing.assert_allclose(
        gauges.observed[0], [MM * of_year(flows[year].to_numpy()) for year in ("2001", "2002")]
    )
    assert (gauges.unit, gauges.statistic) == ("mm/day", name.lower())
    assert [covariate.name for covariate in gauges.covariates] == ["area"]


def test_a_week_does_not_span_a_gap_and_a_peak_beside_one_is_reported(squares):
    flows = pd.Series(10.0, DAYS)
    flows["2001-06-01":"2001-06-09"], flows["2002-03-01"] = 1, 99
    flows = flows.drop(pd.to_datetime(["2001-06-05", "2002-03-02"]))
    assert sh.read_gauges(squares, records(flows), statistic="min7").observed[0, 0] == pytest.approx(
        MM * 34 / 7
    )
    with pytest.warns(sh.DataWarning, match="beside a gap for.*a in 2002"):
        sh.read_gauges(squares, records(flows), statistic="max")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "q100"}, "as in q95"),
        ({"return_period": 100}, "flood or a low flow"),
        ({"statistic": "max", "return_period": 1}, "over 1 year"),
        ({"statistic": "max", "return_period": 10}, "5 years or more"),
        (
            {
                "statistic": "max",
                "transfers": pd.DataFrame({"from": ["a"], "to": ["b"], "discharge_m3s": [1]}),
            },
            "mean flows",
        ),
    ],
)
def test_what_cannot_be_computed_is_refused(squares, flows, options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.read_gauges(squares, records(flows), **options)


def test_monthly_values_have_no_extremes(squares, flows):
    with pytest.raises(sh.InputError, match="daily or finer"):
        sh.read_gauges(squares, records(flows.resample("MS").mean()), statistic="max")


def maxima(rivers, years, seed=0):
    """Specific floods fall with the area to the power 0.3, everywhere alike."""
    table = rivers.catchments[["id", "area_km2"]].merge(
        pd.Series(range(2000, 2000 + years), name="year"), how="cross"
    )
    floods = stats.gumbel_r(1, 0.3).rvs(len(table), random_state=seed)
    return table.assign(discharge_m3s=table.pop("area_km2") ** 0.7 * floods)


def test_floods_on_a_network_do_not_add_up_and_are_named(cli, files, rivers, tmp_path):
    maxima(rivers, 12).to_csv(tmp_path / "q.csv", index=False)
    options = (
        "--statistic",
        "max",
        "--return-period",
        100,
        "--targets",
        files / "units.gpkg",
        "--out",
        tmp_path,
    )
    assert cli("map", files / "catchments.gpkg", tmp_path / "q.csv", *options).exit_code == 0
    fit = sh.load_fit(tmp_path / "fit.spde")
    table = fit.predict(rivers.units).query("not outside_range")
    km2 = table["discharge_m3s"] * 86.4 / table["mean"]
    truth = km2**-0.3 * 86.4 * stats.gumbel_r(1, 0.3).ppf(0.99)
    assert (
        np.median(abs(table["mean"] / truth - 1)) < 0.08
        and truth.between(table["lower"], table["upper"]).mean() > 0.95
    )
    assert pd.read_csv(tmp_path / "annual.csv").loc[0, ["statistic", "return_period", "unit"]].tolist() == [
        "max",
        100,
        "mm/day",
    ]
    assert "100-year highest daily flow" in (tmp_path / "report.html").read_text("utf-8")


def test_short_records_give_wider_intervals(rivers):
    def width(years):
        gauges = sh.read_gauges(rivers.catchments, maxima(rivers, years), statistic="max", return_period=100)
        table = sh.Adaptive(integration="mode").fit(gauges).predict()
        return np.median((table["upper"] - table["lower"]) / table["mean"])

    assert width(6) > 1.8 * width(60)


def test_low_flows_with_dry_rivers(rivers):
    table = rivers.records.assign(min7=(rivers.records["runoff_mm"] / 365 - 2.3).clip(lower=0))[
        ["id", "year", "min7"]
    ]
    gauges = sh.read_gauges(rivers.catchments, table, statistic="min7", unit="mm/day")
    found = sh.Adaptive(integration="mode").fit(gauges).predict_annual(rivers.units)
    assert (
        (gauges.observed == 0).mean() > 0.2
        and found["lower"].min() == 0
        and np.isfinite(found["upper"]).all()
    )


@pytest.mark.parametrize("name", ["max", "min7", "q95"])
def test_the_swiss_statistics(cli, real_data, name):
    folder = real_data / "switzerland"
    found = pd.read_csv(io.StringIO(cli("records", folder / "daily.parquet", "--statistic", name).stdout))
    expected = pd.read_csv(folder / "statistics.csv").merge(pd.read_csv(folder / "outlets.csv"))
    both = expected.merge(found, on=["id", "year"], how="outer")
    np.testing.assert_allclose(both["discharge_m3s"] * 86.4 / both["area_km2"], both[name], atol=6e-5)
