"""What a release promised: its stored fits and posteriors open, and its names, flags and columns stay."""

import inspect
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.likelihoods.base import Family
from spde_hydro.models.registry import METHODS
from tests.release.fits import predictions
from tests.release.posteriors import posterior_numbers
from tests.release.surface import current_surface

HERE = Path(__file__).parent
FIRST_RELEASE = HERE / "05890f1"
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.json"))
FITS = sorted(HERE.glob("*/*.spde"))
TILED_FITS = [path for path in FITS if path.stem.startswith("tiled")]
UNTILED_FITS = [path for path in FITS if path not in TILED_FITS]
POSTERIORS = sorted(HERE.glob("*/posteriors/*.zip"))

RTOL = 0.005
TILED_TOLERANCE = 0.1
"""In sds. Tiles are an approximation, which a later release may make in another way."""


def label(path):
    return "-".join(path.relative_to(HERE).with_suffix("").parts)


def of_first_release(paths):
    return [path for path in paths if path.parent == FIRST_RELEASE]


def of_later_releases(paths):
    return [path for path in paths if path.parent != FIRST_RELEASE]


@pytest.fixture(scope="module")
def surface():
    return current_surface()


def pinned_surface(release):
    return json.loads((release / "surface.json").read_text())


@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_no_name_flag_or_column_is_lost(release, surface):
    for owner, old in pinned_surface(release)["names"].items():
        new = surface["names"][owner]
        assert set(old) <= set(new), owner
        if owner.startswith(("file", "columns")):
            old_columns = [name for name in old if name != "geometry"]
            new_columns = [name for name in new if name != "geometry"]
            assert new_columns[: len(old_columns)] == old_columns, (
                f"the new columns of {owner} must come last"
            )


@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_every_call_still_works(release, surface):
    for call, old in pinned_surface(release)["calls"].items():
        new = []
        for argument in surface["calls"][call]:
            name = argument.split("=")[0]
            # An argument that was required may gain a default.
            new.append(name if name in old else argument)
        positional = old[: old.index("*")] if "*" in old else old
        assert new[: len(positional)] == positional, call
        assert set(old) <= set(new), call
        for added in set(new) - set(old):
            assert "=" in added or added == "*", call


def pinned_table(path, name):
    """A fit's rows of the release's `predictions` or `parameters`, without the columns that it lacks."""
    table = pd.read_parquet(path.with_name(f"{name}.parquet"), filters=[("fit", "==", path.stem)])
    assert len(table) > 0
    return table.drop(columns="fit").dropna(axis="columns", how="all")


@pytest.fixture
def stored_fit(path, monkeypatch):
    """The fit at `path`, opened in its release's folder, where its raster is."""
    monkeypatch.chdir(path.parent)
    return sh.load_fit(path)


def assert_same_parameters(fit, path):
    old = pinned_table(path, "parameters").set_index("name")
    new = fit.parameters().loc[old.index]
    for column in old:
        np.testing.assert_allclose(new[column], old[column], rtol=RTOL, err_msg=column)


def old_and_new_predictions(fit, path):
    """Both are checked to have the same rows: the same ids, years, flags and units."""
    old = pinned_table(path, "predictions")
    new = predictions(fit, path.stem)
    for column in old.columns.difference(estimate_columns(old)):
        assert new[column].isna().equals(old[column].isna()), column
        assert new[column].dropna().tolist() == old[column].dropna().tolist(), column
    return old, new


def estimate_columns(table):
    return table.select_dtypes(float).columns.difference(["year", "return_period"])


def assert_within(new, old, allowed):
    """Each value of the column `new` is at most `allowed` from that of `old`, or is missing in both."""
    assert new.isna().equals(old.isna()), new.name
    excess = (abs(new - old) - allowed)[old.notna()]
    assert (excess <= 1e-6).all(), f"{new.name} moved too far, most in row {excess.idxmax()}"


def comparable_means(old, new):
    """The rows whose mean is as the first release meant it: it gave a gauge's effect to that gauge alone."""
    comparable = (abs(new["effect"]) < 0.01 * old["sd"]) | old["targets"].isin(["network", "gauges"])
    assert comparable.mean() > 0.75
    return comparable


def comparable_sds(old, new):
    """The rows whose `field_sd` is the first release's `sd`. The gauges now share the yearly errors too."""
    return comparable_means(old, new) & (old["targets"] != "gauges")


@pytest.mark.parametrize("path", of_first_release(UNTILED_FITS), ids=label)
def test_a_fit_of_the_first_release_predicts_as_it_did(path, stored_fit):
    assert_same_parameters(stored_fit, path)
    old, new = old_and_new_predictions(stored_fit, path)
    rows = comparable_means(old, new)
    np.testing.assert_allclose(new["mean"][rows], old["mean"][rows], rtol=RTOL, atol=1e-6)
    assert_within(new["mean"][rows], old["mean"][rows], 0.1 * old["sd"][rows])
    rows = comparable_sds(old, new)
    np.testing.assert_allclose(new["field_sd"][rows], old["sd"][rows], rtol=RTOL, atol=1e-6)
    assert (new["sd"] >= new["field_sd"] * (1 - 1e-9)).all()


@pytest.mark.parametrize("path", of_first_release(TILED_FITS), ids=label)
def test_a_tiled_fit_of_the_first_release_predicts_nearly_as_it_did(path, stored_fit):
    """Its intervals were the field's, and no column holds those now."""
    assert_same_parameters(stored_fit, path)
    old, new = old_and_new_predictions(stored_fit, path)
    allowed = TILED_TOLERANCE * old["sd"]
    rows = comparable_means(old, new)
    assert_within(new["mean"][rows], old["mean"][rows], allowed[rows])
    rows = comparable_sds(old, new)
    assert_within(new["field_sd"][rows], old["sd"][rows], allowed[rows])
    assert (new["sd"] >= new["field_sd"] * (1 - 1e-9)).all()


@pytest.mark.parametrize("path", of_later_releases(UNTILED_FITS), ids=label)
def test_a_stored_fit_predicts_as_it_did(path, stored_fit):
    assert_same_parameters(stored_fit, path)
    old, new = old_and_new_predictions(stored_fit, path)
    for column in estimate_columns(old):
        np.testing.assert_allclose(new[column], old[column], rtol=RTOL, atol=1e-6, err_msg=column)
    assert_within(new["mean"], old["mean"], 0.1 * old["sd"])


@pytest.mark.parametrize("path", of_later_releases(TILED_FITS), ids=label)
def test_a_tiled_fit_predicts_nearly_as_it_did(path, stored_fit):
    assert_same_parameters(stored_fit, path)
    old, new = old_and_new_predictions(stored_fit, path)
    for column in estimate_columns(old):
        if column.startswith("local_"):
            sd = old["local_sd"]
        elif column == "discharge_m3s":
            sd = old["sd"] * old["discharge_m3s"] / old["mean"]
        else:
            sd = old["sd"]
        assert_within(new[column], old[column], TILED_TOLERANCE * sd)


def test_every_method_has_a_stored_fit():
    assert {path.stem for path in FITS} >= set(METHODS)


# This WAIC ignored the weights, or depended on the mesh. engine/test_criteria.py has the right ones.
WRONG_IN_POSTERIORS = {("b4c00b3", "weighted", "waic"), ("b4c00b3", "cox-process", "waic")}


@pytest.mark.parametrize("path", POSTERIORS, ids=label)
def test_a_saved_posterior_gives_the_numbers_that_it_did(path):
    table = pd.read_parquet(path.parent.with_suffix(".parquet"), filters=[("posterior", "==", path.stem)])
    assert len(table) > 0
    posterior = sh.load_posterior(path)
    assert posterior.converged
    numbers = posterior_numbers(posterior, path.stem)
    for quantity, values in table.groupby("quantity")["value"]:
        if (path.parent.parent.name, path.stem, quantity) in WRONG_IN_POSTERIORS:
            continue
        new = np.array(numbers[quantity])
        old = values.to_numpy().reshape(new.shape)
        if quantity.startswith("drawn"):
            # Other draws may be made. Two means of 4,000 differ by 0.022 sd, so this allows 4.5 times that.
            _, old_sd = old
            assert (abs(new - old) <= 0.1 * old_sd).all(), quantity
        else:
            np.testing.assert_allclose(new, old, rtol=RTOL, atol=1e-4, err_msg=quantity)


def test_every_component_and_likelihood_has_a_saved_posterior():
    saved = set()
    for path in POSTERIORS:
        with zipfile.ZipFile(path) as archive:
            saved.update(re.findall(r'"kind": "(\w+)"', archive.read("manifest.json").decode()))
    classes = [name for name in sh.__all__ if inspect.isclass(getattr(sh, name))]
    public = {name for name in classes if issubclass(getattr(sh, name), Effects | Family)}
    assert {"Field", "Gaussian"} <= public
    assert public - saved == set()
