import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.io.networks import read_network


def links(source):
    units = Catchments.from_frame(read_network(source))
    return dict(zip(units.ids, np.append(units.ids, "")[units.network.down], strict=True))


def test_hydrobasins_with_a_sink_and_a_clipped_outlet(squares, square_records):
    units = squares[["geometry"]].assign(HYBAS_ID=np.arange(6) + 2e9, ENDO=[0, 0, 0, 2, 1, 0])
    units["NEXT_DOWN"] = np.array([1, 2, 77, 0, 3, 2]) + 2_000_000_000
    assert list(links(units).values()) == ["2000000001", "2000000002", "", "", "2000000003", "2000000002"]
    table = sh.RegionalMean().fit(sh.read_gauges(squares, square_records)).predict(units)
    assert table["id"][0] == "2000000000" and table["discharge_m3s"][2] == pytest.approx(
        4 * table["discharge_m3s"][0]
    )


def test_nhdplus_with_a_braid_and_reaches_without_a_polygon(squares, tmp_path):
    """Reach 1 splits into 90 and the minor 2, which meet at 3. Reaches 90 and 91 have no polygon."""
    squares[["geometry"]].assign(FEATUREID=[1, 2, 3, 4, 5, -6]).to_file(
        tmp_path / "n.gpkg", layer="Catchment"
    )
    reaches = {
        "COMID": [1, 90, 2, 3, 91, 4, 5],
        "Hydroseq": [70.0, 60, 50, 40, 30, 20, 80],
        "DnHydroseq": [60.0, 40, 40, 30, 20, 5, 30],
    }
    gpd.GeoDataFrame(reaches, geometry=[shapely.LineString([(0, 0), (1, 1)])] * 7, crs=squares.crs).to_file(
        tmp_path / "n.gpkg", layer="Flowline"
    )
    with pytest.warns(sh.DataWarning, match="-6 have no reach"):
        assert links(tmp_path / "n.gpkg") == {"1": "3", "2": "3", "3": "4", "4": "", "5": "4", "-6": ""}


def test_merit_in_two_shapefiles(squares, tmp_path):
    squares[["geometry"]][:3].assign(COMID=["1", "2", "3"]).to_file(tmp_path / "cat_pfaf_71.shp")
    rivers = squares.boundary[:3].to_frame("geometry").assign(COMID=[1.0, 2, 3], NextDownID=[3.0, 3, 0])
    rivers.to_file(tmp_path / "riv_pfaf_71.shp")
    assert links(tmp_path / "cat_pfaf_71.shp") == {"1": "3", "2": "3", "3": ""}


def test_points_find_their_catchments_by_area(cli, rivers, files, tmp_path):
    units = rivers.units.set_index("id").geometry[rivers.catchments["unit"]]
    points = units.centroid.translate(2000, -1500).to_crs(4326)
    table = rivers.catchments[["id", "area_km2"]].assign(lon=points.x.to_numpy(), lat=points.y.to_numpy())
    table.loc[0, "area_km2"] = 1e6
    table.to_csv(tmp_path / "outlets.csv", index=False)
    done = cli("delineate", files / "units.gpkg", tmp_path / "outlets.csv", "--out", tmp_path / "c.gpkg")
    found = gpd.read_file(tmp_path / "c.gpkg", layer="catchments")
    assert (
        "G01 miss their stated area" in done.stderr and found["misses_area"].tolist() == [True] + [False] * 39
    )
    assert (
        found.intersection(rivers.catchments).area / found.union(rivers.catchments).area > 0.9
    ).mean() > 0.9
    assert len(links(f"{tmp_path / 'c.gpkg'}:units")) == len(rivers.units)


def test_outlets_beside_the_network_are_refused(rivers):
    with pytest.raises(sh.InputError, match="far are outside the network"):
        sh.delineate(rivers.units, pd.DataFrame({"id": ["far"], "x": [1e5], "y": [2e5]}))


@pytest.mark.parametrize(
    ("file", "layer", "key", "column", "tolerance"),
    [
        ("hydrobasins_rhine", None, "HYBAS_ID", "UP_AREA", 0.015),
        ("nhdplus_new_hope", "NHDFlowline_Network", "COMID", "DivDASqKM", 0.01),
    ],
)
def test_published_networks_drain_their_stated_areas(real_data, file, layer, key, column, tolerance):
    units = Catchments.from_frame(read_network(path := real_data / f"networks/{file}.gpkg"))
    stated = gpd.read_file(path, layer=layer).astype({key: str}).set_index(key)[column].reindex(units.ids)
    np.testing.assert_allclose(units.network.accumulate(units.areas) / 1e6, stated, rtol=tolerance, atol=0.15)


def test_the_bow_river_drains_to_one_outlet(real_data):
    units = Catchments.from_frame(read_network(real_data / "networks/merit_bow.gpkg"))
    assert units.network.accumulate(units.areas).max() / 1e6 == pytest.approx(2216, rel=0.005)


def test_the_swiss_catchments_from_points(real_data):
    folder = real_data / "switzerland"
    units = gpd.read_file(folder / "units.gpkg").drop(columns="gauge_id")
    found = sh.delineate(units, folder / "outlets.csv").catchments.set_index("id")
    expected = gpd.read_file(folder / "catchments.gpkg").set_index("id").loc[found.index]
    assert (found.intersection(expected).area / found.union(expected).area >= 0.9).mean() >= 0.95


def test_a_coastline_is_no_river(squares):
    """Two rivers end in the sea, on reaches of the coast that follow each other."""
    reaches = {
        "Hydroseq": [40, 30, 20, 10],
        "DnHydroseq": [20, 10, 10, 0],
        "FCODE": [46006, 46006, 56600, 56600],
    }
    assert set(links(squares[["geometry"]][:4].assign(COMID=[1, 2, 3, 4], **reaches)).values()) == {""}


def test_no_unit_on_the_coast_drains_more_than_is_stated(real_data):
    units = Catchments.from_frame(read_network(path := real_data / "networks/nhdplus_coast.gpkg"))
    reaches = gpd.read_file(path, layer="NHDFlowline_Network").rename(columns=str.lower)
    stated = reaches.astype({"comid": str}).set_index("comid")["totdasqkm"].reindex(units.ids)
    drained = units.network.accumulate(units.areas) / 1e6
    is_river = units.network.accumulate(np.ones(len(units))) > 1
    assert is_river.sum() > 100 and (drained < 1.02 * stated + 0.1)[is_river].all()


@pytest.mark.parametrize("names", [("COMID", "NextDownID"), ("HYBAS_ID", "NEXT_DOWN")])
def test_a_published_network_with_a_column_id(squares, square_records, names):
    units = squares[:3].assign(**dict(zip(names, ([1, 2, 3], [2, 3, 0]), strict=True)))
    discharge = sh.RegionalMean().fit(sh.read_gauges(squares, square_records)).predict(units)["discharge_m3s"]
    np.testing.assert_allclose(discharge / discharge[0], [1, 2, 3])


def test_a_clipped_basin_is_reported(squares, square_records):
    fit = sh.RegionalMean().fit(sh.read_gauges(squares, square_records))
    units = squares[["geometry"]][:3].assign(HYBAS_ID=[1, 2, 3], NEXT_DOWN=[2, 3, 0], UP_AREA=[100, 200, 300])
    with warnings.catch_warnings(action="error", category=sh.DataWarning):
        fit.predict(units)
    with pytest.warns(sh.DataWarning, match="clipped: by its UP_AREA, land upstream of 2, 3"):
        fit.predict(units[1:])
