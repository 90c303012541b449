"""Written files, read back by other means."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio

from spde_hydro.atomic import staged, staged_file
from spde_hydro.errors import InputError
from spde_hydro.io.writers import write_csv, write_layer, write_raster


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_staged_files_appear_only_at_the_end(tmp_path):
    for name in ("a", "a.aux.xml", "other"):
        (tmp_path / name).write_text("old")
    with staged(tmp_path) as scratch:
        (scratch / "a").write_text("new")
        (scratch / "sub").mkdir()
        (scratch / "sub" / "b").write_text("new")
        assert (tmp_path / "a").read_text() == "old"
    assert contents(tmp_path) == {"a": "new", "other": "old", "sub": False, str(Path("sub/b")): "new"}


@pytest.mark.parametrize("out", [".", "new/deeper"])
def test_an_interrupted_run_changes_nothing(tmp_path, out):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / out) as scratch:
        (scratch / "a").write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_a_locked_file_leaves_the_whole_earlier_result(tmp_path, monkeypatch):
    replace = Path.replace

    def locked(source, target):
        if source == tmp_path / "b":
            raise PermissionError("in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(PermissionError), staged(tmp_path) as scratch:
        for name in "ab":
            (tmp_path / name).write_text("old")
            (scratch / name).write_text("new")
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_an_unusable_destination_is_refused_on_entry(tmp_path):
    (tmp_path / "file").write_text("old")
    for stage in (staged(tmp_path / "file"), staged(tmp_path / "file" / "below"), staged_file(tmp_path)):
        with pytest.raises(InputError, match="--out"), stage:
            pytest.fail("the work began")


def test_csv_keeps_text_as_text_and_floats_exact(tmp_path):
    ids = ["=1+1", "@x", "-a", "+b", "01013500", "-1", "Rhône, amont"]
    values = np.random.default_rng(0).normal(size=7)
    write_csv(pd.DataFrame({"id": ids, "mean": values}), tmp_path / "t.csv")
    _, *rows = csv.reader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines())
    assert [row[0] for row in rows] == ["'=1+1", "'@x", "'-a", "'+b", *ids[4:]]
    assert [float(row[1]) for row in rows] == list(values)


def test_layers_keep_their_crs_unit_and_each_other(tmp_path, squares):
    path = tmp_path / "runoff.gpkg"
    write_layer(squares.assign(fid="x"), path, unit="mm/yr")
    write_layer(squares.iloc[:2].to_crs(4326), path, "units")
    with closing(sqlite3.connect(path)) as database:
        layers = database.execute("select table_name, srs_id from gpkg_contents").fetchall()
    assert layers == [("runoff", 25833), ("units", 4326)]
    assert pyogrio.read_info(path, layer="runoff")["layer_metadata"]["UNIT"] == "mm/yr"
    assert gpd.read_file(path, layer="runoff").geom_equals(squares).all()


def test_raster_has_place_unit_and_nodata(tmp_path):
    mean = np.array([[1, 2, np.nan], [4, 5, 6]])
    write_raster(tmp_path / "r.tif", {"mean": mean, "sd": mean / 2}, 5000, 9000, 1000, "EPSG:25833", "mm/yr")
    with rasterio.open(tmp_path / "r.tif") as raster:
        assert (raster.crs.to_epsg(), raster.descriptions) == (25833, ("mean", "sd"))
        assert raster.units == ("mm/yr", "mm/yr")
        assert list(next(raster.sample([(6500, 7500)]))) == [5, 2.5]
        assert raster.read(1, masked=True).mask.tolist() == [[False, False, True], [False] * 3]


def test_a_table_in_parts_is_the_same_file(tmp_path):
    table = pd.DataFrame({"id": np.arange(50_000).astype(str), "x": np.random.default_rng(0).random(50_000)})
    write_csv(
        (table[first:last] for first, last in ((0, 10), (10, 30_000), (30_000, None))), tmp_path / "parts.csv"
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "parts.csv", dtype={"id": str}, engine="python"), table
    )


def test_a_long_table_in_parts_reads_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("spde_hydro.io.writers._ROWS_AT_ONCE", 35_000)
    values = np.random.default_rng(0).normal(size=80_010)
    values[::7] = np.nan
    table = pd.DataFrame({"id": [f"Rhône {row}" for row in range(len(values))], "year": 2000, "mean": values})
    write_csv(iter([table[:50_000], table[50_000:50_010], table[50_010:]]), tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv", converters={"mean": lambda text: float(text or "nan")})
    pd.testing.assert_frame_equal(written, table, check_exact=True)
