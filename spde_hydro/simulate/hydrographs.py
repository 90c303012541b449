"""Hydrographs of square catchments that filter a made-up field of point runoff."""

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import signal

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, check_positive
from spde_hydro.limits import check_limit

_WAVES = 300
_LENGTH_KM = 25.0
_DURATION_HOURS = 12.0
_STEPS_AT_ONCE = 20_000
_MEAN_RUNOFF = 0.05
_RUNOFF_SD = 0.01
"""At a point. Both are in m³/s/km²."""
_CRS = "EPSG:3035"
_ORIGIN = (2e6, 3.4e6)
"""In the open Atlantic."""


def simulate_hydrographs(
    gauges: int = 30,
    steps: int = 8760,
    *,
    step_hours: float = 1.0,
    mu_hours: float = 2.0,
    kappa: float = 0.35,
    seed: int = 0,
) -> Hydrographs:
    """Simulate the discharge series of square catchments.

    Each catchment averages point runoff over its area A, in km², and over the last T = μA^κ hours.
    Point runoff is a sum of plane waves, with correlation exp(-h / 25 km) exp(-t / 12 h). The areas are near
    10, 100 and 1000 km².

    Args:
        gauges: The number of gauged catchments.
        steps: The number of values in each gauge's series.
        step_hours: The time from one value to the next, in hours.
        mu_hours: μ, the response time T of a catchment of 1 km².
        kappa: κ, the power by which the response time grows with the area.
        seed: The seed of the random numbers. The same seed gives the same simulation.

    Returns:
        The catchments and their discharge, in the form that `read_hydrographs` returns.
    """
    check_positive(step_hours=step_hours, mu_hours=mu_hours)
    if gauges < 2 or steps < 2:
        raise InputError("a simulation needs at least 2 gauges and 2 steps")
    check_limit("series values", gauges * steps, "simulate fewer")
    rng = np.random.default_rng(seed)
    # The gauges take the powers 1, 2 and 3 of ten in turn, each with a little jitter.
    areas_km2 = 10 ** (1 + np.arange(gauges) % 3 + rng.uniform(-0.05, 0.05, gauges))
    # The region is a square with (20 km)² for each gauge.
    centres_km = rng.uniform(0, 20 * np.sqrt(gauges), (gauges, 2))
    sides_km = np.sqrt(areas_km2)[:, None]
    response_steps = mu_hours * areas_km2**kappa / step_hours
    warm_up_steps = int(response_steps.max()) + 2

    # One array serves for the noise and then for the discharge, since it may be large.
    series = _areal_noise(centres_km, sides_km, warm_up_steps + steps, rng)
    autocorrelation = np.exp(-step_hours / _DURATION_HOURS)
    for gauge in range(gauges):
        series[gauge] = areas_km2[gauge] * _specific_discharge(
            series[gauge], autocorrelation, response_steps[gauge]
        )

    times = pd.date_range("2001-01-01", periods=steps, freq=pd.Timedelta(hours=step_hours), tz="UTC")
    return Hydrographs(_squares(centres_km, sides_km), times, series[:, warm_up_steps:], areas_km2)


def _areal_noise(centres_km: Floats, sides_km: Floats, steps: int, rng: np.random.Generator) -> Floats:
    """Draw the means over squares of a field with correlation exp(-h / L), anew at each step.

    The field is a sum of plane waves, whose wavenumbers are the quantiles of that correlation's spectrum.
    The centres have shape (squares, 2), the sides (squares, 1), and the draws (squares, steps).
    """
    probabilities = (np.arange(_WAVES) + 0.5) / _WAVES
    wavenumbers = np.sqrt((1 - probabilities) ** -2 - 1) / _LENGTH_KM
    angles = rng.uniform(0, np.pi, _WAVES)
    wave_vectors = wavenumbers * np.array([np.cos(angles), np.sin(angles)])
    # A wave's mean over a square is its value at the centre, times a sinc for each axis.
    amplitudes = np.prod(np.sinc(sides_km[..., None] * wave_vectors / (2 * np.pi)), axis=1) / np.sqrt(_WAVES)
    phases = centres_km @ wave_vectors
    loadings = np.hstack([amplitudes * np.cos(phases), amplitudes * np.sin(phases)])
    noise = np.empty((len(centres_km), steps))
    for first in range(0, steps, _STEPS_AT_ONCE):
        count = min(_STEPS_AT_ONCE, steps - first)
        noise[:, first : first + count] = loadings @ rng.standard_normal((2 * _WAVES, count))
    return noise


def _specific_discharge(noise: Floats, autocorrelation: float, response_steps: float) -> Floats:
    """Turn white noise into a series of specific discharge, in m³/s/km².

    The noise drives an AR(1) process of unit variance, with this `autocorrelation` from one step to the next.
    That process is averaged over the last `response_steps`, which need not be a whole number, and is scaled
    to runoff.
    """
    innovation_sd = np.sqrt(1 - autocorrelation**2)
    anomaly, _ = signal.lfilter(
        [innovation_sd], [1, -autocorrelation], noise, zi=[autocorrelation * noise[-1]]
    )
    integral = np.cumsum(anomaly) - anomaly / 2
    times = np.arange(len(noise))
    over_response = integral - np.interp(times - response_steps, times, integral)
    return np.maximum(_MEAN_RUNOFF + _RUNOFF_SD * over_response / response_steps, 0)


def _squares(centres_km: Floats, sides_km: Floats) -> Catchments:
    """Square catchments named G1, G2 and so on."""
    bounds_km = np.hstack([centres_km - sides_km / 2, centres_km + sides_km / 2])
    bounds = 1000 * bounds_km + np.tile(_ORIGIN, 2)
    ids = [f"G{row + 1}" for row in range(len(bounds))]
    return Catchments.from_frame(GeoDataFrame({"id": ids}, geometry=shapely.box(*bounds.T), crs=_CRS))
