"""Lands: groups of gauges that lie so far apart that each is mapped as if it were alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from pyproj import CRS
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.mesh.earth import EARTH_RADIUS
from spde_hydro.models.spde.space.projection import Projection, is_distorted, on_sphere

_APART = ((400e3, 30), (2000e3, 4))
"""A group is a land if it is so many metres from all other gauges, and has at least so many."""
_CELL = 50e3
"""Gauges are counted in cells of this size, in metres."""
_BAND = 0.2
"""Two lands share the places whose distances from them differ by less than this share."""


def _cells(points: Floats) -> Floats:
    """Round unit vectors to the centres of their cells."""
    return np.round(points * EARTH_RADIUS / _CELL) * _CELL / EARTH_RADIUS


def _on_sphere(catchments: Catchments) -> Floats:
    return catchments.memo("on the sphere", lambda: on_sphere(catchments.crs, _centres(catchments)))


def _centres(catchments: Catchments) -> Floats:
    bounds = shapely.bounds(catchments.polygons)
    return (bounds[:, :2] + bounds[:, 2:]) / 2


def find_lands(gauges: Gauges) -> list[Floats]:
    """Group the gauges into "lands", which lie so far apart that each is mapped as if it were alone.

    A land is returned as its anchors: the centres, as unit vectors, of the grid cells that hold its recorded
    gauges. A group with too few gauges, or whose means are all equal, makes no land, and later joins the
    nearest. If no group makes a land, all the gauges make one.
    """
    points = _on_sphere(gauges.catchments)[gauges.recorded]
    values = row_means(gauges.values)[gauges.recorded]
    cells, cell_of_gauge = np.unique(_cells(points), axis=0, return_inverse=True)
    tree = KDTree(cells)
    lands: list[Floats] = []
    is_anchor = np.zeros(len(cells), dtype=bool)
    for metres, least in _APART:
        if is_anchor.all():
            break
        pairs = tree.query_pairs(metres / EARTH_RADIUS, output_type="ndarray")
        links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(cells), len(cells)))
        count, group_of_cell = connected_components(links, directed=False)
        for group in range(count):
            inside = group_of_cell == group
            members = values[inside[cell_of_gauge]]
            if len(members) >= least and np.ptp(members) > 0 and not is_anchor[inside].any():
                lands.append(cells[inside])
                is_anchor |= inside
    return lands or [cells]


def _distances(lands: Sequence[Floats], points: Floats) -> Floats:
    """Shape (lands, points): from each unit vector to each land's nearest anchor, in Earth radii."""
    return np.array([KDTree(land).query(points)[0] for land in lands])


def land_weights(lands: Sequence[Floats], points: Floats) -> Floats:
    """The weight (lands, points) of each group of gauges on each point; the nearest group has the most.

    Both are given as unit vectors. A point's weights sum to one, and change without a jump as it moves.
    """
    distances = _distances(lands, points) + _CELL / EARTH_RADIUS
    weights = np.maximum(1 + _BAND - distances / distances.min(axis=0), 0)
    return weights / weights.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Part:
    """The gauges of one land (a group far from all others) in its own plane, and their `rows` among all."""

    gauges: Gauges
    rows: Ints
    projection: Projection
    anchors: Floats

    @classmethod
    def whole(cls, gauges: Gauges) -> "Part":
        """All the gauges, in the working CRS."""
        return cls(
            gauges,
            rows=np.arange(len(gauges)),
            projection=Projection(gauges.catchments.crs),
            anchors=np.empty(0),
        )

    @property
    def distorted_crs(self) -> CRS | None:
        """The CRS of the land's plane if the land is so large that even that distorts it; otherwise None."""
        catchments = self.gauges.catchments
        if catchments.memo("is distorted", lambda: is_distorted(catchments.crs, _centres(catchments))):
            return catchments.crs
        return None


def split(gauges: Gauges, lands: Sequence[Floats], centres: Sequence[Floats] | None = None) -> list[Part]:
    """Give each gauge to the nearest land, and project each land's gauges to a plane that suits them.

    Each of `lands` is an array of unit vectors that say where the land is. For a stored fit, `centres` has
    the longitude and latitude of each land's projection, or an empty array where the working CRS serves.
    Without `centres`, the projections are chosen here.
    """
    catchments = gauges.catchments
    land_of_gauge = np.zeros(len(gauges), dtype=int)
    if len(lands) > 1:
        land_of_gauge = _distances(lands, _on_sphere(catchments)).argmin(axis=0)
    parts = []
    for k, anchors in enumerate(lands):
        rows = np.flatnonzero(land_of_gauge == k)
        if centres is None:
            choose = partial(Projection.around, catchments.crs, _centres(catchments)[rows])
            projection = catchments.memo(("plane", rows.tobytes()), choose)
        else:
            projection = Projection(catchments.crs, tuple(centres[k].tolist()) or None)
        if len(rows) == len(gauges) and projection.centre is None:
            parts.append(Part(gauges, rows, projection, anchors))
            continue
        key = ("land", rows.tobytes(), projection.centre)
        projected = catchments.memo(key, partial(_projected, catchments, rows, projection))
        parts.append(Part(gauges.part(rows, projected), rows, projection, anchors))
    return parts


def _projected(catchments: Catchments, rows: Ints, projection: Projection) -> Catchments:
    taken = catchments.take(rows)
    return replace(
        taken, polygons=shapely.transform(taken.polygons, projection.points), crs=projection.target
    )
