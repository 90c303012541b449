"""The paper's analysis: sample variograms by class of catchment size, and point models fitted to them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, listed
from spde_hydro.models.spacetime.lagged import default_lags, lagged_sums
from spde_hydro.models.spacetime.supports import square_pairs
from spde_hydro.models.spacetime.wls import LaggedSample, VariogramFit, fit_samples

_BINS_A_DECADE = 5
_COLUMNS = ["size_class", "area_km2", "distance_km", "lag_hours", "semivariance", "count"]


def sample_variograms(hydrographs: Hydrographs, classes: int = 3) -> pd.DataFrame:
    """`size_class, area_km2, distance_km, lag_hours, semivariance, count`, of specific discharge in m³/s/km².

    The classes have equally many gauges, and `area_km2` is their median. Distances are between centroids, in
    logarithmic bins; at a distance of 0, a gauge is paired with itself.

    Args:
        hydrographs: From `read_hydrographs`.
        classes: How many classes of catchment size.
    """
    rows = hydrographs.recorded[np.argsort(hydrographs.areas_km2[hydrographs.recorded], kind="stable")]
    if not 1 <= classes <= len(rows):
        raise InputError(f"classes must be from 1 to the {len(rows)} gauges with values, not {classes}")
    members = np.array_split(rows, classes)
    lags = default_lags(hydrographs)
    centroids = hydrographs.catchments.centroids
    size, first, second = np.hstack(
        [[np.full(len(m) ** 2, k), m.repeat(len(m)), np.tile(m, len(m))] for k, m in enumerate(members)]
    )
    squares, counts = lagged_sums(hydrographs, first, second, lags)
    km = np.where(
        first == second, 0, np.maximum(np.hypot(*(centroids[first] - centroids[second]).T) / 1000, 0.1)
    )
    bins = np.where(first == second, -99, np.floor(_BINS_A_DECADE * np.log10(np.maximum(km, 0.1))))
    tables = []
    for (k, _), pairs in pd.DataFrame({"size": size, "bin": bins}).groupby(["size", "bin"]):
        count, area = counts[pairs.index].sum(axis=0), np.median(hydrographs.areas_km2[members[k]])
        semivariance = squares[pairs.index].sum(axis=0) / np.maximum(2 * count, 1)
        distance, hours = km[pairs.index].mean(), lags * hydrographs.step_hours
        values = k, area, distance, hours, semivariance, count.astype(np.int64)
        tables.append(pd.DataFrame(dict(zip(_COLUMNS, values, strict=True))))
    return pd.concat(tables).query("count > 0").reset_index(drop=True)


def fit_variogram(
    samples: pd.DataFrame, model: str = "exponential", *, starts: int = 4, seed: int = 0
) -> VariogramFit:
    """One point `model` and T = μA^κ, jointly for all classes in the table; catchments count as squares.

    For one class on its own, give only its rows. Then only its response time is determined, not μ and κ.

    Args:
        samples: From `sample_variograms`.
        model: `exponential`, `cressie-huang`, `product-sum` or `fractal`.
        starts: How many searches.
        seed: Of the random numbers.
    """
    return fit_samples([sample for _, _, sample in by_class(samples)], model, starts=starts, seed=seed)


def by_class(samples: pd.DataFrame) -> Iterator[tuple[float, pd.DataFrame, LaggedSample]]:
    """Each class's area, its semivariances by distance and lag, and those as a fit takes them."""
    if missing := [name for name in _COLUMNS if name not in samples]:
        raise InputError(f"the sample variograms lack the columns {listed(missing)}")
    for _, table in samples.groupby("size_class"):
        values, counts = (
            table.pivot(index="distance_km", columns="lag_hours", values=name) for name in _COLUMNS[-2:]
        )
        area, km = float(table["area_km2"].iloc[0]), values.index.to_numpy(float)
        pairs = square_pairs(area, np.where(km == 0, np.nan, km))
        filled = values.fillna(0).to_numpy(), counts.fillna(0).to_numpy()
        yield area, values, LaggedSample(pairs, values.columns.to_numpy(float), *filled)
