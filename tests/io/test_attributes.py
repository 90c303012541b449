"""Attributes reach the catchments that they describe, as what they are."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh

RAIN = np.array([700.0, 820, 900, 1040, 1100, 1260])
SLOPE = np.array([9.0, 3, 14, 5, 2, 11])
IDS = list("abcdef")


def values(shapes, records, *covariates, **options):
    gauges = sh.read_gauges(shapes, records, covariates=covariates, **options)
    names = [covariate.name for covariate in gauges.covariates]
    return dict(zip(names, gauges.covariate_values[:, 0].T.tolist(), strict=True))


@pytest.fixture
def numbered(squares, square_records):
    """The gauges are called 1 to 6, in the column gauge_id."""
    numbers = dict(zip(IDS, "123456", strict=True))
    shapes = squares.assign(id=squares["id"].map(numbers)).rename(columns={"id": "gauge_id"})
    return shapes, square_records.assign(id=square_records["id"].map(numbers))


def test_a_row_number_yields_to_the_key(numbered):
    table = pd.DataFrame({"id": range(1, 7), "gauge_id": range(6, 0, -1), "rain": RAIN[::-1]})
    assert values(*numbered, table)["rain"] == RAIN.tolist()


def test_two_columns_that_fit_the_ids_in_different_ways(numbered):
    table = pd.DataFrame({"EZG": range(1, 7), "rain": RAIN, "rank": range(6, 0, -1)})
    with pytest.raises(sh.InputError, match="columns EZG, rank"):
        values(*numbered, table)
    assert values(*numbered, table, id="EZG")["rain"] == RAIN.tolist()


def test_row_numbers_join_only_when_asked(squares):
    shapes = squares.drop(columns="id").assign(q=RAIN / 2)
    table = pd.DataFrame({"id": range(6), "rain": RAIN})
    with pytest.raises(sh.InputError, match="by row numbers"):
        values(shapes, None, table, value="q")
    assert values(shapes, None, table, value="q", id="id")["rain"] == RAIN.tolist()


def test_two_tables_that_number_their_rows_differently(squares):
    shapes = squares.rename(columns={"id": "gauge_id"}).assign(id=range(1, 7), q=RAIN / 2)
    table = pd.DataFrame({"id": range(1, 7), "gauge_id": IDS[::-1], "rain": RAIN[::-1]})
    with pytest.raises(sh.InputError, match="give --id gauge_id"):
        values(shapes, None, table, value="q")


def test_predict_finds_ids_as_the_reader_does(numbered, tmp_path):
    shapes, records = numbered
    table = pd.DataFrame({"id": range(1, 7), "rain": RAIN})
    fit = sh.Regression().fit(sh.read_gauges(shapes, records, covariates=[table]))
    expected = fit.predict().iloc[[1, 4]]
    shapes.iloc[[1, 4]].to_file(tmp_path / "t.gpkg")
    for targets in (shapes.iloc[[1, 4]], tmp_path / "t.gpkg", shapes.iloc[[1, 4]].set_index("gauge_id")):
        mapped = fit.predict(targets)
        assert mapped["id"].tolist() == ["2", "5"]
        np.testing.assert_allclose(mapped["mean"], expected["mean"])
    with pytest.raises(sh.InputError, match="3, 4 have the same ids as gauges that lie elsewhere"):
        fit.predict(shapes.iloc[[0, 5]].assign(gauge_id=["3", "4"]))


def test_an_attribute_called_area_leaves_floods_their_logarithm(squares):
    floods = pd.DataFrame({"id": IDS, "year": 2001, "peak_m3s": RAIN})
    covariates = values(squares, floods, pd.DataFrame({"id": IDS, "area": SLOPE}), statistic="max")
    assert covariates["area"] == SLOPE.tolist()
    assert covariates["log_area"] == pytest.approx([np.log(100)] * 6)


@pytest.mark.parametrize("written", ["{}%", "{} %"])
def test_percentages_are_numbers(squares, square_records, written):
    shares = [written.format(share) for share in SLOPE]
    assert values(squares, square_records, pd.DataFrame({"id": IDS, "forest": shares})) == {
        "forest": SLOPE.tolist()
    }
    assert values(squares.assign(forest=shares), square_records, "forest") == {"forest": SLOPE.tolist()}


@pytest.mark.parametrize(
    "names",
    [
        ["equal_area_slope", "water_quality_index"],
        ["urbext1990", "urbext2000"],
        ["flagstone", "unit_stream_power"],
    ],
)
def test_no_attribute_is_lost_for_its_name(squares, square_records, names):
    table = pd.DataFrame({"id": IDS, "rain": RAIN} | dict.fromkeys(names, SLOPE / 7) | {"flag": [0, 1] * 3})
    assert list(values(squares, square_records, table)) == ["rain", *names]


def test_a_series_is_a_covariate(squares, square_records):
    assert values(squares, square_records, pd.Series(RAIN, IDS, name="rain")) == {"rain": RAIN.tolist()}


@pytest.mark.parametrize(
    "model", [sh.Adaptive(integration="mode"), sh.Regression()], ids=lambda model: model.name
)
def test_what_is_constant_at_the_gauges_moves_no_target(squares, square_records, model):
    def last(glacier):
        table = pd.DataFrame({"id": IDS, "rain": RAIN, "glacier": [0] * 5 + [glacier]})
        with pytest.warns(sh.DataWarning, match="glacier are the same at every gauge"):
            gauges = sh.read_gauges(squares, square_records.query("id != 'f'"), covariates=[table])
        return model.fit(gauges).predict().iloc[-1]

    icy, bare = last(30), last(0)
    assert icy["outside_range"] and (icy["mean"], icy["sd"]) == pytest.approx((bare["mean"], bare["sd"]))


@pytest.fixture
def predict(cli, squares, square_records, tmp_path):
    """The means and the messages for targets A to F, or the first few, given these tables."""
    attributes = pd.DataFrame({"id": IDS, "rain": RAIN, "slope": SLOPE, "rock": ["chalk", "granite"] * 3})
    fit = sh.Regression().fit(sh.read_gauges(squares, square_records, covariates=[attributes]))
    sh.save_fit(fit, tmp_path / "fit.spde")

    def run(*tables, count=6):
        squares.assign(id=list("UVWXYZ"))[:count].to_file(tmp_path / "t.gpkg")
        options = []
        for k, columns in enumerate(tables):
            pd.DataFrame({"id": list("UVWXYZ")} | columns)[:count].to_csv(tmp_path / f"{k}.csv", index=False)
            options += ["--covariate", tmp_path / f"{k}.csv"]
        done = cli("predict", tmp_path / "fit.spde", tmp_path / "t.gpkg", *options, "--out", tmp_path / "out")
        assert done.exit_code == 0, done.stderr
        return gpd.read_file(tmp_path / "out/runoff.gpkg", layer="runoff")["mean"].to_numpy(), done.stderr

    run.expected = fit.predict()["mean"].to_numpy()
    run.rock = attributes["rock"]
    return run


def test_a_fits_covariates_are_matched_by_name(predict):
    means, _ = predict({"ROCK": predict.rock, "SLOPE": SLOPE, "Rain": RAIN})
    np.testing.assert_allclose(means, predict.expected)
    means, said = predict({"slope": SLOPE}, {"rock": predict.rock}, {"rain_2050": RAIN})
    np.testing.assert_allclose(means, predict.expected)
    assert "rain_2050 are taken for the fit's covariates rain" in said


def test_a_fits_categories_are_known_for_one_target(predict):
    means, _ = predict({"rain": RAIN, "slope": SLOPE, "rock": predict.rock}, count=1)
    np.testing.assert_allclose(means, predict.expected[:1])
    _, said = predict({"rain": RAIN, "slope": SLOPE, "rock": "basalt"}, count=1)
    assert "U have a new category of rock" in said
