"""Hydrographs of square catchments that filter a made-up field of point runoff."""

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import signal

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, check_positive
from spde_hydro.limits import check_limit

_WAVES = 300
_LENGTH_KM = 25.0
_DURATION_HOURS = 12.0
_CHUNK = 20_000


def simulate_hydrographs(
    gauges: int = 30,
    steps: int = 8760,
    *,
    step_hours: float = 1.0,
    mu_hours: float = 2.0,
    kappa: float = 0.35,
    seed: int = 0,
) -> Hydrographs:
    """Each catchment averages point runoff over its area A, and over the last T = μA^κ hours.

    Point runoff is a sum of plane waves, with correlation exp(-h / 25 km) exp(-t / 12 h). The areas are near
    10, 100 and 1000 km².

    Args:
        gauges: How many.
        steps: How many values each has.
        step_hours: The time between them.
        mu_hours: μ, the response time of 1 km².
        kappa: κ, how it grows with the area.
        seed: Of the random numbers.

    Returns:
        As `read_hydrographs` gives.
    """
    check_positive(step_hours=step_hours, mu_hours=mu_hours)
    if gauges < 2 or steps < 2:
        raise InputError("a simulation needs at least 2 gauges and 2 steps")
    check_limit("series values", gauges * steps, "simulate fewer")
    rng = np.random.default_rng(seed)
    areas = 10 ** (1 + np.arange(gauges) % 3 + rng.uniform(-0.05, 0.05, gauges))
    centres, sides = rng.uniform(0, 20 * np.sqrt(gauges), (gauges, 2)), np.sqrt(areas)[:, None]
    radius = np.sqrt((1 - (np.arange(_WAVES) + 0.5) / _WAVES) ** -2 - 1) / _LENGTH_KM
    angle = rng.uniform(0, np.pi, _WAVES)
    waves = radius * np.array([np.cos(angle), np.sin(angle)])
    damping = np.prod(np.sinc(sides[..., None] * waves / (2 * np.pi)), axis=1) / np.sqrt(_WAVES)
    loads = np.hstack([damping * np.cos(centres @ waves), damping * np.sin(centres @ waves)])

    windows = mu_hours * areas**kappa / step_hours
    lead, memory = int(windows.max()) + 2, np.exp(-step_hours / _DURATION_HOURS)
    flow = np.empty((gauges, lead + steps))
    for first in range(0, flow.shape[1], _CHUNK):
        part = flow[:, first : first + _CHUNK]
        part[:] = loads @ rng.standard_normal((2 * _WAVES, part.shape[1]))
    for row, window, area in zip(flow, windows, areas, strict=True):
        point = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], row, zi=[memory * row[-1]])[0]
        total, now = np.cumsum(point) - point / 2, np.arange(len(row))
        row[:] = area * np.maximum(0.05 + 0.01 * (total - np.interp(now - window, now, total)) / window, 0)
    boxes = shapely.box(*(1000 * np.hstack([centres - sides / 2, centres + sides / 2]) + [2e6, 3.4e6] * 2).T)
    frame = GeoDataFrame({"id": [f"G{k + 1}" for k in range(gauges)]}, geometry=boxes, crs="EPSG:3035")
    times = pd.date_range("2001-01-01", periods=steps, freq=pd.Timedelta(hours=step_hours), tz="UTC")
    return Hydrographs(Catchments.from_frame(frame), times, flow[:, lead:], areas)
