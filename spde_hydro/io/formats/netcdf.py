"""Time series in NetCDF or xarray: GRDC's, Caravan's, and the CF conventions' (appendix H.2)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError, listed
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.formats import caravan
from spde_hydro.io.formats.base import Format
from spde_hydro.io.opening.frames import BATCH_CELLS
from spde_hydro.io.opening.sources import Dataset
from spde_hydro.io.opening.tables import Batch, Stated, Table
from spde_hydro.io.text.arrays import Column, as_column, as_texts
from spde_hydro.io.text.names import column_named, id_names, is_derived, is_remark, name_key, named_quantity
from spde_hydro.io.units import area_km2

if TYPE_CHECKING:
    from xarray import DataArray, Variable

_STANDARD_NAMES = ("water_volume_transport_in_river_channel", "runoff_flux", "runoff_amount")
_AREAS = ("area", "areakm2", "catchmentarea", "drainagearea", "basinarea")
_OF_COUNTS = "sample_dimension"
"""The attribute of a ragged array's variable that has each station's number of observations."""
_OF_INDICES = "instance_dimension"
"""The attribute of a ragged array's variable that has each observation's station."""


class _StationValues(NamedTuple):
    """Some observations, with the index of each one's station."""

    stations: Ints
    times: np.ndarray
    values: Floats


class TimeSeries(Format):
    """A variable of flows along time, for one station or for several."""

    publisher = "NetCDF time series"
    takes = Dataset

    def read(self, dataset: Dataset) -> Table | None:
        """Unroll the flows into a long table, with a row for each station and time.

        The table has `date`, the flow, and the stations' `id` and `area_km2` if the dataset gives those. Its
        rows are read lazily, in batches. Returns None if the dataset has no variable of times.
        """
        time = _time_variable(dataset)
        if time is None:
            return None
        flow = _flow_variable(dataset, time, self.value)
        station_dimension = _station_dimension(dataset, flow, time)
        station_columns = _station_columns(dataset, station_dimension)
        name = str(flow.name)

        def batches() -> Iterator[Batch]:
            if station_dimension is not None and station_dimension in flow.dims:
                parts = _parts_of_matrix(dataset, flow, time, station_dimension)
            else:
                parts = _parts_of_vector(dataset, flow, time)
            first_line = 1
            for part in parts:
                columns = {label: column.take(part.stations) for label, column in station_columns.items()}
                columns |= {"date": pa.array(part.times), name: pa.array(part.values)}
                yield Batch(first_line + np.arange(len(part.values)), columns)
                first_line += len(part.values)

        unit = _unit(flow)
        if not unit and caravan.is_caravan(dataset.arrays.variables):
            unit = caravan.UNIT
        return Table.of(dataset.name, dataset.spelling, batches, stated=Stated(value=name, unit=unit))


def _unit(variable: Variable | DataArray) -> str:
    """The variable's stated unit; empty if it has none."""
    return str(variable.attrs.get("units") or variable.attrs.get("unit") or "")


def _is_encoded_time(variable: Variable | DataArray) -> bool:
    return " since " in _unit(variable)


def _time_variable(dataset: Dataset) -> Variable | None:
    """The variable of times, decoded; or None. Of several, one called `time` or `date` comes first."""
    import xarray

    variables = dataset.arrays.variables
    candidates = [
        name
        for name, variable in variables.items()
        if variable.ndim > 0 and (variable.dtype.kind == "M" or _is_encoded_time(variable))
    ]
    if not candidates:
        return None
    name = column_named(candidates, "time") or column_named(candidates, "date") or candidates[0]
    coder = xarray.coders.CFDatetimeCoder(use_cftime=False, time_unit="s")
    try:
        return coder.decode(variables[name]).load()
    except (ValueError, OverflowError):
        calendar = variables[name].attrs.get("calendar", "standard")
        raise InputError(
            f"{dataset.name}: its times ({_unit(variables[name])}, calendar {calendar}) are no real dates: "
            "convert them to the standard calendar"
        ) from None


def _flow_variable(dataset: Dataset, time: Variable, given_name: str | None) -> DataArray:
    """Choose the variable that holds the flows, among the numeric ones that run along `time`.

    It is the one with the user's `given_name`, or else the one that looks most like observed flow. If that
    leaves none or several, the user is asked to choose.
    """
    series = {}
    for name, variable in dataset.arrays.data_vars.items():
        has_numbers_in_time = set(time.dims) <= set(variable.dims) and variable.dtype.kind in "iuf"
        if has_numbers_in_time and not _is_encoded_time(variable) and _OF_INDICES not in variable.attrs:
            series[str(name)] = variable
    if given_name:
        chosen = column_named(series, given_name)
        names = [chosen] if chosen else []
    else:
        names = _likely_flows(series)
    if len(names) != 1:
        raise InputError(
            f"{dataset.name}: say with --value which variable has the flows, of {listed(names or series, 20)}"
        )
    return series[names[0]]


def _likely_flows(series: dict[str, DataArray]) -> list[str]:
    """Return the names of the variables that look most like observed flows.

    Flags and remarks are left out. A CF `standard_name` of flow counts most, and then a name such as
    `discharge`. Simulated or derived flows are kept only if there are no others.
    """
    names = [name for name in series if not is_remark(name)]
    flows = [name for name in names if series[name].attrs.get("standard_name") in _STANDARD_NAMES]
    if not flows:
        flows = filter_or_keep_all(names, lambda name: named_quantity(name) == "runoff")
    return filter_or_keep_all(flows, lambda name: not is_derived(name))


def _variable_with(dataset: Dataset, attribute: str) -> Variable | None:
    """The first variable that has this attribute, or None."""
    variables = dataset.arrays.variables.values()
    return next((variable for variable in variables if attribute in variable.attrs), None)


def _station_dimension(dataset: Dataset, flow: DataArray, time: Variable) -> str | None:
    """The dimension along which the stations lie; None if there is a single series."""
    counts = _variable_with(dataset, _OF_COUNTS)
    if counts is not None:
        return str(counts.dims[0])
    indices = _variable_with(dataset, _OF_INDICES)
    if indices is not None:
        return str(indices.attrs[_OF_INDICES])
    others = [name for name in flow.dims if name != time.dims[-1]]
    longer_than_one = [name for name in others if flow.sizes[name] > 1]
    if len(longer_than_one) > 1:
        raise InputError(
            f"{dataset.name}: {flow.name} runs along {listed(flow.dims)}, so it is a grid or an ensemble: "
            "give one series for each gauge"
        )
    if longer_than_one:
        return str(longer_than_one[0])
    return str(others[0]) if others else None


def _station_columns(dataset: Dataset, dimension: str | None) -> dict[str, Column]:
    """The stations' `id` and `area_km2`, as far as the file has those."""
    dimensions = (dimension,) if dimension else ()
    variables = {
        str(name): variable
        for name, variable in dataset.arrays.variables.items()
        if variable.dims == dimensions
    }
    candidates = [name for name in variables if variables[name].attrs.get("cf_role") == "timeseries_id"]
    candidates += id_names(variables)
    if dimension is not None and dimension in variables:
        candidates.append(dimension)

    columns = {}
    if candidates:
        columns["id"] = _as_ids(variables[candidates[0]])
    elif dimension and dataset.arrays.sizes[dimension] > 1:
        raise InputError(
            f"{dataset.name} has no ids along {dimension}, only {listed(variables)}: "
            'give the variable of ids cf_role = "timeseries_id"'
        )
    areas = _station_areas_km2(dataset, variables, is_single=not dimension)
    if areas is not None:
        columns["area_km2"] = pa.array(areas)
    return columns


def _station_areas_km2(dataset: Dataset, variables: dict[str, Variable], is_single: bool) -> Floats | None:
    """Return the stations' catchment areas in km², or None if they or their unit are not known.

    `variables` are those with one value per station. A Caravan file of one station (`is_single`) that has no
    such area is looked up in Caravan's table of attributes.
    """
    is_caravan = caravan.is_caravan(dataset.arrays.variables)
    name = next((name for name in variables if name_key(name) in _AREAS), None)
    if name is not None:
        unit_km2 = area_km2(f"{name} ({_unit(variables[name])})")
        if unit_km2 is None and is_caravan:
            unit_km2 = 1.0
        if unit_km2 is None:
            return None
        return unit_km2 * np.atleast_1d(variables[name].values).astype(float)
    if is_caravan and is_single:
        stated = caravan.stated_area(dataset.name)
        if stated:
            return np.array([stated])
    return None


def _as_ids(variable: Variable) -> Column:
    """Convert a variable's labels, which may be numbers, text or bytes, to a column of text."""
    labels = np.atleast_1d(variable.values).tolist()
    texts = [label.decode("utf-8", "replace") if isinstance(label, bytes) else label for label in labels]
    return as_texts(as_column(pd.Index(texts)))


def _parts_of_matrix(
    dataset: Dataset, flow: DataArray, time: Variable, station_dimension: str
) -> Iterator[_StationValues]:
    """Yield the known values of an array of stations by times, a few stations at a time."""
    time_dimension = time.dims[-1]
    flow = flow.squeeze([name for name in flow.dims if name not in (station_dimension, time_dimension)])
    step = BATCH_CELLS // (3 * max(flow.sizes[time_dimension], 1)) + 1  # each value makes three cells
    for first in range(0, flow.sizes[station_dimension], step):
        stations = {station_dimension: slice(first, first + step)}
        values = (
            _load_floats(flow.isel(stations), dataset).transpose(station_dimension, time_dimension).values
        )
        times = time.isel(stations, missing_dims="ignore").values
        is_known = ~np.isnan(values)
        yield _StationValues(
            stations=first + np.nonzero(is_known)[0],
            times=np.broadcast_to(times, values.shape)[is_known],
            values=values[is_known],
        )


def _parts_of_vector(dataset: Dataset, flow: DataArray, time: Variable) -> Iterator[_StationValues]:
    """Yield in batches the values of a one-dimensional variable, with each value's station and time.

    The variable is one station's series, or a CF ragged array. In a ragged array, another variable gives
    either each station's number of values or each value's station.
    """
    counts = _variable_with(dataset, _OF_COUNTS)
    indices = _variable_with(dataset, _OF_INDICES)
    if counts is not None:
        stations = np.repeat(np.arange(counts.size, dtype=np.int32), counts.values.astype(int))
    elif indices is not None:
        stations = indices.values.astype(np.int32)
    else:
        stations = np.zeros(flow.size, dtype=np.int32)
    for first in range(0, len(stations), BATCH_CELLS):
        rows = slice(first, min(first + BATCH_CELLS, len(stations)))
        yield _StationValues(stations[rows], time.values[rows], _load_floats(flow[rows], dataset).values)


def _load_floats(variable: DataArray, dataset: Dataset) -> DataArray:
    """The variable read into memory, as floats."""
    try:
        return variable.compute().astype(float)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{dataset.name} is damaged ({error}): copy it again") from None
