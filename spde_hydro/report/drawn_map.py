"""A map of catchments and gauges, as the data that map.js draws."""

import base64
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.matching import same_catchments
from spde_hydro.models.prediction import drained_areas
from spde_hydro.report.page import ScriptData
from spde_hydro.report.shapes import (
    MOST_SHAPES,
    classes,
    grid_cell,
    on_grid,
    paths,
    river_targets,
    thin_to_grid,
)

_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
"""The powers of ten that a float holds exactly."""


class Layer(NamedTuple):
    """The words on a layer's button, and over its legend."""

    title: str
    legend: str


class DrawnMap(NamedTuple):
    """A map as map.js takes it."""

    data: ScriptData
    order: Ints
    """The rows of the targets, as they are drawn: the large ones first, so that those inside them show."""


def drawn_map(
    targets: Catchments,
    values: Mapping[str, Floats],
    layers: Mapping[str, Layer],
    gauged: Catchments,
    gauge_table: pd.DataFrame,
    rivers: GeoDataFrame | None = None,
) -> DrawnMap:
    """Prepare the targets, their `values`, the gauges and any rivers for drawing.

    `layers` names the values that can colour the map. The gauges' table has `id, n_years, observed, suspect`.
    """
    order: Ints = np.argsort(-targets.areas, kind="stable")
    shapes = targets.polygons[order]
    if len(shapes) > MOST_SHAPES:
        order, shapes = thin_to_grid(targets.polygons, drained_areas(targets))
        rivers = None
    bounds = shapely.total_bounds(targets.polygons)
    cell = grid_cell(bounds)
    columns = {**values, "area": drained_areas(targets) / 1e6}
    data = {
        "size": ((bounds[2:] - bounds[:2]) / cell).tolist(),
        "metres": cell,
        "ids": targets.ids[order].tolist(),
        "shapes": paths(shapes, bounds),
        "values": {name: rounded(column[order]) for name, column in columns.items()},
        "layers": [_layer(name, layer, values[name][order]) for name, layer in layers.items()],
        "rivers": [],
        "riverTargets": [],
        "gauges": _gauge_dots(targets, order, gauged, gauge_table, bounds),
    }
    if rivers is not None:
        lines, rows = river_targets(rivers.to_crs(targets.crs).geometry.to_numpy(), shapes)
        if len(lines) > 0:
            data |= {"rivers": paths(lines, bounds), "riverTargets": rows.tolist()}
    return DrawnMap(data, order)


def _layer(column: str, layer: Layer, values: Floats) -> ScriptData:
    """A layer's words, with the breaks and colours of its classes."""
    breaks, colours = classes(values, column)
    return {"column": column, **layer._asdict(), "breaks": breaks.tolist(), "colours": colours}


def _gauge_dots(
    targets: Catchments, order: Ints, gauged: Catchments, table: pd.DataFrame, bounds: Floats
) -> list[ScriptData]:
    """The data of a dot on the map for each gauge that has a record.

    A dot's `shape` is the position in `order` of the target that is the gauge's catchment, or -1 if none is.
    """
    spots = on_grid(gauged.centroids, bounds)
    shape_of_gauge = {}
    if targets.network is None:
        gauge_of_shape = same_catchments(targets, gauged)[order].tolist()
        shape_of_gauge = {gauge: shape for shape, gauge in enumerate(gauge_of_shape)}
    return [
        {
            "id": row.id,
            "x": round(x),
            "y": round(y),
            "observed": row.observed,
            "years": row.n_years,
            "suspect": row.suspect,
            "shape": shape_of_gauge.get(row.Index, -1),
        }
        for row, (x, y) in zip(table.itertuples(), spots, strict=True)
        if row.n_years > 0
    ]


class Packed(NamedTuple):
    """Arrays for a page: each row's `largest` value, and all values as 16-bit shares of that, in base 64."""

    largest: list[float | None]
    text: str

    @classmethod
    def of(cls, values: Floats) -> "Packed":
        """Pack values (rows, points, columns) as `unpacked` in cards.js reads them. NaN becomes -32768."""
        # The margin keeps `largest` above every value after it is rounded, and above zero.
        largest = rounded(1.001 * np.nan_to_num(abs(values)).max(axis=(1, 2)) + 1e-30)
        # Each value becomes a 16-bit integer, in which 32767 stands for the largest of its row.
        shares = (32767 * values / np.array(largest, float)[:, None, None]).round()
        integers = np.nan_to_num(shares, nan=-32768).astype("<i2")
        return cls(largest, base64.b64encode(integers.tobytes()).decode())


def rounded(values: Floats) -> list[float | None]:
    """The values rounded to five significant digits, with None for those that are not finite.

    Most are rounded together, by scaling with an exact power of ten. The few for which that may be inexact
    are rounded one by one, through text.
    """
    values = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        # The number of decimal places that leaves five significant digits.
        decimals = 4 - np.floor(np.log10(abs(values)))
        decimals[values == 0] = 0
        has_exact_scale = abs(decimals) < len(_EXACT_POWERS)
        scale = _EXACT_POWERS[np.where(has_exact_scale, abs(decimals), 0).astype(int)]
        shifted = np.where(decimals >= 0, values * scale, values / scale)
        digits = np.rint(shifted)
        numbers = np.where(decimals >= 0, digits / scale, digits * scale).tolist()
        # Shifting may have moved a value that is nearly halfway between two roundings to the other side.
        is_exact = has_exact_scale & (abs(shifted - digits) < 0.4999)
    for row in np.flatnonzero(~is_exact):
        numbers[row] = float(f"{values[row]:.5g}") if np.isfinite(values[row]) else None
    return numbers
