"""Fields on the Earth, against its geometry."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.special import k1

import spde_hydro as sh

RADIUS = 6371.0


def distances(degrees):
    lon, lat = np.radians(degrees).T
    cosines = np.sin(lat[0]) * np.sin(lat) + np.cos(lat[0]) * np.cos(lat) * np.cos(lon - lon[0])
    return RADIUS * np.arccos(cosines.clip(-1, 1))


@pytest.mark.parametrize(
    "points",
    [[[179.5, 60], [-178, 60], [174, 62], [-170, 58]], [[0, 89], [180, 89], [90, 86], [-100, 84]]],
    ids=["date line", "pole"],
)
def test_the_covariance_is_materns_of_the_distance_over_the_ground(points):
    mesh = sh.SphereMesh.around(points, max_edge=60, extension=800)
    covariance = sh.Matern(mesh, range=800, sigma=1).covariance(mesh.point_projector(points))
    scaled = np.sqrt(8) / 800 * distances(points)[1:]
    np.testing.assert_allclose(covariance[0], [1, *(scaled * k1(scaled))], atol=0.04)


def test_a_polygon_across_the_date_line_is_averaged_by_its_true_area():
    mesh = sh.SphereMesh.around(max_edge=500)
    polygon = shapely.Polygon([(160, 0), (-160, 0), (-160, 60), (160, 60)])
    x, y, z = (mesh.areal_projector([polygon]) @ mesh.nodes)[0] / RADIUS
    assert x < -0.7
    assert y == pytest.approx(0, abs=2e-3)
    assert z == pytest.approx(np.sin(np.radians(60)) / 2, abs=2e-3)
    assert mesh.node_areas.sum() == pytest.approx(4 * np.pi * RADIUS**2, rel=2e-3)


def test_a_fit_on_the_sphere_opens_again(tmp_path):
    points = np.random.default_rng(0).uniform([-180, -80], [180, 80], (150, 2))
    mesh = sh.SphereMesh.around(max_edge=2000)
    field = sh.Field(sh.Matern(mesh, range=9000, sigma=1), mesh.point_projector(points))
    posterior = sh.LatentModel([field], sh.Gaussian(sd=0.05)).fit(np.cos(np.radians(points[:, 1])))
    sh.save_posterior(posterior, tmp_path / "earth.zip")
    on_the_date_line = sh.load_posterior(tmp_path / "earth.zip").predict([mesh.point_projector([[180, 30]])])
    assert on_the_date_line.mean == pytest.approx([np.cos(np.radians(30))], abs=0.1)


def test_neither_degrees_nor_heights_are_silently_flat():
    points = np.random.default_rng(0).uniform(0, 10, (20, 3))
    with pytest.warns(sh.DataWarning, match="SphereMesh"):
        sh.Mesh.around(gpd.GeoSeries(shapely.points(points[:, :2]), crs=4326), max_edge=3)
    with pytest.warns(sh.DataWarning, match="three dimensions"):
        sh.Mesh.around(shapely.points(points), max_edge=3)
    with pytest.raises(sh.InputError, match="must be degrees"):
        sh.SphereMesh.around(1e5 * points[:, :2], max_edge=100)
