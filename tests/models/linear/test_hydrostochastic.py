import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh


def test_the_map_reproduces_the_gauges(gauges, rivers):
    fit = sh.HydroStochastic().fit(gauges)
    mapped = (
        fit.predict_annual(rivers.units)["mean"].to_numpy().reshape(400, -1)[rivers.catchments["unit"] - 1]
    )
    np.testing.assert_allclose(mapped[gauges.known], gauges.values[gauges.known], rtol=1e-9)
    complete = gauges.known.all(axis=1)
    np.testing.assert_allclose(
        fit.predict()["mean"][complete], gauges.values[complete].mean(axis=1), rtol=1e-6
    )


@pytest.mark.slow
def test_the_swiss_map_names_the_gauges_that_force_negative_runoff(real_data):
    folder = real_data / "switzerland"
    gauges = sh.read_gauges(
        folder / "catchments.gpkg",
        folder / "runoff.csv",
        years=(2010, 2010),
        covariates=[folder / "elevation.tif"],
    )
    units, fit = gpd.read_file(folder / "units.gpkg"), sh.HydroStochastic().fit(gauges)
    with pytest.warns(sh.DataWarning, match=r"2488.*3024.*forces negative runoff"):
        mapped = fit.predict(units)["mean"].set_axis(units["gauge_id"])
    np.testing.assert_allclose(
        mapped[gauges.ids[gauges.recorded]], gauges.values[gauges.recorded, 0], rtol=1e-3
    )
    assert fit.parameters()["value"]["slope_elevation"] > 0


def test_the_aroffe_loses_water_to_the_moselle():
    """Sauquet (2006), section 3.5: 198 km² that should yield 348 mm/yr carry only 0.80 m³/s."""
    shapes = [
        shapely.box(0, 0, 18e3, 11e3),
        *(shapely.box(x, y, x + 1e4, y + 1e4) for x in (-2e4, 3e4) for y in (-2e4, 2e4)),
    ]
    discharge = np.array([0.80, *np.array([347, 349, 349, 347]) * 100 / 31_557.6])
    frame = gpd.GeoDataFrame({"id": ["aroffe", *"abcd"], "q": discharge}, geometry=shapes, crs=3035)
    losses = sh.karst_transfers(sh.read_gauges(frame, value="q", unit="m3/s"), ["aroffe"])
    assert losses["discharge_m3s"].item() == pytest.approx(1.38, abs=0.005)

    fit = sh.HydroStochastic().fit(sh.read_gauges(frame, value="q", unit="m3/s", transfers=losses))
    downstream = fit.predict(gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 265e3 / 11, 11e3)], crs=3035))
    assert downstream["discharge_m3s"].item() == pytest.approx(348 * 265 / 31_557.6 - 1.38, abs=0.01)


def test_a_loss_at_a_point_is_missing_only_below_it(squares, square_records):
    sink = pd.DataFrame(
        {"from_x": [502e3], "from_y": [6_502e3], "to_x": [525e3], "to_y": [6_515e3], "discharge_m3s": [0.1]}
    )
    gauges = sh.read_gauges(squares, square_records, transfers=sink)
    np.testing.assert_allclose(
        (gauges.values - gauges.observed)[:, 0], [31.5576, 0, 0, 0, 0, -31.5576], atol=1e-9
    )
