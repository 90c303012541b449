"""Top-kriging (Skøien, Merz and Blöschl, 2006): kriging with a variogram regularised over the catchments."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, check_choice, check_positive
from spde_hydro.models.base import Model
from spde_hydro.models.linear.panel import Panel, check_size
from spde_hydro.models.linear.reml import maximise_reml
from spde_hydro.models.topkriging.fit import TopKrigingFit, TopKrigingState, gauge_covariance
from spde_hydro.models.topkriging.regularise import PairSums, Regularised
from spde_hydro.models.topkriging.sample import PairBins
from spde_hydro.models.topkriging.variograms import SHAPES

_VARIANCES = ("sill", "nugget", "error_variance")


@dataclass(frozen=True, kw_only=True)
class TopKriging(Model[TopKrigingFit]):
    """Top-kriging (Skøien et al., 2006), as in rtop: kriging between catchments, not points.

    Each year is kriged on its own, with one variogram that is scaled to the year's spread. A variogram
    parameter that is given is fixed, and the others are estimated. Covariates are an external drift.

    Args:
        variogram: `fractal_weibull`, `exponential`, `gaussian`, `spherical` or `power`.
        sill: The point variogram's level, in the values' unit squared.
        range_km: The distance over which it rises.
        exponent: The power of distance in `fractal_weibull` and `power`.
        shape: The power inside the exponential of `fractal_weibull`.
        nugget: The variance of a mean over 1 km².
        regularisation: `full`; or `ghosh`, the variogram at the mean distance in place of its mean over all
            distances.
        fitting: `reml`; or least squares on a `binned` or `cloud` sample variogram, as in the paper.
        error_variance: Of each gauge, on top of any that is known. The paper and rtop have none: for that,
            give 0.
        neighbours: How many gauges each target uses; None for all.
        max_distance_km: Between centroids. A target with no gauge that near uses the most similar ones.
        weight_cap: On the sum of the weights' absolute values.
        calibrate: Scales an estimated variogram so that the leave-one-out errors have the predicted variance.
    """

    name: ClassVar[str] = "topkriging"
    schema = TopKrigingState
    uses_covariates: ClassVar[bool] = True

    variogram: str = "fractal_weibull"
    sill: float | None = None
    range_km: float | None = None
    exponent: float | None = None
    shape: float | None = None
    nugget: float | None = None
    regularisation: str = "full"
    fitting: str = "reml"
    error_variance: float | None = None
    neighbours: int | None = 10
    max_distance_km: float | None = None
    weight_cap: float | None = 1.5
    calibrate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variogram", self.variogram, SHAPES)
        check_choice("regularisation", self.regularisation, ("full", "ghosh"))
        check_choice("fitting", self.fitting, ("binned", "cloud", "reml"))
        check_positive(
            sill=self.sill,
            range_km=self.range_km,
            shape=self.shape,
            neighbours=self.neighbours,
            max_distance_km=self.max_distance_km,
        )
        for name, least in (("nugget", 0), ("exponent", 0), ("error_variance", 0), ("weight_cap", 1)):
            if (value := getattr(self, name)) is not None and not least <= value < np.inf:
                raise InputError(f"{name} must be at least {least}, not {value}")
        for name in {"range_km", "exponent", "shape"} - set(SHAPES[self.variogram].parameters):
            if getattr(self, name) is not None:
                raise InputError(f"the {self.variogram} variogram has no {name}")
        if (self.exponent or 0) + (self.shape or 0) > 2:
            raise InputError("exponent and shape must sum to at most 2, or the variogram is not valid")

    def prepare(self, gauges: Gauges) -> None:
        check_size(len(gauges))
        PairSums.of(gauges.catchments)

    def learn(self, gauges: Gauges, lean: bool = False) -> TopKrigingState:
        self.prepare(gauges)
        panel = Panel.of(gauges)
        absolute = self.sill is not None or bool(self.nugget or self.error_variance)
        if absolute:
            return self._estimate(gauges, panel, np.full(len(gauges.years), panel.spread.mean()), False)
        state = self._estimate(gauges, panel, panel.spread, len(gauges.years) == 1 and self.calibrate)
        if len(gauges.years) > 1:
            # A year's spread is mostly that of its few broad patterns. Leave-one-out errors scale it better.
            scale = self.restore(gauges, state).calibrated().scale
            state = self._estimate(gauges, panel, scale, self.calibrate)
        return state

    def _estimate(self, gauges: Gauges, panel: Panel, scale: Floats, calibrate: bool) -> TopKrigingState:
        search = self._search(gauges)
        names = (*_VARIANCES, *SHAPES[self.variogram].parameters)
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        given |= {name: given[name] / scale[0] ** 2 for name in _VARIANCES if name in given}
        free = [name for name in names if name not in given]

        def variogram(theta: Floats) -> Regularised:
            return Regularised(
                self.variogram,
                given | dict(zip(free, np.exp(theta), strict=True)),
                self.regularisation == "ghosh",
            )

        table = np.log([search[name] for name in free]).reshape(len(free), 5)
        bounds, starts = table[:, :2], list(table[:, 2:].clip(table[:, :1], table[:, 1:2]).T)
        theta = starts[0]
        if free and self.fitting == "reml":
            theta = maximise_reml(
                lambda t: gauge_covariance(gauges, variogram(t)), starts, bounds, panel, scale
            )
        elif free:
            sample = PairBins.of(gauges.catchments, gauges.recorded, panel, scale, self.fitting == "cloud")
            theta = sample.fit(variogram, starts, bounds)
        values = variogram(theta).values
        state = TopKrigingState(np.array(names), np.array([values[n] for n in names]), scale, scale)
        return self.restore(gauges, state).calibrated(level=calibrate, yearly=calibrate)

    def _search(self, gauges: Gauges) -> dict[str, tuple[float, ...]]:
        """Each parameter's bounds and three starts, for values of variance 1."""
        rows = gauges.recorded
        area = float(np.median(gauges.catchments.areas[rows])) / 1e6
        length = max(float(np.hypot(*gauges.catchments.centroids[rows].std(axis=0))) / 1000, area**0.5)
        power = self.variogram == "power"
        return {
            "sill": (1e-8, 1e3, *(length ** -np.array([0.5, 1, 0.2]) if power else (1, 2, 1))),
            "nugget": (1e-5 * area, 10 * area, 0.05 * area, 0.01 * area, 0.3 * area),
            "error_variance": (1e-5, 2, 0.05, 0.2, 0.01),
            "range_km": (length / 300, 30 * length, length / 3, length, length / 10),
            "exponent": (
                1e-3,
                1.99 if power else min(1, 2.001 - (self.shape or 1)),
                0.5 if power else 0.1,
                1,
                0.2,
            ),
            "shape": (0.05, min(1, 2.05 - (self.exponent or 1)), 0.7, 0.5, 1),
        }

    def restore(self, gauges: Gauges, state: TopKrigingState) -> TopKrigingFit:
        return TopKrigingFit(self, gauges, state)
