"""The exponential covariance with a nugget, which several linear methods share, and its estimate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.linear.reml import maximise_reml
from spde_hydro.models.summary import Parameter


class ExponentialCovariance(NamedTuple):
    """The covariance sill exp(-d / length) at a distance of d metres, plus a nugget for each catchment."""

    sill: float
    length: float
    nugget: float

    @classmethod
    def of(cls, theta: Floats) -> "ExponentialCovariance":
        """Read θ = log(sill, length, nugget), which is how the parameters are searched for and stored."""
        return cls(*np.exp(theta))

    def at(self, distances: Floats) -> Floats:
        """The covariance at these distances, without the nugget."""
        return self.sill * np.exp(-distances / self.length)

    def parameters(self, variance_unit: float, unit: str) -> list[Parameter]:
        """The rows for a table of parameters, where a variance of 1 stands for `variance_unit`."""
        squared = f"({unit})²"
        return [
            Parameter("sill", self.sill * variance_unit, squared, "variance that is correlated in space"),
            Parameter("range", self.length / 1000, "km", "distance at which the correlation is 1/e"),
            Parameter("nugget", self.nugget * variance_unit, squared, "variance that is each gauge's own"),
        ]


def fit_exponential(covariance: Callable[[Floats], Floats], usual_distance: float, panel: Panel) -> Floats:
    """Estimate θ = log(sill, length, nugget) by REML, where `covariance(θ)` is the gauges' covariance."""
    distance = max(usual_distance, 1.0)
    starts = [
        ExponentialCovariance(sill=1, length=0.3 * distance, nugget=0.1),
        ExponentialCovariance(sill=1, length=0.1 * distance, nugget=0.1),
        ExponentialCovariance(sill=1, length=distance, nugget=0.3),
        ExponentialCovariance(sill=2, length=distance, nugget=0.03),
    ]
    lowest = ExponentialCovariance(sill=1e-4, length=distance / 300, nugget=1e-6)
    highest = ExponentialCovariance(sill=1e3, length=30 * distance, nugget=10)
    bounds = np.log(np.column_stack([lowest, highest]))
    return maximise_reml(covariance, [np.log(start) for start in starts], bounds, panel, panel.spread)
