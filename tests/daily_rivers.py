"""Made-up daily flows on a simulated network, which add up downstream."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import spde_hydro as sh
from spde_hydro.catchments.network import Network
from spde_hydro.simulate.terrain import matern_at


class DailyRivers(NamedTuple):
    catchments: object
    units: object
    records: pd.DataFrame
    truth: np.ndarray
    """Shape (units, days), in m³/s."""


def daily_rivers(gauges, units, years, seed=0):
    """Rain falls in patches. Each unit's `snow` sets its seasons, and its `dummy` nothing."""
    rng = np.random.default_rng(seed)
    made = sh.simulate_rivers(gauges, units, 1, seed=seed)
    dates = pd.date_range(f"{2021 - years}-01-01", "2020-12-31")
    points = made.units.centroid.get_coordinates().to_numpy()
    patterns = matern_at(points - points.mean(axis=0), 60e3, 0.8, 60, rng)
    weather = patterns @ rng.normal(0, 0.5 / np.sqrt(60), (60, len(dates))) + rng.normal(0, 0.8, len(dates))
    snow, dummy = rng.beta(0.4, 0.4, (2, units))
    seasons = np.exp((1 - 2 * snow[:, None]) * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25))
    shapes = lfilter([0.3], [1, -0.7], np.exp(weather), axis=1) * seasons
    areas = made.units.area.to_numpy()
    means = made.truth["local_mm"].to_numpy() * areas / 1000 / (365.25 * 86_400)
    network = Network(made.units["next_down"].to_numpy() - 1)
    truth = network.accumulate(means[:, None] * shapes / shapes.mean(axis=1, keepdims=True))

    sites = made.catchments["unit"].to_numpy() - 1
    upstream = network.upstream_mean(np.column_stack([snow, dummy]), areas)[sites]
    recorded = truth[sites] * rng.lognormal(0, 0.03, (gauges, len(dates)))
    wide = pd.DataFrame(recorded.T, dates.rename("date"), made.catchments["id"].to_numpy())
    return DailyRivers(
        made.catchments.assign(snow=upstream[:, 0], dummy=upstream[:, 1]),
        made.units.assign(snow=snow, dummy=dummy),
        wide.reset_index().melt("date", var_name="id", value_name="discharge_m3s"),
        truth,
    )
