"""Which regions are neighbours: from polygons, lists or a matrix."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Objects
from spde_hydro.engine.components.levels import EffectLevels, labels
from spde_hydro.engine.inputs import MatrixLike, finite_matrix
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.given import Frame
from spde_hydro.mesh.rings import geometry_array

_TOUCH = 1e-4
"""Regions touch within this share of a typical region's side, as digitised borders seldom meet exactly."""


class RegionGraph(NamedTuple):
    """The symmetric weights between the regions, and the labels by which the model's rows know them."""

    weights: sparse.csr_array
    levels: EffectLevels


class _GivenGraph(NamedTuple):
    """A graph before it is checked. Without `names`, its regions are known by their positions."""

    weights: sparse.csr_array
    names: np.ndarray | None = None


def read_graph(graph: Any, regions: MatrixLike | None) -> RegionGraph:
    """Read a neighbourhood graph from polygons, a matrix, a table or lists of neighbours, and check it.

    `regions` gives the region of each row of the data. It decides whether the regions of a table are
    identified by the table's labels or by their positions.
    """
    if sparse.issparse(graph):
        given = _GivenGraph(finite_matrix(graph, "the graph"))
    elif hasattr(graph, "geometry"):
        given = _from_geometry_table(graph, regions)
    elif isinstance(graph, Frame):
        given = _from_weight_table(graph, regions)
    elif isinstance(graph, Mapping):
        given = _from_entries(list(graph.values()), labels(list(graph), "the graph's labels"))
    else:
        given = _from_entries(list(graph), None)
    return _check_graph(given)


def _check_graph(graph: _GivenGraph) -> RegionGraph:
    """Check that a graph has unique labels and square, symmetric weights, and drop links to self."""
    weights, names = graph
    if names is None:
        names = np.arange(weights.shape[0])
    if len(np.unique(names)) < len(names):
        raise InputError("the graph must have each label once")
    if weights.shape[0] != weights.shape[1] or (weights.data < 0).any():
        raise InputError(f"the graph must be square with no negative weight; its shape is {weights.shape}")
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    starts, ends = (weights - weights.T > 1e-9 * weights.max()).nonzero()
    if len(starts):
        links = [f"{start} to {end}" for start, end in zip(names[starts], names[ends], strict=True)]
        raise InputError(f"the graph is not symmetric: it links {listed(links, 4)}, but not equally back")
    return RegionGraph(weights, _region_levels(names))


def _region_levels(names: np.ndarray) -> EffectLevels:
    return EffectLevels(names, what="the region", option="graph")


def _are_among(regions: MatrixLike | None, names: np.ndarray) -> bool:
    """Whether every label in `regions`, the region of each data row, is one of the `names`.

    If `regions` is None or a projector matrix, it has no labels that could be unknown, and the answer is
    True.
    """
    if regions is None or np.ndim(regions) == 2:
        return True
    return bool(np.isin(labels(regions, "the region").astype(str), names.astype(str)).all())


def _from_geometry_table(table: Frame, regions: MatrixLike | None) -> _GivenGraph:
    """Build the graph of a table of polygons, in which polygons that touch are neighbours.

    The regions are identified by position if all the data's `regions` are valid positions, and otherwise by
    the table's index.
    """
    weights = _link_touching(geometry_array(table))
    if table.index is None or _are_among(regions, np.arange(len(table.index))):
        return _GivenGraph(weights)
    return _GivenGraph(weights, labels(table.index, "the graph's labels"))


def _from_weight_table(table: Frame, regions: MatrixLike | None) -> _GivenGraph:
    """Build the graph of a square table of weights.

    The regions are identified by the table's labels, unless the data's `regions` are not all among those
    labels and are all valid positions.
    """
    weights, names = _aligned_weights(table)
    if not _are_among(regions, names) and _are_among(regions, np.arange(len(names))):
        return _GivenGraph(weights)
    return _GivenGraph(weights, names)


def _aligned_weights(table: Frame) -> tuple[sparse.csr_array, np.ndarray]:
    """Read a square table of weights, and return the weights and the regions' labels.

    If the rows and the columns have the same labels, the columns are put in the order of the rows. Otherwise
    the order stays, and the labels are those of the index, or of the columns if there is no index.
    """
    weights = finite_matrix(table, "the graph")
    columns = labels(list(table), "the graph's labels")
    rows = np.arange(weights.shape[0]) if table.index is None else labels(table.index, "the graph's labels")
    if sorted(rows.astype(str)) == sorted(columns.astype(str)):
        column_of_each_row = _region_levels(columns.astype(str)).index(rows.astype(str))
        return weights[:, column_of_each_row], rows
    if table.index is None:
        return weights, columns
    if not np.array_equal(columns, np.arange(len(columns))):
        warn(
            "the graph's rows and columns have different labels, so the columns are taken in the rows' order"
        )
    return weights, rows


def _from_entries(entries: list[Any], names: np.ndarray | None) -> _GivenGraph:
    """Build a graph from one entry for each region: a polygon, a row of weights or a list of neighbours.

    `names` are the regions' labels, if the entries came from a dict. Entries without labels are read as rows
    of weights if they form a square matrix.
    """
    if not entries:
        raise InputError("the graph has no regions")
    if any(isinstance(entry, shapely.Geometry) for entry in entries):
        return _GivenGraph(_link_touching(geometry_array(entries)), names)
    if names is None:
        if all(np.shape(entry) == (len(entries),) for entry in entries):
            return _GivenGraph(finite_matrix(entries, "the graph"))
        names = np.arange(len(entries))
    return _GivenGraph(_listed_links(entries, names), names)


def _listed_links(neighbour_lists: list[list[int | str]], names: np.ndarray) -> sparse.csr_array:
    """A matrix with a one from each region to each neighbour that it lists."""
    if not all(hasattr(entry, "__len__") and not isinstance(entry, str) for entry in neighbour_lists):
        raise InputError(
            "the graph must be polygons, a square matrix, or a list of neighbours for each region"
        )
    neighbours = labels([neighbour for entry in neighbour_lists for neighbour in entry], "a neighbour")
    unknown = np.unique(neighbours[~np.isin(neighbours, names)])
    if len(unknown):
        raise InputError(
            f"the neighbours {listed(unknown)} are no regions of the graph: count from 0, "
            "or give a dict by label"
        )
    starts = np.repeat(np.arange(len(names)), [len(entry) for entry in neighbour_lists])
    ends = _region_levels(names).index(neighbours)
    mentions = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (len(names), len(names)))
    return (mentions > 0).astype(float)


def _link_touching(polygons: Objects) -> sparse.csr_array:
    """A symmetric matrix with a one for each pair of polygons that touch."""
    areas = shapely.area(polygons)
    without_area = np.flatnonzero(~(areas > 0))
    if len(without_area):
        raise InputError(f"the regions {listed(without_area)} (counted from 0) are not polygons with an area")
    reach = _TOUCH * np.sqrt(np.median(areas))
    starts, ends = shapely.STRtree(polygons).query(polygons, "dwithin", reach)
    links = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (len(polygons), len(polygons)))
    return links.maximum(links.T)
