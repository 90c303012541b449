"""A made-up river network with its runoff, gauges and records."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from spde_hydro.errors import InputError
from spde_hydro.limits import check_limit
from spde_hydro.simulate.terrain import island, matern_at
from spde_hydro.text import Brief

_CRS = "EPSG:3035"
_CENTRE = np.array([2_000_000.0, 3_400_000.0])
"""In the open Atlantic."""
_UNIT_AREA = 12e6
_LAST_YEAR = 2020


@dataclass(frozen=True, eq=False)
class Simulation(Brief):
    """`catchments` and `records` are what a user would have; `truth` is what a map of `units` should show."""

    catchments: GeoDataFrame
    """`id, unit, area_km2, precip_mm`: the gauges, with the unit at which each stands."""
    records: pd.DataFrame
    """`id, year, runoff_mm`, with errors and gaps."""
    units: GeoDataFrame
    """`id, next_down, precip_mm`."""
    rivers: GeoDataFrame
    truth: pd.DataFrame
    """`id, year, runoff_mm, local_mm`: for all that drains to each unit, and for the unit alone."""


def simulate_rivers(gauges: int = 60, units: int = 1500, years: int = 20, *, seed: int = 0) -> Simulation:
    """An island with rivers, gauges and known runoff, to try things on.

    Runoff is the square of a sum of Matérn fields, made without the package's meshes. Gauges have a lasting
    error of 3% and a yearly one of 2%. One in thirty is below a diversion, and a third have short records.

    Args:
        gauges: How many.
        units: How many, of about 12 km² each; at least four for each gauge.
        years: How many, up to 2020.
        seed: Of the random numbers.

    Returns:
        `catchments` and `records` for `read_gauges`, `units` and `rivers` to map, and the `truth`.
    """
    if not (gauges >= 2 and units >= 4 * gauges and years >= 1):
        raise InputError("a simulation needs at least 2 gauges, 4 units for each, and 1 year")
    check_limit("polygons", units, "simulate fewer units")
    check_limit("years", years, "simulate fewer")
    rng = np.random.default_rng(seed)
    terrain = island(units, _UNIT_AREA, rng)
    points, network, areas = terrain.points, terrain.network, shapely.area(terrain.polygons)
    wetness, losses = matern_at(points, 90e3, 0.8, 2, rng).T
    weather = 0.07 * matern_at(points, 200e3, 0.5, years, rng) + 0.06 * rng.standard_normal(years)
    level = 1 + 0.19 * wetness + 0.07 * losses + 0.03 * rng.standard_normal(units)
    local = 850 * np.maximum(level[:, None] + weather, 0.05) ** 2
    upstream, drained = network.upstream_mean(local, areas), network.accumulate(areas)
    precipitation = 450 + 850 * np.maximum(1 + 0.19 * wetness, 0.05) ** 2

    odds = drained**0.3 * np.where(drained > 2.5 * _UNIT_AREA, 1, 0.02)
    sites = np.sort(rng.choice(units, gauges, replace=False, p=odds / odds.sum()))
    bias = 0.03 * rng.standard_normal(gauges)
    bias[rng.choice(np.argsort(drained[sites])[: gauges // 2], gauges // 30, replace=False)] = -0.6
    observed = upstream[sites] * np.exp(bias[:, None] + 0.02 * rng.standard_normal((gauges, years)))
    length = np.where(rng.random(gauges) < 1 / 3, rng.integers(1, years + 1, gauges), years)[:, None]
    first = rng.integers(0, years - length + 1)
    gauge, year = np.nonzero((np.arange(years) >= first) & (np.arange(years) < first + length))

    def layer(columns: dict, shapes: np.ndarray) -> GeoDataFrame:
        return GeoDataFrame(columns, geometry=shapely.transform(shapes, lambda xy: xy + _CENTRE), crs=_CRS)

    ids, numbers = np.array([f"G{k + 1:0{len(str(gauges))}}" for k in range(gauges)]), np.arange(units) + 1
    names = np.arange(years) + _LAST_YEAR + 1 - years
    flowing = np.flatnonzero((network.down >= 0) & (drained > 1.5 * _UNIT_AREA))
    return Simulation(
        layer(
            {
                "id": ids,
                "unit": numbers[sites],
                "area_km2": (drained[sites] / 1e6).round(2),
                "precip_mm": network.upstream_mean(precipitation, areas)[sites].round(),
            },
            network.dissolve(terrain.polygons, sites),
        ),
        pd.DataFrame({"id": ids[gauge], "year": names[year], "runoff_mm": observed[gauge, year].round(1)}),
        layer(
            {"id": numbers, "next_down": network.down + 1, "precip_mm": precipitation.round()},
            terrain.polygons,
        ),
        layer(
            {"id": numbers[flowing]},
            shapely.linestrings(np.stack([points[flowing], points[network.down[flowing]]], 1)),
        ),
        pd.DataFrame(
            {
                "id": numbers.repeat(years),
                "year": np.tile(names, units),
                "runoff_mm": upstream.ravel(),
                "local_mm": local.ravel(),
            }
        ),
    )
