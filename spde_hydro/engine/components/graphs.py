"""Which regions are neighbours: from polygons, lists or a matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Objects
from spde_hydro.engine.components.base import matrix
from spde_hydro.engine.components.levels import EffectLevels, labels
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.given import Frame
from spde_hydro.mesh.rings import geometry_array

_TOUCH = 1e-4
"""Of the side of a typical region: digitised borders seldom meet exactly."""


def read_graph(graph: Any, regions: Any) -> tuple[sparse.csr_array, EffectLevels]:
    """The symmetric weights between the regions, and the labels by which these rows' `regions` know them."""
    names = None
    if sparse.issparse(graph):
        weights = matrix(graph, "the graph")
    elif hasattr(graph, "geometry"):
        weights = _touching(geometry_array(graph))
        if (
            graph.index is not None
            and regions is not None
            and not _are_among(regions, np.arange(len(graph.index)))
        ):
            names = labels(graph.index, "the graph's labels")
    elif isinstance(graph, Frame):
        weights, names = _of_table(graph)
        if not _are_among(regions, names) and _are_among(regions, np.arange(len(names))):
            names = None
    else:
        names = labels(list(graph), "the graph's labels") if isinstance(graph, Mapping) else None
        rows = list(graph.values() if isinstance(graph, Mapping) else graph)
        if not rows:
            raise InputError("the graph has no regions")
        if any(isinstance(row, shapely.Geometry) for row in rows):
            weights = _touching(geometry_array(rows))
        elif names is None and all(np.shape(row) == (len(rows),) for row in rows):
            weights = matrix(rows, "the graph")
        else:
            weights = _from_lists(rows, np.arange(len(rows)) if names is None else names)
    names = np.arange(weights.shape[0]) if names is None else names
    if len(np.unique(names)) < len(names):
        raise InputError("the graph must have each label once")
    if weights.shape[0] != weights.shape[1] or (weights.data < 0).any():
        raise InputError(f"the graph must be square with no negative weight; its shape is {weights.shape}")
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    first, second = (weights - weights.T > 1e-9 * weights.max()).nonzero()
    if len(first):
        pairs = listed((f"{a} to {b}" for a, b in zip(names[first], names[second], strict=True)), 4)
        raise InputError(f"the graph is not symmetric: it links {pairs}, but not equally back")
    return weights, EffectLevels(names, "the region", "graph")


def _are_among(regions: Any, names: np.ndarray) -> bool:
    """Whether the rows' regions are among these labels. A projector, or the default, always is."""
    if regions is None or np.ndim(regions) == 2:
        return True
    return bool(np.isin(labels(regions, "the region").astype(str), names.astype(str)).all())


def _of_table(table: Frame) -> tuple[sparse.csr_array, np.ndarray]:
    """The weights, with the columns in the order of the rows, and the labels of those."""
    weights = matrix(table, "the graph")
    columns = labels(list(table), "the graph's labels")
    rows = np.arange(weights.shape[0]) if table.index is None else labels(table.index, "the graph's labels")
    if sorted(rows.astype(str)) == sorted(columns.astype(str)):
        return weights[
            :, EffectLevels(columns.astype(str), "the region", "graph").index(rows.astype(str))
        ], rows
    if table.index is None:
        return weights, columns
    if not np.array_equal(columns, np.arange(len(columns))):
        warn(
            "the graph's rows and columns have different labels, so the columns are taken in the rows' order"
        )
    return weights, rows


def _from_lists(rows: list[Any], names: np.ndarray) -> sparse.csr_array:
    if not all(hasattr(row, "__len__") and not isinstance(row, str) for row in rows):
        raise InputError(
            "the graph must be polygons, a square matrix, or a list of neighbours for each region"
        )
    others = labels([other for row in rows for other in row], "a neighbour")
    if len(unknown := np.unique(others[~np.isin(others, names)])):
        raise InputError(
            f"the neighbours {listed(unknown)} are no regions of the graph: count from 0, "
            "or give a dict by label"
        )
    own = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    places = own, EffectLevels(names, "the region", "graph").index(others)
    return (sparse.csr_array((np.ones(len(own)), places), 2 * names.shape) > 0).astype(float)


def _touching(polygons: Objects) -> sparse.csr_array:
    if len(bad := np.flatnonzero(~(shapely.area(polygons) > 0))):
        raise InputError(f"the regions {listed(bad)} (counted from 0) are not polygons with an area")
    reach = _TOUCH * np.sqrt(np.median(shapely.area(polygons)))
    pairs = shapely.STRtree(polygons).query(polygons, "dwithin", reach)
    found = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), 2 * polygons.shape)
    return found.maximum(found.T)
