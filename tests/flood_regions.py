"""Simulated regions whose floods or low flows have known quantiles, and come in the same years."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import spde_hydro as sh


class Region(NamedTuple):
    rivers: object
    records: pd.DataFrame
    quantile: object
    """A function of a probability, which gives each gauge's true quantile in mm/day."""


def gev(shape, scale=0.3):
    """The quantile function of growth factors. `shape` is ξ, or a function of how far east a gauge is."""

    def quantile(probability, east):
        return stats.genextreme.ppf(probability, -(shape(east) if callable(shape) else shape), 1, scale)

    return quantile


def log_pearson(skew, sd=0.35):
    return lambda probability, east: np.exp(stats.pearson3.ppf(probability, skew, 0, sd)) + 0 * east


def weibull(power, dry=lambda east: 0 * east):
    def quantile(probability, east):
        return stats.weibull_min.ppf(np.maximum((probability - dry(east)) / (1 - dry(east)), 0), power)

    return quantile


def flood_region(law, gauges=80, years=30, seed=0):
    """Neighbours' years have a Gaussian copula with the correlation 0.8 exp(-d / 20 km)."""
    rivers = sh.simulate_rivers(gauges, 19 * gauges, 1, seed=seed)
    catchments = rivers.catchments
    points = catchments.centroid.get_coordinates().to_numpy()
    correlations = 0.8 * np.exp(-cdist(points, points) / 20e3) + 0.2 * np.eye(gauges)
    scores = np.linalg.cholesky(correlations) @ np.random.default_rng(seed).standard_normal((gauges, years))
    east = ((points[:, 0] - points[:, 0].min()) / np.ptp(points[:, 0]))[:, None]
    levels = (catchments["precip_mm"] / 50 * (catchments["area_km2"] / 100) ** -0.2).to_numpy()[:, None]
    depths = levels * law(stats.norm.cdf(scores), east)
    discharge = depths * catchments["area_km2"].to_numpy()[:, None] / 86.4
    wide = pd.DataFrame(
        discharge.T, pd.RangeIndex(2021 - years, 2021, name="year"), catchments["id"].to_numpy()
    )
    records = wide.reset_index().melt("year", var_name="id", value_name="discharge_m3s")
    return Region(rivers, records, lambda probability: (levels * law(probability, east))[:, 0])
