"""NetCDF, Caravan, and tables that their columns tell."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spde_hydro as sh

FLOW = {"units": "m3 s-1", "standard_name": "water_volume_transport_in_river_channel"}


def time_series(layout, days):
    """Gauge b has twice the flow of a, and lacks the last year."""
    time, flow = days["date"].to_numpy(), days["discharge_m3s"].to_numpy()
    both = np.array([flow, np.where(days["date"].dt.year < 2003, 2 * flow, np.nan)])
    is_known = np.isfinite(both)
    stations = {"name": ("station", ["a", "b"], {"cf_role": "timeseries_id"})}
    times = np.tile(time, (2, 1))
    if layout == "orthogonal":
        variables = {
            "q": (("time", "station"), both.T, FLOW),
            "time": time,
            "stage": (("time", "station"), both.T),
        }
    elif layout == "incomplete":
        times[~is_known] = np.datetime64("NaT")
        variables = {"q": (("station", "obs"), both, FLOW), "time": (("station", "obs"), times)}
    elif layout == "contiguous":
        counts = ("station", is_known.sum(axis=1), {"sample_dimension": "obs"})
        variables = {"q": ("obs", both[is_known], FLOW), "time": ("obs", times[is_known]), "row_size": counts}
    else:
        index = ("obs", np.nonzero(is_known.T)[1], {"instance_dimension": "station"})
        variables = {
            "q": ("obs", both.T[is_known.T], FLOW),
            "time": ("obs", times.T[is_known.T]),
            "index": index,
        }
    return xr.Dataset(variables | stations, attrs={"featureType": "timeSeries"})


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_cf_time_series(records, squares, days, yearly, tmp_path, layout):
    dataset = time_series(layout, days)
    dataset.to_netcdf(tmp_path / "q.nc", engine="h5netcdf")
    np.testing.assert_allclose(records(tmp_path / "q.nc"), [*yearly, *2 * yearly[:2]])
    np.testing.assert_allclose(
        sh.read_gauges(squares, dataset).observed[0], sh.read_gauges(squares, days).observed[0]
    )


def test_one_series_of_xarray(squares, days):
    series = xr.DataArray(
        days["discharge_m3s"], {"time": days["date"].to_numpy()}, ["time"], attrs={"units": "m3/s"}
    )
    np.testing.assert_allclose(
        sh.read_gauges(squares, series.assign_coords(station="a")).observed,
        sh.read_gauges(squares, days).observed,
    )


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_grdc_netcdf(records, days, yearly, tmp_path, engine):
    flow = np.column_stack([days["discharge_m3s"], np.full(len(days), -999)])
    variables = {
        "runoff_mean": (("time", "id"), flow, {"units": "m3/s"}),
        "area": ("id", [5.0, 6], {"units": "km2"}),
    }
    xr.Dataset(variables, {"time": days["date"].to_numpy(), "id": [7, 8]}).to_netcdf(
        tmp_path / "q.nc", engine=engine
    )
    flows = records(tmp_path / "q.nc")
    np.testing.assert_allclose(flows, yearly)
    assert set(flows.index.get_level_values("id")) == {"7"}


def test_what_is_no_time_series_is_named(squares, days, tmp_path):
    grid = xr.Dataset(
        {"runoff": (("time", "y", "x"), np.ones((2, 2, 2)))}, {"time": days["date"][:2].to_numpy()}
    )
    with pytest.raises(sh.InputError, match="a grid or an ensemble"):
        sh.read_gauges(squares, grid)
    (tmp_path / "cut.nc").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    with pytest.raises(sh.InputError, match="damaged"):
        sh.read_gauges(squares, tmp_path / "cut.nc")


def test_the_published_caravan_file(records, real_data):
    flows = records(real_data / "formats/caravan_two_basins.nc")
    assert flows["camels_01022500", 1981] == pytest.approx(16.886, abs=1e-3)


def test_caravan_csv(records, squares, days, yearly, tmp_path):
    folder = tmp_path / "timeseries/csv/set"
    folder.mkdir(parents=True)
    table = days[["date"]].assign(
        total_precipitation_sum=3.5, streamflow=0.864 * days["discharge_m3s"], runoff_sim=1
    )
    table.to_csv(folder / "set_a.csv", index=False)
    gauges = sh.read_gauges(squares.assign(id="set_" + squares["id"]), folder)
    np.testing.assert_allclose(gauges.observed, sh.read_gauges(squares, days).observed)
    assert "no discharge without an area" in records(folder).attrs["said"]

    (tmp_path / "attributes/set").mkdir(parents=True)
    (tmp_path / "attributes/set/attributes_other_set.csv").write_text("gauge_id,area\nset_a,100\n")
    np.testing.assert_allclose(records(folder), yearly)


def test_depths_with_their_area(records):
    table = pd.DataFrame({"id": "a", "year": [2001], "runoff_mm": 315.36, "area_km2": 200})
    assert records(table).tolist() == pytest.approx([2])


def test_hubeau(records, days, yearly):
    daily = pd.DataFrame({"code_site": "s", "code_station": "a", "date_obs_elab": days["date"]})
    daily = daily.assign(resultat_obs_elab=1000 * days["discharge_m3s"], grandeur_hydro_elab="QmnJ")
    monthly = daily[days["date"].dt.day == 1].assign(resultat_obs_elab=5, grandeur_hydro_elab="QmM")
    np.testing.assert_allclose(records(pd.concat([monthly, daily]))["a"], yearly)
    assert records(monthly).tolist() == pytest.approx([0.005] * 3)


def test_hydrofunctions(records, days, yearly):
    cfs = days["discharge_m3s"] / 0.3048**3
    columns = {
        "USGS:012:00060:00003": cfs,
        "USGS:012:00060:00003_qualifiers": "A",
        "USGS:034:00060:00003": 2 * cfs,
    }
    flows = records(pd.DataFrame({"datetimeUTC": days["date"]} | columns | {"USGS:034:00065:00003": 1.5}))
    np.testing.assert_allclose([flows["012"], flows["034"]], [yearly, 2 * yearly])
