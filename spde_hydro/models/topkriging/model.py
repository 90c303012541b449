"""Top-kriging (Skøien, Merz and Blöschl, 2006): kriging with a variogram regularised over the catchments."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, check_choice, check_positive
from spde_hydro.models.base import Model
from spde_hydro.models.linear.panel import Panel, check_size
from spde_hydro.models.linear.reml import maximise_reml
from spde_hydro.models.topkriging.fit import VARIANCES, TopKrigingFit, TopKrigingState, gauge_covariance
from spde_hydro.models.topkriging.regularise import PairSums, Regularised
from spde_hydro.models.topkriging.sample import PairBins
from spde_hydro.models.topkriging.variograms import SHAPES

_LEAST_SETTINGS = {"nugget": 0, "exponent": 0, "error_variance": 0, "weight_cap": 1}


class _SearchRange(NamedTuple):
    """A variogram parameter's bounds, and its value at each of the three starts of the search."""

    low: float
    high: float
    starts: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class TopKriging(Model[TopKrigingFit]):
    """Top-kriging (Skøien et al., 2006), as in rtop: kriging between catchments, not points.

    Each year is kriged on its own, with one variogram that is scaled to the year's spread. A variogram
    parameter that is given is fixed, and the others are estimated. Covariates are an external drift.

    Args:
        variogram: `fractal_weibull`, `exponential`, `gaussian`, `spherical` or `power`.
        sill: The point variogram's level, in the values' unit squared.
        range_km: The distance over which the point variogram rises.
        exponent: The power of distance in `fractal_weibull` and `power`.
        shape: The power inside the exponential of `fractal_weibull`.
        nugget: The variance of a mean over 1 km².
        regularisation: `full`; or `ghosh`, the variogram at the mean distance in place of its mean over all
            distances.
        fitting: `reml`; or least squares on a `binned` or `cloud` sample variogram, as in the paper.
        error_variance: The variance of each gauge's error, on top of any that is known. The paper and rtop
            have none: for that, give 0.
        neighbours: How many gauges each target uses; None for all.
        max_distance_km: The greatest distance from a target's centroid to that of a gauge that it uses. A
            target with no gauge that near uses the most similar ones.
        weight_cap: The limit on the sum of the kriging weights' absolute values.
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
        """Refuse settings that are out of range, or that the chosen variogram does not have."""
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
        for name, least in _LEAST_SETTINGS.items():
            value = getattr(self, name)
            if value is not None and not least <= value < np.inf:
                raise InputError(f"{name} must be at least {least}, not {value}")
        for name in {"range_km", "exponent", "shape"} - set(SHAPES[self.variogram].parameters):
            if getattr(self, name) is not None:
                raise InputError(f"the {self.variogram} variogram has no {name}")
        if sum(power for power in (self.exponent, self.shape) if power is not None) > 2:
            raise InputError("exponent and shape must sum to at most 2, or the variogram is not valid")

    def prepare(self, gauges: Gauges) -> None:
        check_size(len(gauges))
        PairSums.of(gauges.catchments)

    def learn(self, gauges: Gauges, predictions_only: bool = False) -> TopKrigingState:
        """Estimate the variogram, and each year's scale, by which that year's values are divided.

        With several years the variogram is fitted twice: first with each year's residual sd as its scale, and
        then with the scales that the first fit's leave-one-out errors give.
        """
        self.prepare(gauges)
        panel = Panel.of(gauges)
        if any(getattr(self, name) for name in VARIANCES):
            # A variance that is given is in the values' own unit, so all the years must have one scale.
            common_scale = np.full(len(gauges.years), panel.spread.mean())
            return self._fit_state(gauges, panel, common_scale, calibrate=False)
        if len(gauges.years) == 1:
            return self._fit_state(gauges, panel, panel.spread, self.calibrate)
        # A year's residual sd mostly reflects a few broad patterns, so it is a poor scale for local errors.
        first_state = self._fit_state(gauges, panel, panel.spread, calibrate=False)
        scale = self.restore(gauges, first_state).kriging.calibration().scale
        return self._fit_state(gauges, panel, scale, self.calibrate)

    def _fit_state(self, gauges: Gauges, panel: Panel, scale: Floats, calibrate: bool) -> TopKrigingState:
        """Fit the variogram to each year's values divided by its `scale`, and return the whole state.

        The leave-one-out errors give the persistence, which is the correlation between errors in two years.
        With `calibrate`, they also adjust the scales so that those errors have the predicted variance.
        """
        variogram = self._fit_variogram(gauges, panel, scale)
        names = self._parameter_names
        values = np.array([variogram.values[name] for name in names])
        state = TopKrigingState(np.array(names), values, fitted_scale=scale, scale=scale)
        calibration = self.restore(gauges, state).kriging.calibration(
            match_variance=calibrate, rescale_years=calibrate
        )
        return replace(state, scale=calibration.scale, persistence=calibration.persistence)

    @property
    def _parameter_names(self) -> tuple[str, ...]:
        return (*VARIANCES, *SHAPES[self.variogram].parameters)

    def _given_parameters(self, scale: float) -> dict[str, float]:
        """The variogram's parameters that the settings fix, for values that are divided by `scale`."""
        given = {}
        for name in self._parameter_names:
            value = getattr(self, name)
            if value is not None:
                given[name] = value / scale**2 if name in VARIANCES else value
        return given

    def _fit_variogram(self, gauges: Gauges, panel: Panel, scale: Floats) -> Regularised:
        """Estimate the variogram parameters that the settings do not fix, by REML or by least squares.

        Each year's values are divided by its `scale`. θ holds the logarithms of the free parameters.
        """
        # If a variance is given, all the years have the same scale, so the first stands for them all.
        given = self._given_parameters(scale[0])
        free_names = [name for name in self._parameter_names if name not in given]

        def variogram(theta: Floats) -> Regularised:
            estimated = dict(zip(free_names, np.exp(theta), strict=True))
            return Regularised(self.variogram, given | estimated, ghosh=self.regularisation == "ghosh")

        def covariance(theta: Floats) -> Floats:
            return gauge_covariance(gauges, variogram(theta))

        if not free_names:
            return variogram(np.empty(0))
        ranges = self._search_ranges(gauges)
        bounds = np.log([(ranges[name].low, ranges[name].high) for name in free_names])
        unbounded_starts = np.log([ranges[name].starts for name in free_names]).T
        starts = list(unbounded_starts.clip(bounds[:, 0], bounds[:, 1]))
        if self.fitting == "reml":
            return variogram(maximise_reml(covariance, starts, bounds, panel, scale))
        sample = PairBins.of(gauges.catchments, gauges.recorded, panel, scale, cloud=self.fitting == "cloud")
        return variogram(sample.fit(variogram, starts, bounds))

    def _search_ranges(self, gauges: Gauges) -> dict[str, _SearchRange]:
        """The bounds and the three starting values of each variogram parameter, for values of variance 1."""
        rows = gauges.recorded
        area_km2 = float(np.median(gauges.catchments.areas[rows])) / 1e6
        spread_km = float(np.hypot(*gauges.catchments.centroids[rows].std(axis=0))) / 1000
        size_km = max(spread_km, area_km2**0.5)
        # The exponent and the shape must sum to at most 2, so one that is given bounds the other.
        highest_exponent = 1 if self.shape is None else min(1, 2.001 - self.shape)
        highest_shape = 1 if self.exponent is None else min(1, 2.05 - self.exponent)
        ranges = {
            "sill": _SearchRange(low=1e-8, high=1e3, starts=(1, 2, 1)),
            "nugget": _SearchRange(
                low=1e-5 * area_km2,
                high=10 * area_km2,
                starts=(0.05 * area_km2, 0.01 * area_km2, 0.3 * area_km2),
            ),
            "error_variance": _SearchRange(low=1e-5, high=2, starts=(0.05, 0.2, 0.01)),
            "range_km": _SearchRange(
                low=size_km / 300, high=30 * size_km, starts=(size_km / 3, size_km, size_km / 10)
            ),
            "exponent": _SearchRange(low=1e-3, high=highest_exponent, starts=(0.1, 1, 0.2)),
            "shape": _SearchRange(low=0.05, high=highest_shape, starts=(0.7, 0.5, 1)),
        }
        if self.variogram == "power":
            # Each start reaches a semivariance of 1 across the region.
            exponents = (0.5, 1, 0.2)
            ranges["exponent"] = _SearchRange(low=1e-3, high=1.99, starts=exponents)
            ranges["sill"] = ranges["sill"]._replace(starts=tuple(size_km ** -np.array(exponents)))
        return ranges

    def restore(self, gauges: Gauges, state: TopKrigingState) -> TopKrigingFit:
        return TopKrigingFit(self, gauges, state)
