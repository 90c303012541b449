"""Kinds of trouble that users of similar tools have reported, on six 10 km squares."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh

X, Y = 500_000, 6_500_000
MODEL = sh.Adaptive(integration="mode")


def box(west, south, east, north):
    return shapely.box(X + 1e3 * west, Y + 1e3 * south, X + 1e3 * east, Y + 1e3 * north)


def frame(*shapes):
    return gpd.GeoDataFrame({"id": [f"t{k}" for k in range(len(shapes))]}, geometry=list(shapes), crs=25833)


def with_gauge(squares, records, shape, level):
    extra = records[records["id"] == "a"].assign(id="t0", runoff_mm=lambda t: t["runoff_mm"] - 400 + level)
    return sh.read_gauges(pd.concat([squares, frame(shape)]), pd.concat([records, extra]))


def is_finite(fit):
    return np.isfinite(fit.predict(frame(box(2, 2, 14, 14)))[["mean", "sd", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("shift", [0, 0.001])
@pytest.mark.parametrize("model", [MODEL, sh.Areal(integration="mode")])
def test_two_ids_on_one_polygon(squares, square_records, shift, model):
    with pytest.warns(sh.DataWarning, match="same catchment: (a and t0|t0 and a)"):
        gauges = with_gauge(squares, square_records, box(shift, 0, 10 + shift, 10), 700)
    assert is_finite(model.fit(gauges))


@pytest.mark.parametrize("level", [200, 900])
def test_a_union_that_contradicts_its_parts(squares, square_records, level):
    with pytest.warns(sh.DataWarning, match="water balance: t0 has"):
        gauges = with_gauge(squares, square_records, box(0, 0, 20, 10), level)
    assert is_finite(MODEL.fit(gauges))


def test_a_parent_with_less_discharge_than_its_half(squares, square_records):
    gauges, half = with_gauge(squares, square_records, box(-10, 0, 10, 10), 100), frame(box(-10, 0, 0, 10))
    assert MODEL.fit(gauges).predict_annual(half)["lower"].min() >= 0
    with pytest.warns(sh.DataWarning, match="negative values for t0"):
        sh.Areal(integration="mode").fit(gauges).predict(half)


@pytest.mark.parametrize("value", [0, 500])
def test_equal_values_are_refused(squares, square_records, value):
    with pytest.raises(sh.InputError, match=f"every value is {value}"):
        MODEL.fit(sh.read_gauges(squares, square_records.assign(runoff_mm=value)))


def test_zeros_survive_the_transform(squares, square_records):
    fit = sh.Adaptive().fit(
        sh.read_gauges(squares, square_records.assign(runoff_mm=np.repeat([0, 0, 0, 2, 5, 900], 5)))
    )
    assert fit.predict()["mean"].tolist() == pytest.approx([0, 0, 0, 2, 5, 900])
    assert (fit.predict_annual(frame(box(1, 1, 3, 3), box(5, 5, 25, 15)))[["mean", "sd", "lower"]] >= 0).all(
        axis=None
    )


@pytest.mark.parametrize("crs", [4326, 3857, "+proj=utm +zone=33 +ellps=GRS80 +units=ft"])
def test_the_crs_does_not_matter(squares, square_records, crs):
    targets = frame(box(2, 2, 14, 14), box(22, 3, 26, 9))
    expected = MODEL.fit(sh.read_gauges(squares, square_records)).predict(targets)
    found = MODEL.fit(sh.read_gauges(squares.to_crs(crs), square_records)).predict(targets.to_crs(3035))
    assert found.crs == 3035
    np.testing.assert_allclose(
        found[["mean", "discharge_m3s"]], expected[["mean", "discharge_m3s"]], rtol=0.005
    )


def test_no_crs(squares, square_records, tmp_path):
    squares.to_file(tmp_path / "c.shp")
    (tmp_path / "c.prj").unlink()
    with pytest.raises(sh.InputError, match=r"no CRS.*--crs"):
        sh.read_gauges(tmp_path / "c.shp", square_records)
    assert sh.read_gauges(tmp_path / "c.shp", square_records, crs="EPSG:25833").catchments.areas[0] == 1e8
    with pytest.raises(sh.InputError, match="look like degrees"):
        sh.read_gauges(squares.to_crs(4326).set_crs(None, allow_override=True), square_records, crs=25833)


def test_far_targets_get_the_regions_mean_and_a_wide_interval(squares, square_records):
    fit = MODEL.fit(sh.read_gauges(squares, square_records))
    with pytest.warns(sh.DataWarning, match="t1, t2 reach"):
        near, far, across = fit.predict(
            frame(box(2, 2, 14, 14), box(400, 0, 410, 10), box(20, 0, 90, 10))
        ).itertuples()
    assert (
        500 < far.mean < 900
        and 500 < across.mean < 900
        and far.sd > np.std(square_records["runoff_mm"]) > near.sd
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "shape", ["POLYGON((0 0, 1 nan, 1 1, 0 0))", "POLYGON EMPTY", None, "LINESTRING(0 0, 1 1)"]
)
def test_broken_geometry_is_refused_by_id(squares, square_records, shape):
    squares.loc[2, "geometry"] = shapely.from_wkt(shape)
    with pytest.raises(sh.InputError, match="catchments c have"):
        sh.read_gauges(squares, square_records)


@pytest.mark.parametrize(
    "ring",
    [[(0, 0), (10, 10), (10, 0), (0, 10)], [(0, 0, 1), (10, 10, 2), (10, 10, 2), (10, 0, 3), (0, 10, 4)]],
)
def test_a_bow_tie_is_repaired(squares, square_records, ring):
    squares.loc[0, "geometry"] = shapely.Polygon([(X + 1e3 * x, Y + 1e3 * y, *z) for x, y, *z in ring])
    with pytest.warns(sh.DataWarning, match="repaired.* a"):
        assert sh.read_gauges(squares, square_records).catchments.areas[0] == pytest.approx(50e6)


def test_a_micrometre_between_neighbours(squares, square_records):
    usual = len(sh.Mesh.around(squares.geometry).nodes)
    squares.loc[0, "geometry"] = box(0, 0, 10 + 1e-9, 10)
    assert len(sh.Mesh.around(squares.geometry).nodes) == pytest.approx(usual, rel=0.05)


def test_ids_are_joined_where_that_is_unambiguous(squares, square_records):
    expected = sh.read_gauges(squares, square_records).observed
    numbers = dict(zip("abcdef", 1013500.0 + np.arange(6), strict=True))
    records = square_records.assign(id=square_records["id"].map(numbers)).sample(frac=1, random_state=0)
    squares["id"] = [f"{number:08.0f}" for number in numbers.values()]
    np.testing.assert_allclose(sh.read_gauges(squares, records).observed, expected)
    with pytest.raises(sh.InputError, match=r"no id of the records.*--id"):
        sh.read_gauges(squares, square_records)
    squares.loc[1, "id"] = "001013500"
    with pytest.raises(sh.InputError, match="1013500 may be 01013500, 001013500"):
        sh.read_gauges(squares, records)


@pytest.mark.parametrize(
    ("down", "message"), [(["t1", "t0"], "cycle through units t0, t1"), (["t1", "x"], "t1 -> x")]
)
def test_a_broken_network(fit, down, message):
    with pytest.raises(sh.InputError, match=message):
        fit.predict(frame(box(0, 0, 1, 1), box(1, 0, 2, 1)).assign(next_down=down))


def test_sentinels_are_missing_and_clashes_are_refused(squares, square_records):
    square_records.loc[[0, 7], "runoff_mm"] = -999, -9999
    with pytest.warns(sh.DataWarning, match="2 values of -9999, -999"):
        assert sh.read_gauges(squares, square_records).known.sum() == 28
    square_records.loc[30] = "a", 2002, 1.0
    with pytest.raises(sh.InputError, match=r"a has two values for 2002.* line 2 and 1 in line 31"):
        sh.read_gauges(squares, square_records)
