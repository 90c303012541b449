"""Named polygons in metres: the catchments of gauges, or the targets of a prediction."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.crs import working_crs
from spde_hydro.catchments.globe import projected, unwrapped
from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.network import Network
from spde_hydro.catchments.repair import valid_polygons, with_specks
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.mesh.rings import Rings

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Catchments:
    """Valid polygons with unique ids. They may overlap, unless they are the units of a `network`."""

    ids: Objects
    polygons: Objects
    """In `crs`."""
    crs: CRS
    """The working CRS, in metres."""
    source: GeoDataFrame
    """The same rows as the user gave them: their columns, and their CRS, in which results go back."""
    network: Network | None = None
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_frame(
        cls, frame: GeoDataFrame, *, id_column: str | None = None, crs: CRS | None = None
    ) -> "Catchments":
        """Make catchments from a GeoDataFrame, whose polygons are checked, repaired and projected.

        Without a `crs`, one in metres with true areas is chosen. Ids come from `id_column`, else from a
        column `id`, else from the index. A column `next_down`, with the id of the polygon that each drains
        to, makes the polygons the units of a river network.
        """
        if not len(frame):
            raise InputError("there are no polygons")
        check_limit("polygons", len(frame), "split the region")
        if frame.crs is None:
            raise InputError("the polygons have no CRS: give one, as in --crs EPSG:25833")
        ids = _checked_ids(frame, id_column)
        network = Network.from_ids(ids, id_texts(frame["next_down"])) if "next_down" in frame else None
        shapes = frame.geometry.to_numpy()
        if frame.crs.is_geographic:
            shapes = unwrapped(shapes, frame.crs)
        if network is not None:
            shapes = with_specks(shapes, ids, network)
        polygons = valid_polygons(shapes, ids)
        geometry = GeoSeries(polygons, crs=frame.crs)
        if crs is None:
            crs = working_crs(geometry)
        if crs != frame.crs:
            polygons = valid_polygons(projected(geometry, crs), ids)
        source = GeoDataFrame(
            frame.drop(columns=frame.geometry.name).reset_index(drop=True), geometry=geometry
        )
        return cls(ids, polygons, crs, source, network)

    def __repr__(self) -> str:
        return f"<Catchments: {len(self):,} {'polygons' if self.network is None else 'units of a network'}>"

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def areas(self) -> Floats:
        """The area of each polygon, in m²."""
        return shapely.area(self.polygons)

    @cached_property
    def centroids(self) -> Floats:
        return shapely.get_coordinates(shapely.centroid(self.polygons))

    @cached_property
    def rings(self) -> Rings:
        """The polygons as flat arrays of coordinates. For a network, they are sorted by `network.order`."""
        if self.network is None:
            return Rings.of(self.polygons)
        return Rings.of(self.polygons).take(self.network.order)

    @cached_property
    def overlaps(self) -> sparse.csr_array:
        """The area in m² that each pair of the polygons has in common, as a square matrix."""
        return overlap_areas(self.polygons, self.polygons)

    def take(self, rows: Ints) -> "Catchments":
        """The catchments of these rows alone, with no network."""
        return Catchments(
            self.ids[rows], self.polygons[rows], self.crs, self.source.iloc[rows].reset_index(drop=True)
        )

    def drained(self) -> "Catchments":
        """Merge each unit of a network with all the units upstream of it, to give its whole catchment."""
        assert self.network is not None
        polygons = self.network.dissolve(self.polygons, np.arange(len(self)))
        return Catchments(self.ids, polygons, self.crs, self.source)

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value cached under `key`, calling `compute` to get it the first time.

        This is for values that depend on the polygons alone, which cross-validation folds and months can then
        share.
        """
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]


def _checked_ids(frame: GeoDataFrame, id_column: str | None) -> Objects:
    """The ids as text, from `id_column`, a column `id` or the index. They must be present and unique."""
    if id_column is None and "id" in frame:
        id_column = "id"
    ids = id_texts(frame.index if id_column is None else frame[id_column])
    is_bad = pd.Index(ids).duplicated() | (ids == "")
    if is_bad.any():
        raise InputError(f"ids must be present and unique; these are not: {listed(map(repr, ids[is_bad]))}")
    return ids
