"""An island of Voronoi cells that drain to the sea, and random fields on it."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.network import Network

_ISLAND_AXES = (1.25, 0.8)
"""How far the island stretches along x and along y, compared with a circle."""
_CELLS_PER_UNIT = 3
"""The lattice has at least this many cells for each unit of land. The rest are sea."""
_EXTRA_ROWS = 8
"""Rows and columns that are added to the lattice, so that a small island has sea around it too."""
_JITTER = 0.45
"""How far a point may lie from its place in the lattice, along each axis, as a share of the spacing."""


class Terrain(NamedTuple):
    """The units of an island: a point in each, their polygons, and how they drain."""

    points: Floats
    polygons: Objects
    network: Network


def matern_at(points: Floats, range_: float, nu: float, count: int, rng: np.random.Generator) -> Floats:
    """Draw independent Matérn fields of variance about 1 at points (n, 2), as an array (n, count).

    White noise on a padded grid is filtered by FFT, to the spectrum (κ² + |k|²)^-(ν+1) with κ² = 8ν/range².
    """
    extent = np.ptp(points, axis=0).max()
    # The grid has about four cells for each point, but from 64 to 600 cells across the points' extent.
    step = extent / np.clip(2 * np.sqrt(len(points)), 64, 600)
    # The FFT's field is periodic, and the padding keeps opposite sides apart. The grid's size is even.
    padding = min(range_, 2 * extent)
    size = 2 * int((extent + padding) / step / 2 + 1)
    k = 2 * np.pi * np.fft.fftfreq(size, step)
    spectrum = (8 * nu / range_**2 + k[:, None] ** 2 + k**2) ** -(nu + 1)
    amplitude = np.sqrt(spectrum / spectrum.mean())[:, : size // 2 + 1]
    places_in_grid = ((points - points.min(axis=0)) / step).T
    fields = []
    for _ in range(count):
        grid = np.fft.irfft2(amplitude * np.fft.rfft2(rng.standard_normal((size, size))))
        fields.append(ndimage.map_coordinates(grid, places_in_grid, order=1))
    return np.column_stack(fields)


def island(units: int, unit_area: float, rng: np.random.Generator) -> Terrain:
    """Make up an island of so many Voronoi cells, of about `unit_area` each, that drain to its coast."""
    spacing = np.sqrt(unit_area)
    side = int(np.sqrt(_CELLS_PER_UNIT * units)) + _EXTRA_ROWS
    # The points of a square lattice that is centred on the origin, shape (side², 2).
    lattice = np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2
    points = spacing * (lattice + rng.uniform(-_JITTER, _JITTER, lattice.shape))
    land = _land_rows(points, units, rng)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), ordered=True))

    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    touching = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))[land][:, land]
    neighbour_counts = np.diff(starts)[land]
    land_neighbour_counts = np.diff(touching.indptr)
    has_sea_neighbour = land_neighbour_counts < neighbour_counts
    network = _drainage(points[land], touching, np.flatnonzero(has_sea_neighbour), spacing, rng)
    return Terrain(points[land], cells[land], network)


def _land_rows(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The ascending rows of `count` points around the origin, which fill an ellipse with a wavy outline."""
    angle = np.arctan2(*points.T)
    radius = np.hypot(*(points / _ISLAND_AXES).T)
    waves = np.zeros(len(points))
    # The outline has waves of 2 to 8 crests around the island. Shorter waves are lower.
    for frequency in range(2, 9):
        phase = rng.uniform(0, 2 * np.pi)
        waves += 0.16 / frequency * np.cos(frequency * angle + phase)
    return np.sort(np.argsort(radius / (1 + waves))[:count])


def _drainage(
    points: Floats, touching: sparse.csr_array, coast: Ints, spacing: float, rng: np.random.Generator
) -> Network:
    """Let each unit drain along the cheapest path over rough ground to one of a few mouths on the coast.

    That makes the rivers branch. `touching` has an entry for each pair of neighbours.
    """
    costs = sparse.triu(touching).tocoo()
    roughness = matern_at(points, range_=12 * spacing, nu=0.5, count=1, rng=rng)[:, 0]
    lengths = np.hypot(*(points[costs.row] - points[costs.col]).T)
    mean_roughness = 0.5 * (roughness[costs.row] + roughness[costs.col])
    # A link costs its length times a lognormal factor, which has a smooth part and an independent one.
    costs.data = lengths * np.exp(mean_roughness + 0.7 * rng.standard_normal(costs.nnz))
    # There is one mouth, and one more for every ten units of the island's width.
    mouth_count = min(len(coast), 1 + int(np.sqrt(len(points)) / 10))
    mouths = rng.choice(coast, mouth_count, replace=False)
    _, down, _ = csgraph.dijkstra(
        costs, directed=False, indices=mouths, min_only=True, return_predecessors=True
    )
    # SciPy gives the mouths the predecessor -9999, where a network wants -1.
    return Network(np.maximum(down, -1).astype(np.int64))
