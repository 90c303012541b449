"""An island of Voronoi cells that drain to the sea, and random fields on it."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.network import Network


class Terrain(NamedTuple):
    points: Floats
    polygons: Objects
    network: Network


def matern_at(points: Floats, range_: float, nu: float, count: int, rng: np.random.Generator) -> Floats:
    """Shape (points, count): independent Matérn fields of variance about 1, by FFT on a padded grid."""
    extent = np.ptp(points, axis=0).max()
    step = extent / np.clip(2 * np.sqrt(len(points)), 64, 600)
    size = 2 * int((extent + min(range_, 2 * extent)) / step / 2 + 1)
    k = 2 * np.pi * np.fft.fftfreq(size, step)
    spectrum = (8 * nu / range_**2 + k[:, None] ** 2 + k**2) ** -(nu + 1)
    amplitude = np.sqrt(spectrum / spectrum.mean())[:, : size // 2 + 1]
    cells = ((points - points.min(axis=0)) / step).T
    grids = (np.fft.irfft2(amplitude * np.fft.rfft2(rng.standard_normal((size, size)))) for _ in range(count))
    return np.column_stack([ndimage.map_coordinates(grid, cells, order=1) for grid in grids])


def island(units: int, unit_area: float, rng: np.random.Generator) -> Terrain:
    """Water takes the cheapest path over rough ground to one of a few river mouths, which makes it branch."""
    side, spacing = int(np.sqrt(3 * units)) + 8, np.sqrt(unit_area)
    lattice = np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2
    points = spacing * (lattice + rng.uniform(-0.45, 0.45, lattice.shape))
    angle, radius = np.arctan2(*points.T), np.hypot(*(points / [1.25, 0.8]).T)
    waves = sum(0.16 / k * np.cos(k * angle + rng.uniform(0, 2 * np.pi)) for k in range(2, 9))
    land = np.sort(np.argsort(radius / (1 + waves))[:units])
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), ordered=True))

    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    touching = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))[land][:, land]
    coast = np.flatnonzero(np.diff(touching.indptr) < np.diff(starts)[land])
    points, pairs = points[land], sparse.triu(touching).tocoo()
    rough = matern_at(points, 12 * spacing, 0.5, 1, rng)[:, 0]
    length = np.hypot(*(points[pairs.row] - points[pairs.col]).T)
    pairs.data = length * np.exp(
        0.5 * (rough[pairs.row] + rough[pairs.col]) + 0.7 * rng.standard_normal(pairs.nnz)
    )
    mouths = rng.choice(coast, min(len(coast), 1 + int(np.sqrt(units) / 10)), replace=False)
    down: Ints = csgraph.dijkstra(
        pairs, directed=False, indices=mouths, min_only=True, return_predecessors=True
    )[1]
    return Terrain(points, cells[land], Network(np.maximum(down, -1).astype(np.int64)))
