"""What a release promised: its stored fits open, and its names, arguments, flags and columns stay."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.models.registry import METHODS
from tests.release import pin

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
FITS = [path for release in RELEASES for path in sorted(release.glob("*.spde"))]


@pytest.fixture(scope="module")
def surface():
    return pin.surface()


def pinned(release):
    return json.loads((release / "surface.json").read_text())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_name_flag_or_column_is_lost(release, surface):
    for owner, names in pinned(release)["names"].items():
        now = surface["names"][owner]
        assert set(names) <= set(now), owner
        if owner.startswith(("file", "columns")):
            kept = [name for name in names if name != "geometry"]
            assert now[: len(kept)] == kept, f"the new columns of {owner} must come last"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_call_still_works(release, surface):
    for name, old in pinned(release)["calls"].items():
        new, positional = surface["calls"][name], old[: [*old, "*"].index("*")]
        new = [
            required if (required := own.split("=")[0]) in old else own for own in new
        ]  # it may gain a default
        assert new[: len(positional)] == positional and set(old) <= set(new), name
        assert all("=" in added or added == "*" for added in set(new) - set(old)), name


@pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_fit_predicts_as_it_did(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    fit = sh.load_fit(path)
    old, parameters = (
        pd.read_parquet(f"{name}.parquet", filters=[("fit", "==", path.stem)])
        for name in ("predictions", "parameters")
    )
    np.testing.assert_allclose(fit.parameters()["value"][parameters["name"]], parameters["value"], rtol=0.005)
    new = pin.predictions(fit, gpd.read_parquet("units.parquet"))
    assert new["id"].tolist() == old["id"].tolist()
    # The release gave the field's sd as `sd`, and a gauge's effect to that gauge's own polygon alone.
    same = (abs(new["effect"]) < 0.01 * old["sd"]) | old["targets"].isin(["network", "gauges"])
    assert same.mean() > 0.75
    np.testing.assert_allclose(new["mean"][same], old["mean"][same], rtol=0.005, atol=1e-6)
    assert (abs(new["mean"] - old["mean"]) <= 0.1 * old["sd"] + 1e-6)[same].all()
    same &= old["targets"] != "gauges"  # these now share the yearly errors too
    np.testing.assert_allclose(new["field_sd"][same], old["sd"][same], rtol=0.005, atol=1e-6)
    assert (new["sd"] >= new["field_sd"] * (1 - 1e-9)).all()


def test_every_method_has_a_stored_fit():
    assert {path.stem for path in FITS} >= set(METHODS)
