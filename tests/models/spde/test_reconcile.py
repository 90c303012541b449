import numpy as np
import pytest
import shapely
from scipy.optimize import least_squares

from spde_hydro.catchments import membership
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.zones import Zones
from spde_hydro.models.spde import reconcile
from spde_hydro.models.spde.reconcile import adjustments, ungauged_zones


@pytest.fixture(scope="module")
def units(rivers):
    return Catchments.from_frame(rivers.units)


@pytest.fixture(params=["nested", "crossing", "none"])
def polygons(request, rivers):
    polygons = rivers.catchments.geometry.to_numpy()
    if request.param == "none":
        return polygons[:0]
    if request.param == "nested":
        return np.append(polygons, polygons[:2])
    discs = shapely.buffer(shapely.centroid(polygons[:8]), 20_000)
    return np.concatenate([polygons, discs, shapely.buffer(polygons[8:16], 300)])


@pytest.fixture
def zones(units, polygons, monkeypatch):
    monkeypatch.setattr(membership, "_UNITS_AT_ONCE", 150)
    return Zones.of(units, polygons)


@pytest.fixture
def shares(units, polygons, zones):
    """Each unit's share of each zone's basin, by GEOS. The zones' gauges and units are checked on the way."""
    common = shapely.area(shapely.intersection(polygons[:, None], units.polygons))
    inside = common > units.areas / 2
    covered = (common * inside).sum(axis=1)
    resolved = covered > 0.8 * (inside @ units.areas + shapely.area(polygons) - covered)
    np.testing.assert_array_equal(zones.gauges, np.flatnonzero(resolved))
    inside = inside[resolved]
    ungauged = ~inside.any(axis=0)
    outlets = np.unique(units.network.outlet[ungauged])
    basins = np.vstack([inside, ungauged & (units.network.outlet == outlets[:, None])])
    sizes = np.append(shapely.area(polygons[resolved]), np.zeros(len(outlets)))
    np.testing.assert_array_equal(zones.zone, np.where(basins, sizes[:, None], np.inf).argmin(axis=0))
    return basins * units.areas / (basins @ units.areas)[:, None]


def runoff(rows, seed):
    return np.random.default_rng(seed).gamma(20, 40, (rows, 3))


def test_zones_average_over_their_basins(units, zones, shares):
    local = runoff(len(units), 0)
    np.testing.assert_allclose(zones.means(local), shares @ local, rtol=1e-12)
    regions, of_ungauged = ungauged_zones(zones, units)
    expected = shares[len(zones.gauges) :]
    np.testing.assert_allclose(of_ungauged.toarray(), expected, rtol=1e-12)
    np.testing.assert_allclose(regions.areas, (expected > 0) @ units.areas, rtol=1e-12)


def test_shifts_are_those_of_dense_least_squares(units, zones, shares):
    local, aims = runoff(len(units), 0), runoff(len(shares), 1)
    slopes = shares @ np.eye(len(shares))[zones.zone]
    normal = slopes.T @ slopes / 0.025**2 + np.eye(len(shares)) / 0.1**2
    expected = np.linalg.solve(normal, slopes.T @ (aims - shares @ local) / 0.025**2)
    np.testing.assert_allclose(adjustments(zones, local, aims, None)[1], expected[zones.zone], atol=1e-8)


def test_factors_minimise_the_stated_squares(units, zones, shares, monkeypatch):
    monkeypatch.setattr(reconcile, "_UNKNOWNS_AT_ONCE", 2 * len(shares))
    local, aims = runoff(len(units), 0), runoff(len(shares), 1)
    local[:, 1] = aims[:, 1] = 0
    factors = adjustments(zones, local, aims, 800.0)[0]
    for year in range(3):

        def residuals(logs, year=year):
            mapped = shares @ (local[:, year] * np.exp(logs[zones.zone]))
            return np.append(np.log((mapped + 8) / (aims[:, year] + 8)) / 0.025, logs / 0.1)

        logs = least_squares(residuals, np.zeros(len(shares)), ftol=1e-14).x
        np.testing.assert_allclose(factors[:, year], np.exp(logs[zones.zone]), rtol=2e-4)
