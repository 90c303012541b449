"""Fixtures for the whole suite."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import settings
from typer.testing import CliRunner

import spde_hydro as sh
from spde_hydro.cli.app import app
from spde_hydro.parallel import single_threaded_blas

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with single_threaded_blas():
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real rivers, which is not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real data (../shared/data) are not here")
    return REAL_DATA


@pytest.fixture
def squares():
    """Six 10 km squares in a 3 × 2 block."""
    x, y = 500_000 + 10_000 * (np.arange(6) % 3), 6_500_000 + 10_000 * (np.arange(6) // 3)
    return gpd.GeoDataFrame({"id": list("abcdef")}, geometry=shapely.box(x, y, x + 1e4, y + 1e4), crs=25833)


@pytest.fixture
def square_records():
    """Five years of runoff near 400, 500 ... 900 mm/yr for `squares`."""
    rng = np.random.default_rng(0)
    runoff = np.arange(400, 1000, 100)[:, None] + rng.normal(0, 30, 5) + rng.normal(0, 10, (6, 5))
    return pd.DataFrame(
        {
            "id": np.repeat(list("abcdef"), 5),
            "year": np.tile(range(2001, 2006), 6),
            "runoff_mm": runoff.ravel(),
        }
    )


@pytest.fixture(scope="session")
def rivers():
    """A small simulated network, with gaps in its records and one gauge below a diversion."""
    return sh.simulate_rivers(40, 400, 6, seed=3)


@pytest.fixture(scope="session")
def gauges(rivers):
    return sh.read_gauges(rivers.catchments, rivers.records)


@pytest.fixture(scope="session")
def fit(gauges):
    return sh.Adaptive(integration="mode").fit(gauges)


@pytest.fixture(scope="session")
def files(rivers, tmp_path_factory):
    """A folder with the simulated network as catchments.gpkg, units.gpkg, rivers.gpkg and runoff.csv."""
    folder = tmp_path_factory.mktemp("rivers")
    for name in ("catchments", "units", "rivers"):
        getattr(rivers, name).to_file(folder / f"{name}.gpkg")
    rivers.records.to_csv(folder / "runoff.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def cli():
    """Run `spde-hydro` with these arguments; the result has `exit_code`, `stdout` and `stderr`."""
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
