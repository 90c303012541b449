"""Which regions are neighbours: from polygons, lists or a matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.inference.latent.components.base import matrix
from spde_hydro.inference.latent.components.levels import Levels, labels
from spde_hydro.mesh.rings import geometry_array

_TOUCH = 1e-4
"""Of the side of a typical region: digitised borders seldom meet exactly."""


def read_graph(graph: Any) -> tuple[sparse.csr_array, Levels]:
    """The symmetric weights between the regions, and their labels."""
    names = None
    if sparse.issparse(graph) or hasattr(graph, "geometry"):
        weights = matrix(graph, "the graph") if sparse.issparse(graph) else _touching(geometry_array(graph))
    else:
        names = labels(list(graph), "the graph's labels") if isinstance(graph, Mapping) else None
        rows = list(graph.values() if isinstance(graph, Mapping) else getattr(graph, "values", graph))
        if not rows:
            raise InputError("the graph has no regions")
        if any(isinstance(row, shapely.Geometry) for row in rows):
            weights = _touching(geometry_array(rows))
        elif names is None and all(np.shape(row) == (len(rows),) for row in rows):
            weights = matrix(rows, "the graph")
        else:
            weights = _from_lists(rows, np.arange(len(rows)) if names is None else names)
    names = np.arange(weights.shape[0]) if names is None else names
    if weights.shape[0] != weights.shape[1] or (weights.data < 0).any():
        raise InputError(f"the graph must be square with no negative weight; its shape is {weights.shape}")
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    first, second = (weights - weights.T > 1e-9 * weights.max()).nonzero()
    if len(first):
        pairs = listed((f"{a} to {b}" for a, b in zip(names[first], names[second], strict=True)), 4)
        raise InputError(f"the graph is not symmetric: it links {pairs}, but not equally back")
    return weights, Levels(names, "the region", "graph")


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
    places = own, Levels(names, "the region", "graph").index(others)
    return (sparse.csr_array((np.ones(len(own)), places), 2 * names.shape) > 0).astype(float)


def _touching(polygons: Objects) -> sparse.csr_array:
    if len(bad := np.flatnonzero(~(shapely.area(polygons) > 0))):
        raise InputError(f"the regions {listed(bad)} (counted from 0) are not polygons with an area")
    reach = _TOUCH * np.sqrt(np.median(shapely.area(polygons)))
    pairs = shapely.STRtree(polygons).query(polygons, "dwithin", reach)
    found = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), 2 * polygons.shape)
    return found.maximum(found.T)
