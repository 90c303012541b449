"""What people have in Python works, or is refused in words."""

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh


def forms(records):
    wide = records.pivot(index="year", columns="id", values="runoff_mm")
    two_levels = records.assign(rain_mm=1).pivot(index="year", columns="id")
    return {
        "two levels of index": records.set_index(["id", "year"]),
        "series": records.set_index(["id", "year"])["runoff_mm"],
        "years without a name": wide.rename_axis(None),
        "ids without a name": wide.T.rename_axis(None),
        "periods": wide.set_axis(pd.PeriodIndex(wide.index.astype(str), freq="Y")),
        "two levels of columns": two_levels,
        "the same, swapped": two_levels.swaplevel(axis=1),
        "the same, without an index": two_levels.reset_index(),
        "categories": records.astype({"id": "category"}),
        "arrow": records.convert_dtypes(dtype_backend="pyarrow"),
        "a list": [records[:12], records[12:]],
    }


def test_any_form_of_a_frame(squares, square_records):
    expected = sh.read_gauges(squares, square_records).observed
    for name, form in forms(square_records).items():
        np.testing.assert_allclose(sh.read_gauges(squares, form, unit="mm").observed, expected, err_msg=name)


@pytest.mark.parametrize(
    "years", [(2002, 2004), range(2002, 2005), [2002, 2003, 2004], np.arange(2002, 2005)]
)
def test_a_period(squares, square_records, years):
    assert list(sh.read_gauges(squares, square_records, years=years).years) == [2002, 2003, 2004]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"years": "2001:2003"}, "first and the last"),
        ({"years": [2001, 2003, 2005]}, "first and the last"),
        ({"statistic": "max", "return_period": ["ten", 100]}, "a number of years, or a list"),
        ({"month": [6, 7]}, "one number"),
        ({"value": ["a", "b"]}, "one name"),
        ({"covariates": [np.ones(6)]}, "DataFrame or Series by id"),
        ({"covariates": {"rain": [1, 2]}}, "DataFrame or Series by id"),
    ],
)
def test_what_cannot_be_used_says_what_is_wanted(squares, square_records, options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.read_gauges(squares, square_records, **options)


def test_a_table_is_no_gauges(square_records):
    for call in (sh.Adaptive().fit, sh.TopKriging().fit, sh.validate):
        with pytest.raises(sh.InputError, match="what read_gauges"):
            call(square_records)


def test_one_step_too_few_or_too_many(squares, square_records):
    gauges = sh.read_gauges(squares, square_records)
    fit = sh.RegionalMean().fit(gauges)
    for call in (
        lambda: sh.save_fit(gauges, "fit.spde"),
        lambda: sh.predict_grid(gauges, 5),
        lambda: sh.validate(gauges, fit),
        lambda: sh.plot_map(fit),
        lambda: sh.SpaceTimeKriging().fit(gauges),
        lambda: sh.krige_floods(square_records, squares),
        lambda: fit.predict(level=[0.5, 0.9]),
    ):
        with pytest.raises(sh.InputError, match=r"expected|one number"):
            call()


def test_a_series_of_polygons(squares, square_records):
    shapes = squares.set_index("id").geometry
    fit = sh.RegionalMean().fit(sh.read_gauges(shapes, square_records))
    assert fit.predict(shapes[2:4])["id"].tolist() == ["c", "d"]


def test_folds_from_a_path_a_frame_and_a_series(squares, square_records, tmp_path):
    gauges = sh.read_gauges(squares, square_records)
    folds = pd.DataFrame({"id": list("abcdef"), "fold": [1, 2, 10] * 2})
    folds.rename(columns={"id": "Station"}).to_csv(tmp_path / "folds.csv", index=False)
    expected = sh.validate(gauges, "mean", folds=folds).predictions
    for given in (tmp_path / "folds.csv", str(tmp_path / "folds.csv"), folds.set_index("id")["fold"]):
        pd.testing.assert_frame_equal(sh.validate(gauges, "mean", folds=given).predictions, expected)
