"""Predicted hydrographs and duration curves, as arrays and as tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spde_hydro.arrays import Floats, Objects
from spde_hydro.models.estimate import map_arrays

EXCEEDED = np.array([0.1, 0.5, 1, 2, *range(5, 100, 5), 98, 99, 99.5, 99.9])
"""The percentages of the time at which a duration curve is given. Stored fits have a value for each."""


def duration_curves(hydrographs: Floats) -> Floats:
    """The flows that each row exceeds for the `EXCEEDED` percentages of its known steps.

    The hydrographs have shape (rows, steps), with NaN in their gaps. The curves have (rows, `EXCEEDED`).
    """
    # NumPy's quantiles are ten times slower than one sort, which also puts the gaps last.
    ascending = np.sort(hydrographs, axis=1)
    last_known = np.isfinite(ascending).sum(axis=1, keepdims=True) - 1
    places = last_known * (1 - EXCEEDED / 100)
    below = np.take_along_axis(ascending, np.floor(places).astype(int), axis=1)
    above = np.take_along_axis(ascending, np.ceil(places).astype(int), axis=1)
    return below + (above - below) * (places % 1)


class Bounded(NamedTuple):
    """Estimates with their intervals. Each array has a row for each target."""

    mean: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def normal(cls, mean: Floats, sd: Floats, level: float) -> "Bounded":
        """Put a normal interval of probability `level` around the mean, and cut it off at zero."""
        half_width = ndtri((1 + level) / 2) * sd
        return cls(mean, np.maximum(mean - half_width, 0), mean + half_width)


class Flows(NamedTuple):
    """Predicted hydrographs and duration curves, with a row for each target.

    `series` and its `sd` have a column for each time, and `duration` has one for each of `EXCEEDED`.
    """

    series: Bounded
    sd: Floats
    duration: Bounded

    def scaled_by(self, factors: Floats) -> "Flows":
        """Multiply all of each target's values by its factor, such as its area."""
        return map_arrays(lambda values: values * factors[:, None], self)

    def series_table(self, ids: Objects, times: pd.DatetimeIndex) -> pd.DataFrame:
        """The hydrographs as a table of `time, id, mean, sd, lower, upper`."""
        columns = {
            "time": times[np.tile(np.arange(len(times)), len(ids))],
            "id": ids.repeat(len(times)),
            "mean": self.series.mean.ravel(),
            "sd": self.sd.ravel(),
            "lower": self.series.lower.ravel(),
            "upper": self.series.upper.ravel(),
        }
        return pd.DataFrame(columns)

    def duration_table(self, ids: Objects) -> pd.DataFrame:
        """The duration curves as a table of `id, exceeded, mean, lower, upper`."""
        columns = {name: values.ravel() for name, values in self.duration._asdict().items()}
        return pd.DataFrame(
            {"id": ids.repeat(len(EXCEEDED)), "exceeded": np.tile(EXCEEDED, len(ids)), **columns}
        )


class Stretch(NamedTuple):
    """The flows of some of the targets, in m³/s."""

    ids: Objects
    flows: Flows
