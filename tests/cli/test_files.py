"""No run loses a file, leaves a stale one, or needs a home."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest

import spde_hydro as sh
from spde_hydro.atomic import staged

posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX's limits and signals")


@pytest.fixture
def mapped(cli, squares, square_records, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    squares.to_file("c.gpkg")
    square_records.to_csv("q.csv", index=False)
    return lambda *more, given=("c.gpkg", "q.csv"): cli(
        "map", *given, "--method", "mean", "--out", "out", *more
    )


def contents(folder="out"):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def test_delineate_replaces_only_its_own_layers(cli, squares, tmp_path):
    project, points = tmp_path / "project.gpkg", squares.set_geometry(squares.centroid)
    squares.assign(next_down=[*"bcdef", "0"]).to_file(project, layer="network")
    for count in (3, 2):
        points[:count].to_file(project, layer="outlets")
        assert cli("delineate", f"{project}:network", f"{project}:outlets", "--out", project).exit_code == 0
    sizes = {name: len(gpd.read_file(project, layer=name)) for name in pyogrio.list_layers(project)[:, 0]}
    assert sizes == {"network": 6, "outlets": 2, "catchments": 2, "units": 6}
    squares.to_file(theirs := tmp_path / "theirs.gpkg", layer="Catchments")
    (text := tmp_path / "notes.gpkg").write_text("mine")
    for out in (theirs, text):
        before = out.read_bytes()
        assert (
            "would be lost"
            in cli("delineate", f"{project}:network", f"{project}:outlets", "--out", out).stderr
        )
        assert out.read_bytes() == before


def test_an_input_under_a_results_name_is_refused(mapped):
    Path("out").mkdir()
    shutil.copy("c.gpkg", "out/runoff.gpkg")
    shutil.copy("q.csv", "out/annual.csv")
    before = contents()
    for done in (mapped(given=("c.gpkg", "out/../out/annual.csv")), mapped("--targets", "out/runoff.gpkg:c")):
        assert done.exit_code == 2 and "would be lost" in done.stderr and contents() == before
    Path("out/runoff.gpkg").unlink()
    Path("out/annual.csv").rename("out/q.csv")
    assert "among the records" in mapped(given=("c.gpkg", "out")).stderr


def test_earlier_results_go_and_the_users_files_stay(mapped, squares, square_records):
    monthly = square_records.merge(pd.Series([1, 2], name="month"), how="cross")
    monthly.to_csv("m.csv", index=False)
    mapped("--month", "1,2", given=("c.gpkg", "m.csv"))
    Path("out/month-02/notes.txt").write_text("mine")
    mapped("--grid", 10)
    assert "runoff.tif" in contents() and not Path("out/month-01").exists()
    squares.to_file("out/runoff.gpkg", layer="mine")
    Path("out/karst.csv").write_text("mine")
    mapped()
    ours = {"runoff.gpkg", "annual.csv", "gauges.csv", "fit.spde", "report.html"}
    assert set(contents()) == ours | {"month-02/notes.txt", "karst.csv"}
    assert len(gpd.read_file("out/runoff.gpkg", layer="mine")) == 6


def test_a_users_file_with_a_results_name_is_kept(mapped):
    Path("out").mkdir()
    Path("out/gauges.csv").write_text("mine")
    assert "kept as gauges.kept.csv" in mapped().stderr
    assert "kept" not in mapped().stderr and contents()["gauges.kept.csv"] == b"mine"


def test_odd_characters_in_paths(mapped, cli):
    Path("!gis; #1").mkdir()
    gpd.read_file("c.gpkg").to_file("c.shp")
    for part in Path().glob("c.*"):
        shutil.copy(part, Path("!gis; #1", f"a!b{part.suffix}"))
    for name in ("a!b.shp", "a!b.gpkg"):
        done = cli("map", f"!gis; #1/{name}", "q.csv", "--method", "mean", "--grid", 10, "--out", "!out")
        assert done.exit_code == 0 and len(contents("!out")) == 6


def test_the_demo_keeps_an_edited_template(cli, tmp_path):
    (tmp_path / "inputs").mkdir()
    (tmp_path / "inputs/runoff.csv").write_text("mine")
    assert "would be lost" in cli("demo", "--out", tmp_path).stderr and contents(tmp_path) == {
        "inputs/runoff.csv": b"mine"
    }


@posix
def test_a_full_disk_replaces_nothing(mapped):
    """Each file in turn is cut off just before its end."""
    code = """
import resource, sys, numpy as np, geopandas as gpd
from pathlib import Path
import spde_hydro as sh
from spde_hydro.atomic import staged_file
from spde_hydro.io import writers as w
frame, fit = gpd.read_file("c.gpkg"), sh.load_fit("out/fit.spde")
band = np.random.default_rng(0).random((99, 99))
writers = {
    "a.tif": lambda path: w.write_raster(path, {"mean": band}, 0, 0, 1, 25833, "mm"),
    "a.gpkg": lambda path: w.write_layer(frame, path),
    "a.csv": lambda path: w.write_csv(fit.gauge_table(), path),
    "a.spde": lambda path: sh.save_fit(fit, path),
}
for name, write in writers.items():
    write(Path(name))
    whole = Path(name).read_bytes()
    for short in (1, 100, len(whole) // 10, len(whole) // 2):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - short, -1))
        try:
            with staged_file(Path(name)) as path: write(path)
        except OSError: print(Path(name).read_bytes() == whole)
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
"""
    mapped()
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True"] * 16


@posix
def test_what_a_killed_run_left_is_cleared(tmp_path):
    code = """
import os, sys
from spde_hydro.atomic import staged
with staged(sys.argv[1]) as new:
    (new.parent / "old").mkdir()
    os.rename(sys.argv[1] + "/earlier", new.parent / "old/earlier")
    os.kill(os.getpid(), 9)
"""
    (tmp_path / "earlier").write_text("kept")
    (tmp_path / ".unfinished-thesis").mkdir()
    (tmp_path / ".unfinished-thesis/draft").write_text("mine")
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -9
    with staged(tmp_path) as running, staged(tmp_path):
        assert running.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".unfinished-thesis", "earlier"]


@posix
def test_a_read_only_install_needs_no_home(mapped, tmp_path):
    """A file in the place of each folder stops even root from writing there."""
    shutil.copytree(Path(sh.__file__).parent, "spde_hydro", ignore=shutil.ignore_patterns("__pycache__"))
    for path in list(Path("spde_hydro").rglob("__init__.py")):
        path.with_name("__pycache__").touch()
    kept = {
        name: own for name, own in os.environ.items() if name not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    }
    environment = kept | {"HOME": str(tmp_path / "q.csv"), "TMPDIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "spde_hydro", "check", "c.gpkg", "q.csv"], env=environment, capture_output=True
    )
    assert done.returncode == 0 and list(tmp_path.glob("spde-hydro-kernels-*"))
