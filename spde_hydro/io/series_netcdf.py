"""Hydrographs as a NetCDF file of CF time series, written a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pyproj import Transformer

from spde_hydro import __version__
from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments

if TYPE_CHECKING:
    import h5netcdf

SOURCE = "spde-hydro"
_VALUES_A_CHUNK = 100_000
_DISCHARGE = "water_volume_transport_in_river_channel"


@contextmanager
def series_netcdf(
    path: Path, targets: Catchments, times: pd.DatetimeIndex, level: float
) -> Iterator[Callable[[Sequence[Floats]], None]]:
    """Yield a function that appends the `mean`, `lower` and `upper` of the next targets, in m³/s."""
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        file.attrs.update(
            Conventions="CF-1.8",
            featureType="timeSeries",
            title="Predicted river discharge",
            source=f"{SOURCE} {__version__}",
        )
        file.dimensions = {"id": len(targets), "time": len(times)}
        _write_ids(file, targets)
        _write_times(file, times)
        _write_centroids(file, targets)
        variables = _create_discharges(file, len(targets), len(times), level)
        written = 0

        def append(arrays: Sequence[Floats]) -> None:
            nonlocal written
            for variable, values in zip(variables, arrays, strict=True):
                variable[written : written + len(values)] = values.astype(np.float32)
            written += len(arrays[0])

        yield append


def _write_ids(file: "h5netcdf.File", targets: Catchments) -> None:
    import h5py

    ids = file.create_variable("id", ("id",), h5py.string_dtype(), data=targets.ids)
    ids.attrs.update(cf_role="timeseries_id", long_name="id of the catchment")


def _write_times(file: "h5netcdf.File", times: pd.DatetimeIndex) -> None:
    seconds = ((times - times[0]) / pd.Timedelta(seconds=1)).to_numpy()
    time = file.create_variable("time", ("time",), float, data=seconds)
    start = f"{times[0].year:04}-{times[0]:%m-%d %H:%M:%S}"
    time.attrs.update(standard_name="time", units=f"seconds since {start}", calendar="proleptic_gregorian")


def _write_centroids(file: "h5netcdf.File", targets: Catchments) -> None:
    lon, lat = Transformer.from_crs(targets.crs, 4326, always_xy=True).transform(*targets.centroids.T)
    axes = (("lon", lon, "longitude", "degrees_east"), ("lat", lat, "latitude", "degrees_north"))
    for name, degrees, standard_name, units in axes:
        axis = file.create_variable(name, ("id",), float, data=np.atleast_1d(degrees))
        axis.attrs.update(
            standard_name=standard_name, long_name=f"{standard_name} of the centroid", units=units
        )


def _create_discharges(
    file: "h5netcdf.File", target_count: int, time_count: int, level: float
) -> list["h5netcdf.Variable"]:
    """Create the empty variables `mean`, `lower` and `upper`, of shape (targets, times)."""
    meanings = {
        "mean": "predicted discharge",
        "lower": f"lower end of the {100 * level:g}% interval of the discharge",
        "upper": f"upper end of the {100 * level:g}% interval of the discharge",
    }
    chunk_shape = (min(_VALUES_A_CHUNK // time_count + 1, target_count), min(time_count, _VALUES_A_CHUNK))
    variables = []
    for name, meaning in meanings.items():
        variable = file.create_variable(name, ("id", "time"), np.float32, chunks=chunk_shape)
        variable.attrs.update(long_name=meaning, units="m3 s-1", coordinates="lat lon")
        variables.append(variable)
    variables[0].attrs.update(standard_name=_DISCHARGE, ancillary_variables="lower upper")
    return variables


def is_series_netcdf(path: Path) -> bool:
    """Whether `series_netcdf` wrote this file."""
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return str(file.attrs.get("source", "")).startswith(SOURCE)
    except (OSError, ValueError):
        return False
