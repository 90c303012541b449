"""A made-up river network with its runoff, gauges and records."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.errors import InputError
from spde_hydro.limits import check_limit
from spde_hydro.simulate.terrain import Terrain, island, matern_at
from spde_hydro.text import Brief

_CRS = "EPSG:3035"
_CENTRE = np.array([2_000_000.0, 3_400_000.0])
"""In the open Atlantic."""
_UNIT_AREA = 12e6
_LAST_YEAR = 2020
_USUAL_RUNOFF_MM = 850
_EVAPORATION_MM = 450
_WETNESS_SD = 0.19
"""How much the square roots of runoff and of rain less evaporation vary together, as a share."""
_LEAST_ROOT = 0.05
"""The floor of those square roots, on the same scale."""
_LASTING_ERROR = 0.03
_YEARLY_ERROR = 0.02
_DIVERSION = -0.6
"""The logarithm of the share of its flow that a gauge below a diversion records."""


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
        gauges: The number of gauges.
        units: The number of map units, of about 12 km² each. There must be at least four for each gauge.
        years: The number of years, of which the last is 2020.
        seed: The seed of the random numbers. The same seed gives the same simulation.

    Returns:
        `catchments` and `records` for `read_gauges`, `units` and `rivers` to map, and the `truth`.
    """
    if not (gauges >= 2 and units >= 4 * gauges and years >= 1):
        raise InputError("a simulation needs at least 2 gauges, 4 units for each, and 1 year")
    check_limit("polygons", units, "simulate fewer units")
    check_limit("years", years, "simulate fewer")
    rng = np.random.default_rng(seed)
    terrain = island(units, _UNIT_AREA, rng)
    network = terrain.network
    areas = shapely.area(terrain.polygons)
    drained_areas = network.accumulate(areas)
    local_runoff, precipitation = _climate(terrain.points, years, rng)
    upstream_runoff = network.upstream_mean(local_runoff, areas)

    sites = _gauge_sites(drained_areas, gauges, rng)
    observed = _with_errors(upstream_runoff[sites], drained_areas[sites], rng)
    gauge_rows, year_columns = np.nonzero(_recorded_years(gauges, years, rng))

    digits = len(str(gauges))
    gauge_ids = np.array([f"G{row + 1:0{digits}}" for row in range(gauges)])
    unit_ids = np.arange(units) + 1
    calendar_years = np.arange(years) + _LAST_YEAR + 1 - years
    gauge_columns = {
        "id": gauge_ids,
        "unit": unit_ids[sites],
        "area_km2": (drained_areas[sites] / 1e6).round(2),
        "precip_mm": network.upstream_mean(precipitation, areas)[sites].round(),
    }
    record_columns = {
        "id": gauge_ids[gauge_rows],
        "year": calendar_years[year_columns],
        "runoff_mm": observed[gauge_rows, year_columns].round(1),
    }
    unit_columns = {"id": unit_ids, "next_down": network.down + 1, "precip_mm": precipitation.round()}
    truth_columns = {
        "id": unit_ids.repeat(years),
        "year": np.tile(calendar_years, units),
        "runoff_mm": upstream_runoff.ravel(),
        "local_mm": local_runoff.ravel(),
    }
    return Simulation(
        catchments=_layer(gauge_columns, network.dissolve(terrain.polygons, sites)),
        records=pd.DataFrame(record_columns),
        units=_layer(unit_columns, terrain.polygons),
        rivers=_river_lines(terrain, unit_ids, drained_areas),
        truth=pd.DataFrame(truth_columns),
    )


def _climate(points: Floats, years: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw the runoff (points, years) and the long-term precipitation (points,), both in mm/yr.

    Both are built from the square of a level near 1, which has a random field of wetness. The level of runoff
    also has a field of lasting losses, independent noise at each point, and each year's weather.
    """
    wetness, losses = matern_at(points, range_=90e3, nu=0.8, count=2, rng=rng).T
    regional_weather = matern_at(points, range_=200e3, nu=0.5, count=years, rng=rng)
    # Each random term has a variance of about 1, so its multiplier is its sd. The weather has a regional
    # part, and a part that the whole island shares.
    weather = 0.07 * regional_weather + 0.06 * rng.standard_normal(years)
    wet_level = 1 + _WETNESS_SD * wetness
    level = wet_level + 0.07 * losses + 0.03 * rng.standard_normal(len(points))
    runoff = _USUAL_RUNOFF_MM * np.maximum(level[:, None] + weather, _LEAST_ROOT) ** 2
    precipitation = _EVAPORATION_MM + _USUAL_RUNOFF_MM * np.maximum(wet_level, _LEAST_ROOT) ** 2
    return runoff, precipitation


def _gauge_sites(drained_areas: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw the ascending rows of the gauged units. Large rivers are likelier, and headwaters are rare."""
    # A headwater drains no more than about two units. It gets 2% of the odds that its area would give.
    is_headwater = drained_areas <= 2.5 * _UNIT_AREA
    odds = drained_areas**0.3 * np.where(is_headwater, 0.02, 1)
    return np.sort(rng.choice(len(drained_areas), count, replace=False, p=odds / odds.sum()))


def _with_errors(runoff: Floats, drained_areas: Floats, rng: np.random.Generator) -> Floats:
    """Add measurement errors to the true runoff (gauges, years): a bias for each gauge, and yearly noise.

    One gauge in thirty, drawn from the smaller half, lies below a diversion and records far too little.
    """
    count = len(runoff)
    log_bias = _LASTING_ERROR * rng.standard_normal(count)
    smaller_half = np.argsort(drained_areas)[: count // 2]
    log_bias[rng.choice(smaller_half, count // 30, replace=False)] = _DIVERSION
    return runoff * np.exp(log_bias[:, None] + _YEARLY_ERROR * rng.standard_normal(runoff.shape))


def _recorded_years(gauges: int, years: int, rng: np.random.Generator) -> Bools:
    """Draw which years (columns) each gauge has. A third have only a run of a random length."""
    is_short = rng.random(gauges) < 1 / 3
    lengths = np.where(is_short, rng.integers(1, years + 1, gauges), years)[:, None]
    first_years = rng.integers(0, years - lengths + 1)
    return (np.arange(years) >= first_years) & (np.arange(years) < first_years + lengths)


def _river_lines(terrain: Terrain, unit_ids: Ints, drained_areas: Floats) -> GeoDataFrame:
    """A line from each unit to the next one down, where more than about one unit drains to it."""
    down = terrain.network.down
    flowing = np.flatnonzero((down >= 0) & (drained_areas > 1.5 * _UNIT_AREA))
    ends = np.stack([terrain.points[flowing], terrain.points[down[flowing]]], axis=1)
    return _layer({"id": unit_ids[flowing]}, shapely.linestrings(ends))


def _layer(columns: Mapping[str, object], shapes: Objects) -> GeoDataFrame:
    """A table with shapes, which are moved from around the origin to the island's place on the map."""
    return GeoDataFrame(columns, geometry=shapely.transform(shapes, lambda xy: xy + _CENTRE), crs=_CRS)
