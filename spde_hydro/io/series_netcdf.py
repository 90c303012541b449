"""Hydrographs as a NetCDF file of CF time series, written a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Transformer

from spde_hydro import __version__
from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments

SOURCE = "spde-hydro"
_VALUES_A_CHUNK = 100_000
_DISCHARGE = "water_volume_transport_in_river_channel"


@contextmanager
def series_netcdf(
    path: Path, targets: Catchments, times: pd.DatetimeIndex, level: float
) -> Iterator[Callable[[Sequence[Floats]], None]]:
    """Yield a function that appends the `mean`, `lower` and `upper` of the next targets, in m³/s."""
    import h5netcdf
    import h5py

    meanings = {
        "mean": "predicted discharge",
        "lower": f"lower end of the {100 * level:g}% interval of the discharge",
        "upper": f"upper end of the {100 * level:g}% interval of the discharge",
    }
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(
            Conventions="CF-1.8",
            featureType="timeSeries",
            title="Predicted river discharge",
            source=f"{SOURCE} {__version__}",
        )
        file.dimensions = {"id": len(targets), "time": len(times)}
        ids = file.create_variable("id", ("id",), h5py.string_dtype(), data=targets.ids)
        ids.attrs.update(cf_role="timeseries_id", long_name="id of the catchment")

        seconds = ((times - times[0]) / pd.Timedelta(seconds=1)).to_numpy()
        time = file.create_variable("time", ("time",), float, data=seconds)
        start = f"{times[0].year:04}-{times[0]:%m-%d %H:%M:%S}"
        time.attrs.update(
            standard_name="time", units=f"seconds since {start}", calendar="proleptic_gregorian"
        )

        lon, lat = Transformer.from_crs(targets.crs, 4326, always_xy=True).transform(*targets.centroids.T)
        places = (("lon", lon, "longitude", "degrees_east"), ("lat", lat, "latitude", "degrees_north"))
        for name, degrees, standard_name, units in places:
            place = file.create_variable(name, ("id",), float, data=np.atleast_1d(degrees))
            place.attrs.update(
                standard_name=standard_name, long_name=f"{standard_name} of the centroid", units=units
            )

        chunks = (min(_VALUES_A_CHUNK // len(times) + 1, len(targets)), min(len(times), _VALUES_A_CHUNK))
        variables = []
        for name, meaning in meanings.items():
            variable = file.create_variable(name, ("id", "time"), np.float32, chunks=chunks)
            variable.attrs.update(long_name=meaning, units="m3 s-1", coordinates="lat lon")
            variables.append(variable)
        variables[0].attrs.update(standard_name=_DISCHARGE, ancillary_variables="lower upper")

        written = 0

        def append(arrays: Sequence[Floats]) -> None:
            nonlocal written
            for variable, values in zip(variables, arrays, strict=True):
                variable[written : written + len(values)] = values.astype(np.float32)
            written += len(arrays[0])

        yield append


def is_series_netcdf(path: Path) -> bool:
    """Whether `series_netcdf` wrote this file."""
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return str(file.attrs.get("source", "")).startswith(SOURCE)
    except (OSError, ValueError):
        return False
