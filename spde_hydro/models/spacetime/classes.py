"""Sample variograms by class of catchment size, and fits to them, as in Skøien and Blöschl (2006)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, listed
from spde_hydro.models.spacetime.lagged import default_lags, lagged_sums
from spde_hydro.models.spacetime.supports import square_pairs
from spde_hydro.models.spacetime.wls import LaggedSample, VariogramFit, fit_samples

_BINS_A_DECADE = 5
_LEAST_DISTANCE_KM = 0.1
_SAME_GAUGE_BIN = -99
"""The bin of a gauge that is paired with itself, which comes before those of all distances."""
_COLUMNS = ["size_class", "area_km2", "distance_km", "lag_hours", "semivariance", "count"]


def sample_variograms(hydrographs: Hydrographs, classes: int = 3) -> pd.DataFrame:
    """The sample variograms of specific discharge in m³/s/km², for each class of catchment size.

    The columns are `size_class, area_km2, distance_km, lag_hours, semivariance, count`. The classes have
    equally many gauges, and `area_km2` is their median. Distances are between centroids, in logarithmic bins;
    at a distance of 0, a gauge is paired with itself.

    Args:
        hydrographs: The gauges' records, from `read_hydrographs`.
        classes: The number of size classes into which the gauges are divided.
    """
    rows = hydrographs.recorded[np.argsort(hydrographs.areas_km2[hydrographs.recorded], kind="stable")]
    if not 1 <= classes <= len(rows):
        raise InputError(f"classes must be from 1 to the {len(rows)} gauges with values, not {classes}")
    members = np.array_split(rows, classes)
    lags = default_lags(hydrographs)
    pairs = _pairs_within_classes(members, hydrographs.catchments.centroids)
    sums = lagged_sums(
        hydrographs, pairs["first"].to_numpy(copy=True), pairs["second"].to_numpy(copy=True), lags
    )
    tables = []
    for (size_class, _), in_bin in pairs.groupby(["size_class", "bin"]):
        counts = sums.counts[in_bin.index].sum(axis=0)
        columns = {
            "size_class": size_class,
            "area_km2": np.median(hydrographs.areas_km2[members[size_class]]),
            "distance_km": in_bin["distance_km"].to_numpy().mean(),
            "lag_hours": lags * hydrographs.step_hours,
            "semivariance": sums.squares[in_bin.index].sum(axis=0) / np.maximum(2 * counts, 1),
            "count": counts.astype(np.int64),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).query("count > 0").reset_index(drop=True)


def _pairs_within_classes(members: list[Ints], centroids: Floats) -> pd.DataFrame:
    """A row of `size_class, first, second, distance_km, bin` for each ordered pair of gauges in a class."""
    first = np.concatenate([np.repeat(rows, len(rows)) for rows in members])
    second = np.concatenate([np.tile(rows, len(rows)) for rows in members])
    distance_km = np.hypot(*(centroids[first] - centroids[second]).T) / 1000
    distance_km = np.maximum(distance_km, _LEAST_DISTANCE_KM)
    bins = np.floor(_BINS_A_DECADE * np.log10(distance_km))
    columns = {
        "size_class": np.repeat(np.arange(len(members)), [len(rows) ** 2 for rows in members]),
        "first": first,
        "second": second,
        "distance_km": np.where(first == second, 0, distance_km),
        "bin": np.where(first == second, _SAME_GAUGE_BIN, bins),
    }
    return pd.DataFrame(columns)


def fit_variogram(
    samples: pd.DataFrame, model: str = "exponential", *, starts: int = 4, seed: int = 0
) -> VariogramFit:
    """Fit one point `model` and the response times T = μA^κ to all the classes in the table at once.

    A catchment of area A reports the mean of point runoff over that area and over the last T hours (Skøien
    and Blöschl, 2006). Catchments count as squares. To fit one size class on its own, give only its rows.
    Then only its response time is determined, not μ and κ.

    Args:
        samples: The table that `sample_variograms` returns.
        model: The form of the point variogram: `exponential`, `cressie-huang`, `product-sum` or `fractal`.
        starts: How many searches are run, each from a random start. The best fit is kept.
        seed: Seeds the searches' random starts.
    """
    return fit_samples(
        [size_class.sample for size_class in by_class(samples)], model, starts=starts, seed=seed
    )


class SizeClass(NamedTuple):
    """The sample variogram of catchments of about one area."""

    area_km2: float
    semivariances: pd.DataFrame
    """It has a row for each distance in km, and a column for each lag in hours."""
    sample: LaggedSample
    """The same values, as a fit takes them."""


def by_class(samples: pd.DataFrame) -> Iterator[SizeClass]:
    """Split the table of `sample_variograms` into its size classes."""
    missing = [name for name in _COLUMNS if name not in samples]
    if missing:
        raise InputError(f"the sample variograms lack the columns {listed(missing)}")
    for _, table in samples.groupby("size_class"):
        semivariances = table.pivot(index="distance_km", columns="lag_hours", values="semivariance")
        counts = table.pivot(index="distance_km", columns="lag_hours", values="count")
        area_km2 = float(table["area_km2"].iloc[0])
        distances_km = semivariances.index.to_numpy(float)
        sample = LaggedSample(
            pairs=square_pairs(area_km2, np.where(distances_km == 0, np.nan, distances_km)),
            lags_hours=semivariances.columns.to_numpy(float),
            semivariance=semivariances.fillna(0).to_numpy(),
            counts=counts.fillna(0).to_numpy(),
        )
        yield SizeClass(area_km2, semivariances, sample)
