"""Shapes and colour classes, made ready to draw."""

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex

from spde_hydro.arrays import Floats, Ints, Objects

_CLASSES = 8
_GRID = 30_000
"""A page's coordinates are whole numbers up to this."""
_VERTICES = 400_000
MOST_SHAPES = 120_000


def classes(values: Floats, column: str) -> tuple[Floats, list[str]]:
    """Round breaks near the quantiles, and a colour for each class between them."""
    low, high = np.nanmin(values), np.nanmax(values)
    span = (high - low) or abs(high) or 1.0
    inner = np.nanquantile(values, np.linspace(0.04, 0.96, _CLASSES - 1))
    step = 10 ** np.floor(np.log10(np.maximum(np.gradient(inner), span / 1000)))
    top = np.ceil(high / step[-1] + 1e-6) * step[-1]  # above the highest, despite any rounding
    breaks = np.r_[np.floor(low / step[0]) * step[0], np.round(inner / step) * step, top]
    breaks = np.unique([float(f"{value:.8g}") for value in breaks])
    scale = colormaps["YlOrRd" if column.endswith("sd") else "YlGnBu"]
    return breaks, [to_hex(colour) for colour in scale(np.linspace(0.12, 0.95, len(breaks) - 1))]


def thinned(polygons: Objects, drained: Floats) -> tuple[np.ndarray, Objects]:
    """For too many polygons to draw: squares, each with the row of the one in it that drains most."""
    boxes = shapely.bounds(polygons)
    side = np.sqrt((boxes[:, 2:].max(axis=0) - boxes[:, :2].min(axis=0)).prod() / (MOST_SHAPES / 2))
    corners, order = (boxes[:, :2] + boxes[:, 2:]) / 2 // side * side, np.argsort(-drained, kind="stable")
    rows = order[np.unique(corners[order] @ [1, 1j], return_index=True)[1]]
    return rows, shapely.box(*corners[rows].T, *(corners[rows] + side).T)


def river_targets(lines: Objects, polygons: Objects) -> tuple[Objects, Ints]:
    """The lines that lie in a polygon, and for each the smallest one around it."""
    lines = lines[np.isin(shapely.get_type_id(lines), (1, 5)) & ~shapely.is_empty(lines)]
    inside = shapely.line_interpolate_point(lines, 0.4, normalized=True)
    line, polygon = shapely.STRtree(polygons).query(inside, "intersects")
    order = np.argsort(shapely.area(polygons)[polygon], kind="stable")
    found, first = np.unique(line[order], return_index=True)
    return lines[found], polygon[order[first]]


def paths(shapes: Objects, bounds: Floats) -> list[list[list[int]]]:
    """For each shape its rings or lines, as x, y steps on a grid over `bounds` with y downward."""
    cell = grid_cell(bounds)
    for tolerance in cell * 2.0 ** np.arange(8):
        simple = shapely.simplify(shapes, tolerance, preserve_topology=False)
        if shapely.get_num_coordinates(simple).sum() < _VERTICES + 6 * len(shapes):
            break
    parts, owner = shapely.get_parts(np.where(shapely.is_empty(simple), shapes, simple), return_index=True)
    if (shapely.get_dimensions(parts) == 2).any():
        parts, part = shapely.get_rings(parts, return_index=True)
        owner = owner[part]
    xy, ring = shapely.get_coordinates(parts, return_index=True)
    xy = np.round((xy - bounds[[0, 3]]) * [1, -1] / cell).astype(int)
    starts = np.searchsorted(ring, np.arange(len(parts) + 1))
    steps = np.diff(xy, axis=0, prepend=0)
    steps[starts[:-1]] = xy[starts[:-1]]
    flat, found = steps.ravel().tolist(), [list[list[int]]() for _ in shapes]
    for k, start, stop in zip(owner, 2 * starts[:-1], 2 * starts[1:], strict=True):
        found[k].append(flat[start:stop])
    return found


def grid_cell(bounds: Floats) -> float:
    return float((bounds[2:] - bounds[:2]).max() / _GRID)
