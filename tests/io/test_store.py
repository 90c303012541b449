import json
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.models.registry import METHODS, model_class

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_fit_predicts_as_the_fit_did(method, squares, square_records, tmp_path):
    shapes = squares.assign(rain=[9, 11, 14, 12, 17, 18])
    transfers = pd.DataFrame({"from": ["a"], "to": ["b"], "discharge_m3s": [0.1]})
    gauges = sh.read_gauges(
        shapes, square_records.drop(3).assign(e=5), sd="e", covariates=["rain"], transfers=transfers
    )
    fit = model_class(method)(**{"integration": "mode"} if method in list(METHODS)[:3] else {}).fit(gauges)
    sh.save_fit(fit, tmp_path / "fit.spde")
    loaded, targets = sh.load_fit(tmp_path / "fit.spde"), shapes.set_geometry(shapes.translate(4e3, 1e3))
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(
        loaded.predict_annual(targets), fit.predict_annual(targets), check_exact=True
    )
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.spde")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_fits_of_earlier_releases_open(path):
    """These files are never made again: a new format gets a folder of its own."""
    expected = pd.read_csv(path.parent / "expected.csv").query("method == @path.stem")
    found = sh.load_fit(path).predict(gpd.read_file(STORED / "targets.geojson"))
    np.testing.assert_allclose(found[["mean", "field_sd"]], expected[["mean", "sd"]], rtol=0.005)


@pytest.mark.parametrize("damage", ["cut", "flipped", "text"])
def test_a_damaged_file_is_refused(tmp_path, damage):
    content = (STORED / "version-1/adaptive.spde").read_bytes()
    middle = len(content) // 8
    damaged = {
        "cut": content[:middle],
        "flipped": content[:middle] + bytes(60) + content[middle + 60 :],
        "text": b"id,year",
    }
    (tmp_path / "fit.spde").write_bytes(damaged[damage])
    with pytest.raises(sh.InputError, match="damaged"):
        sh.load_fit(tmp_path / "fit.spde")


def test_a_newer_file_is_refused(tmp_path):
    with (
        zipfile.ZipFile(STORED / "version-1/adaptive.spde") as old,
        zipfile.ZipFile(tmp_path / "fit.spde", "w") as new,
    ):
        new.writestr("manifest.json", json.dumps(json.loads(old.read("manifest.json")) | {"version": 99}))
    with pytest.raises(sh.InputError, match=r"newer spde-hydro.*upgrade"):
        sh.load_fit(tmp_path / "fit.spde")


def test_a_fit_that_lacks_part_of_its_state_is_refused(tmp_path):
    with (
        zipfile.ZipFile(STORED / "version-1/ordinary.spde") as old,
        zipfile.ZipFile(tmp_path / "fit.spde", "w") as new,
    ):
        manifest = json.loads(old.read("manifest.json"))
        manifest["members"].remove("state/theta.npy")
        for name in manifest["members"]:
            new.writestr(name, old.read(name))
        new.writestr("manifest.json", json.dumps(manifest))
    with pytest.raises(sh.InputError, match=r"damaged.*theta"):
        sh.load_fit(tmp_path / "fit.spde")
