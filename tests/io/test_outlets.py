"""Outlets find their river by their place and their area."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely

import spde_hydro as sh

ON_THE_MAIN_RIVER = {"x": [515_000.0], "y": [6_509_900.0]}
"""100 m inside unit b, which drains 400 km², beside e, which drains 100."""


@pytest.fixture
def units(squares):
    """The northern row drains south, and the southern one east."""
    return squares.assign(next_down=["b", "c", "0", "a", "b", "c"])


def unit_of(units, outlets):
    return sh.delineate(units, outlets).catchments["unit"].item()


def degrees(x, y):
    point = gpd.GeoSeries.from_xy(x, y, crs=25833).to_crs(4326)
    return point.x, point.y


@pytest.mark.parametrize(
    "area",
    [
        {"DRAIN_SQKM": 100},
        {"Catchment (km²)": 100},
        {"drain_area_va": 38.6},
        {"area_ha": 1e4, "lake_km2": 400},
    ],
)
def test_any_column_with_a_unit_of_area(units, area):
    assert unit_of(units, pd.DataFrame({"id": "A"} | ON_THE_MAIN_RIVER | area)) == "e"


def test_areas_that_differ_are_refused(units):
    with pytest.raises(sh.InputError, match="gross_km2, effective_km2, which differ"):
        unit_of(units, pd.DataFrame({"id": "A", "gross_km2": 400, "effective_km2": 100} | ON_THE_MAIN_RIVER))


@pytest.mark.parametrize("names", ["gauge_{}", "dec_{}_va", "{}_station", "{} (WGS84)"])
def test_coordinates_by_their_words(units, names):
    lon, lat = degrees(**ON_THE_MAIN_RIVER)
    assert (
        unit_of(units, pd.DataFrame({"id": "A", names.format("long"): lon, names.format("lat"): lat})) == "b"
    )


def test_the_pair_of_coordinates_that_lies_on_the_network(units):
    lon, lat = degrees(**ON_THE_MAIN_RIVER)
    table = pd.DataFrame(
        {"gauge_id": "A", "x": 2.6e6, "y": 1.2e6, "gauge_lon": lon, "gauge_lat": lat, "area": 100}
    )
    assert unit_of(units, table) == "e"
    with pytest.raises(sh.InputError, match="x, y and gauge_lon, gauge_lat, which differ"):
        unit_of(units, table.assign(x=525_000, y=6_515_000))


def test_outlets_in_plain_parquet(units, tmp_path):
    pd.DataFrame({"id": "A"} | ON_THE_MAIN_RIVER).to_parquet(tmp_path / "o.parquet")
    assert unit_of(units, tmp_path / "o.parquet") == "b"


def test_a_gauge_stays_in_a_unit_that_fits_it(units):
    units.loc[4, "geometry"] = shapely.box(510_000, 6_510_000, 520_000, 6_519_300)
    assert unit_of(units, pd.DataFrame({"id": ["A"], "x": 505_000, "y": 6_515_000, "area_km2": 93})) == "d"
