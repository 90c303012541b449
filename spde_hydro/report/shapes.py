"""Shapes and colour classes, made ready to draw."""

from typing import NamedTuple

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex

from spde_hydro.arrays import Floats, Ints, Objects

_CLASSES = 8
_GRID = 30_000
"""A page's coordinates are whole numbers up to this."""
_VERTICES = 400_000
"""Shapes are simplified until they have about so many, beside a few for each."""
_LINE_TYPES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)
MOST_SHAPES = 120_000


class ColourClasses(NamedTuple):
    """Ascending breaks, and a colour for each class between two of them."""

    breaks: Floats
    colours: list[str]


def classes(values: Floats, column: str) -> ColourClasses:
    """Divide a column's values into classes of about equal counts: reds for an sd, and blues otherwise."""
    breaks = _round_breaks(values)
    colour_map = colormaps["YlOrRd" if column.endswith("sd") else "YlGnBu"]
    # The palest and the darkest ends of the colour map are left out.
    colours = [to_hex(colour) for colour in colour_map(np.linspace(0.12, 0.95, len(breaks) - 1))]
    return ColourClasses(breaks, colours)


def _round_breaks(values: Floats) -> Floats:
    """Breaks between colour classes: round numbers near the values' quantiles.

    The first break is at or below the lowest value, and the last is above the highest.
    """
    low, high = np.nanmin(values), np.nanmax(values)
    span = float(high - low)
    if span == 0:
        span = 1.0 if high == 0 else float(abs(high))
    # The inner breaks run from the 4th to the 96th percentile, so the extremes get classes of their own.
    quantiles = np.nanquantile(values, np.linspace(0.04, 0.96, _CLASSES - 1))
    # Each quantile is rounded to the power of ten just below its distance from its neighbours.
    steps = 10 ** np.floor(np.log10(np.maximum(np.gradient(quantiles), span / 1000)))
    bottom = np.floor(low / steps[0]) * steps[0]
    top = np.ceil(high / steps[-1] + 1e-6) * steps[-1]  # above the highest, despite any rounding
    breaks = np.r_[bottom, np.round(quantiles / steps) * steps, top]
    # Eight significant digits remove floating-point noise, as in 0.30000000000000004.
    return np.unique([float(f"{value:.8g}") for value in breaks])


def thin_to_grid(polygons: Objects, drained: Floats) -> tuple[Ints, Objects]:
    """Replace polygons that are too many to draw by the squares of a grid.

    Each polygon belongs to the square that holds the centre of its bounding box. A square stands for its
    polygon with the largest `drained` area. The result is the rows of those polygons, and their squares.
    """
    boxes = shapely.bounds(polygons)
    lower_left, upper_right = boxes[:, :2], boxes[:, 2:]
    extent = upper_right.max(axis=0) - lower_left.min(axis=0)
    side = np.sqrt(extent.prod() / (MOST_SHAPES / 2))
    corners = (lower_left + upper_right) / 2 // side * side
    largest_first = np.argsort(-drained, kind="stable")
    # As a complex number, a corner is one value that can be sorted.
    _, first_in_square = np.unique(corners[largest_first] @ [1, 1j], return_index=True)
    rows = largest_first[first_in_square]
    left, bottom = corners[rows].T
    return rows, shapely.box(left, bottom, left + side, bottom + side)


def river_targets(lines: Objects, polygons: Objects) -> tuple[Objects, Ints]:
    """Match river lines to polygons, and return the matched lines and the row of each one's polygon.

    A line is matched to the smallest polygon that contains a point near its middle. Other lines are dropped.
    """
    lines = lines[np.isin(shapely.get_type_id(lines), _LINE_TYPES) & ~shapely.is_empty(lines)]
    points_on_lines = shapely.line_interpolate_point(lines, 0.4, normalized=True)
    line_rows, polygon_rows = shapely.STRtree(polygons).query(points_on_lines, "intersects")
    smallest_first = np.argsort(shapely.area(polygons)[polygon_rows], kind="stable")
    matched_lines, first_match = np.unique(line_rows[smallest_first], return_index=True)
    return lines[matched_lines], polygon_rows[smallest_first[first_match]]


def paths(shapes: Objects, bounds: Floats) -> list[list[list[int]]]:
    """Encode each shape as a list of its rings or lines, in integer coordinates on the page's grid.

    A ring or line is a flat list: x and y of its first point, and then dx and dy to each next point.
    """
    lines, shape_of_line = shapely.get_parts(_simplified(shapes, grid_cell(bounds)), return_index=True)
    if (shapely.get_dimensions(lines) == 2).any():
        lines, part_of_ring = shapely.get_rings(lines, return_index=True)
        shape_of_line = shape_of_line[part_of_ring]
    points, line_of_point = shapely.get_coordinates(lines, return_index=True)
    points = np.round(on_grid(points, bounds)).astype(int)
    limits = np.searchsorted(line_of_point, np.arange(len(lines) + 1))
    starts, stops = limits[:-1], limits[1:]
    steps = np.diff(points, axis=0, prepend=0)
    steps[starts] = points[starts]

    numbers = steps.ravel().tolist()
    by_shape: list[list[list[int]]] = [[] for _ in shapes]
    for shape, start, stop in zip(shape_of_line, 2 * starts, 2 * stops, strict=True):
        by_shape[shape].append(numbers[start:stop])
    return by_shape


def _simplified(shapes: Objects, cell: float) -> Objects:
    """Simplify the shapes with a tolerance that doubles from `cell`, until they have few enough vertices.

    A shape that would become empty is returned as it was.
    """
    for tolerance in cell * 2.0 ** np.arange(8):
        simple = shapely.simplify(shapes, tolerance, preserve_topology=False)
        # The budget has six vertices for each shape, on top of a fixed number.
        if shapely.get_num_coordinates(simple).sum() < _VERTICES + 6 * len(shapes):
            break
    return np.where(shapely.is_empty(simple), shapes, simple)


def on_grid(points: Floats, bounds: Floats) -> Floats:
    """The points in cells of the page's grid, counted from the top left of the `bounds`, with y downward."""
    left, _, _, top = bounds
    return (points - [left, top]) * [1, -1] / grid_cell(bounds)


def grid_cell(bounds: Floats) -> float:
    """The side of a cell of the page's grid over these bounds, in their unit."""
    return float((bounds[2:] - bounds[:2]).max() / _GRID)
