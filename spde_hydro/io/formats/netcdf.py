"""Time series in NetCDF or xarray: GRDC's, Caravan's, and the CF conventions' (appendix H.2)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spde_hydro.errors import InputError, listed
from spde_hydro.io.formats import caravan
from spde_hydro.io.formats.base import Format
from spde_hydro.io.opening.frames import BATCH_CELLS
from spde_hydro.io.opening.sources import Dataset
from spde_hydro.io.opening.tables import Batch, Stated, Table
from spde_hydro.io.text.arrays import Column, as_column, as_texts
from spde_hydro.io.text.names import column_named, id_names, is_derived, is_remark, measured, word
from spde_hydro.io.units import area_km2

_STANDARD_NAMES = ("water_volume_transport_in_river_channel", "runoff_flux", "runoff_amount")
_AREAS = ("area", "areakm2", "catchmentarea", "drainagearea", "basinarea")


class TimeSeries(Format):
    publisher = "NetCDF time series"
    takes = Dataset

    def read(self, dataset: Dataset) -> Table | None:
        arrays = dataset.arrays
        time = _time(dataset)
        if time is None:
            return None
        flow = _flow(dataset, time, self.value)
        stations = _station_dimension(dataset, flow, time)
        of_stations = _of_stations(dataset, stations)
        name = str(flow.name)

        def read() -> Iterator[Batch]:
            first_line = 1
            for station, times, values in _parts(dataset, flow, time, stations):
                columns = {label: column.take(station) for label, column in of_stations.items()}
                columns |= {"date": pa.array(times), name: pa.array(values)}
                yield Batch(first_line + np.arange(len(values)), columns)
                first_line += len(values)

        unit = _unit(flow) or (caravan.UNIT if caravan.is_caravan(arrays.variables) else "")
        return Table.of(dataset.name, dataset.spelling, read, stated=Stated(value=name, unit=unit))


def _unit(variable: Any) -> str:
    return str(variable.attrs.get("units") or variable.attrs.get("unit") or "")


def _time(dataset: Dataset) -> Any:
    """The variable of times, decoded; or None."""
    import xarray

    variables = dataset.arrays.variables
    timed = [
        name
        for name, variable in variables.items()
        if variable.ndim and (variable.dtype.kind == "M" or " since " in _unit(variable))
    ]
    name = column_named(timed, "time") or column_named(timed, "date") or next(iter(timed), None)
    if name is None:
        return None
    coder = xarray.coders.CFDatetimeCoder(use_cftime=False, time_unit="s")
    try:
        return coder.decode(variables[name]).load()
    except (ValueError, OverflowError):
        calendar = variables[name].attrs.get("calendar", "standard")
        raise InputError(
            f"{dataset.name}: its times ({_unit(variables[name])}, calendar {calendar}) are no real dates: "
            "convert them to the standard calendar"
        ) from None


def _flow(dataset: Dataset, time: Any, asked: str | None) -> Any:
    """The variable that is asked for; else the one flow, by its standard name or its own."""
    series = {
        str(name): variable
        for name, variable in dataset.arrays.data_vars.items()
        if set(time.dims) <= set(variable.dims) and variable.dtype.kind in "iuf"
        if " since " not in _unit(variable) and "instance_dimension" not in variable.attrs
    }
    if asked:
        chosen = column_named(series, asked)
        names = [chosen] if chosen else []
    else:
        plain = [name for name in series if not is_remark(name)]
        standard = [name for name in plain if series[name].attrs.get("standard_name") in _STANDARD_NAMES]
        names = standard or [name for name in plain if measured(name) == "runoff"] or plain
        names = [name for name in names if not is_derived(name)] or names
    if len(names) != 1:
        raise InputError(
            f"{dataset.name}: say with --value which variable has the flows, of {listed(names or series, 20)}"
        )
    return series[names[0]]


def _ragged(dataset: Dataset, attribute: str) -> Any:
    """The variable that ties a ragged array's observations to their stations in this way; or None."""
    return next((each for each in dataset.arrays.variables.values() if attribute in each.attrs), None)


def _station_dimension(dataset: Dataset, flow: Any, time: Any) -> str | None:
    """None if there is a single series."""
    if (counts := _ragged(dataset, "sample_dimension")) is not None:
        return str(counts.dims[0])
    if (indices := _ragged(dataset, "instance_dimension")) is not None:
        return str(indices.attrs["instance_dimension"])
    others = [name for name in flow.dims if name != time.dims[-1]]
    others = [name for name in others if flow.sizes[name] > 1] or others[:1]
    if len(others) > 1:
        raise InputError(
            f"{dataset.name}: {flow.name} runs along {listed(flow.dims)}, so it is a grid or an ensemble: "
            "give one series for each gauge"
        )
    return str(others[0]) if others else None


def _of_stations(dataset: Dataset, dimension: str | None) -> dict[str, Column]:
    """Their `id` and their `area_km2`, as far as the file has those."""
    variables = {
        str(name): variable
        for name, variable in dataset.arrays.variables.items()
        if variable.dims == ((dimension,) if dimension else ())
    }
    marked = [name for name in variables if variables[name].attrs.get("cf_role") == "timeseries_id"]
    ids = [*marked, *id_names(variables), *(name for name in variables if name == dimension)]
    columns = {}
    if ids:
        columns["id"] = _ids(variables[ids[0]])
    elif dimension and dataset.arrays.sizes[dimension] > 1:
        raise InputError(
            f"{dataset.name} has no ids along {dimension}, only {listed(variables)}: "
            'give the variable of ids cf_role = "timeseries_id"'
        )

    area = next((name for name in variables if word(name) in _AREAS), None)
    is_caravan = caravan.is_caravan(dataset.arrays.variables)
    km2 = area_km2(f"{area} ({_unit(variables[area])})") if area else None
    if km2 is None and is_caravan:
        km2 = 1.0
    if area and km2:
        columns["area_km2"] = pa.array(km2 * np.atleast_1d(variables[area].values).astype(float))
    elif is_caravan and not dimension and (stated := caravan.stated_area(dataset.name)):
        columns["area_km2"] = pa.array([stated])
    return columns


def _ids(variable: Any) -> Column:
    labels = np.atleast_1d(variable.values).tolist()
    texts = [label.decode("utf-8", "replace") if isinstance(label, bytes) else label for label in labels]
    return as_texts(as_column(pd.Index(texts)))


def _parts(
    dataset: Dataset, flow: Any, time: Any, stations: str | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The station's index, the time and the value of each observation that has one, a part at a time."""
    along = time.dims[-1]
    if stations in flow.dims:
        flow = flow.squeeze([name for name in flow.dims if name not in (stations, along)])
        step = BATCH_CELLS // (3 * max(flow.sizes[along], 1)) + 1
        for first in range(0, flow.sizes[stations], step):
            some = {stations: slice(first, first + step)}
            values = _loaded(flow.isel(some), dataset).transpose(stations, along).values
            times = time.isel(some, missing_dims="ignore").values
            is_known = ~np.isnan(values)
            yield (
                first + np.nonzero(is_known)[0],
                np.broadcast_to(times, values.shape)[is_known],
                values[is_known],
            )
        return

    station = np.zeros(flow.size, dtype=np.int32)
    if (counts := _ragged(dataset, "sample_dimension")) is not None:
        station = np.repeat(np.arange(counts.size, dtype=np.int32), counts.values.astype(int))
    elif (indices := _ragged(dataset, "instance_dimension")) is not None:
        station = indices.values.astype(np.int32)
    for first in range(0, len(station), BATCH_CELLS):
        rows = slice(first, min(first + BATCH_CELLS, len(station)))
        yield station[rows], time.values[rows], _loaded(flow[rows], dataset).values


def _loaded(variable: Any, dataset: Dataset) -> Any:
    try:
        return variable.compute().astype(float)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{dataset.name} is damaged ({error}): copy it again") from None
