"""The fits of the linear methods."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.errors import listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Fit, Parameter
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.linear.kriging import Kriging, Links
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.prediction import Prediction
from spde_hydro.progress import track

_CHUNK_PAIRS = 400_000


@dataclass(frozen=True, eq=False)
class LinearFit(Fit):
    """A weighted sum of the gauges. It says where a year has none."""

    def _predict(self, targets: Catchments, covariates: Sequence[Covariate] | None = None) -> Prediction:
        prediction = super()._predict(targets, covariates)
        if (empty := ~self.gauges.known.any(axis=0)).any():
            warn(f"no gauge has a value in {listed(self.gauges.years[empty])}: the other years' mean is used")
        return prediction


@dataclass(frozen=True, eq=False)
class KrigingFit(LinearFit):
    """A method that is a covariance. Its state holds `scale` and `persistence`, as in `Kriging`."""

    @abstractmethod
    def _covariance(self) -> Floats:
        """K between the gauges `gauges.recorded`."""

    @abstractmethod
    def _links(self, targets: Catchments, covariates: Floats) -> Links: ...

    def _record_links(self, rows: Ints) -> Links:
        """`_links` for what these gauges would record."""
        return self._links(self.gauges.catchments.take(rows), self.gauges.covariate_values[rows])

    def _panel(self) -> Panel:
        return Panel.of(self.gauges)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self._panel(), self._covariance(), self._state["scale"], self._persistence)

    @property
    def _persistence(self) -> float:
        return float(self._state["persistence"])

    @property
    def _variance_unit(self) -> float:
        """What 1 in K stands for, in the average year."""
        return float(np.mean(self._state["scale"] ** 2))

    def _calibrated(self) -> dict[str, np.ndarray]:
        """The state, with its `scale` and `persistence` estimated."""
        return {**self._state, **self._kriging.calibrated()}

    def _estimate(self, targets: Catchments, covariates: Floats) -> Estimate:
        step = max(_CHUNK_PAIRS // len(self.gauges.recorded), 1)
        if len(targets) <= step:
            return self._kriging.estimate(self._links(targets, covariates))
        chunks = np.split(np.arange(len(targets)), range(step, len(targets), step))
        links = (self._links(targets.take(rows), covariates[rows]) for rows in chunks)
        return Estimate.concatenate(list(map(self._kriging.estimate, track(links, "Kriging", len(chunks)))))

    def _estimate_records(self, rows: Ints) -> Estimate:
        noise: Floats | float = 0.0
        if (given := self.gauges.variances) is not None and np.isfinite(given).any():
            noise = np.where(np.isfinite(given[rows]), given[rows], np.nanmean(given))
        return self._kriging.estimate(self._record_links(rows), noise)

    def _shared_parameters(self, names: Sequence[str] | None = None) -> list[Parameter]:
        """The slopes of the covariates, or of `names`, and the persistence."""
        names = names or [covariate.name for covariate in self.gauges.covariates]
        parameters = [
            Parameter(f"slope_{name}", slope, self.gauges.unit, f"change for each unit of {name}")
            for name, slope in zip(names, self._kriging.slopes(), strict=True)
        ]
        if len(self.gauges.years) > 1:
            meaning = "correlation between a catchment's errors in two years"
            parameters.append(Parameter("persistence", self._persistence, "", meaning))
        return parameters


def exponential_parameters(theta: Floats, variance_unit: float, unit: str) -> list[Parameter]:
    """What `fit_exponential` found."""
    sill, length, nugget = np.exp(theta)
    return [
        Parameter("sill", sill * variance_unit, f"({unit})²", "variance that is correlated in space"),
        Parameter("range", length / 1000, "km", "distance at which the correlation is 1/e"),
        Parameter("nugget", nugget * variance_unit, f"({unit})²", "variance that is each gauge's own"),
    ]


def first_state(panel: Panel, theta: Floats) -> dict[str, np.ndarray]:
    """The state before calibration."""
    return {"theta": theta, "scale": panel.spread, "persistence": np.array(1.0)}


def with_error(links: Links, variance: float) -> Links:
    """The links of records that have an error of their own."""
    return links._replace(own=links.own + variance)
