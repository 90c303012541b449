"""The fits of the linear methods."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.errors import listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Fit
from spde_hydro.models.estimate import Ask, Estimate, joined
from spde_hydro.models.linear.kriging import ResidualKriging, TargetLinks
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.prediction import Prediction
from spde_hydro.models.summary import Parameter
from spde_hydro.progress import track

_CHUNK_PAIRS = 400_000


@dataclass(frozen=True)
class KrigingState:
    """What a kriging method estimates: its covariance, each year's scale, and the persistence.

    `theta` has the logarithms of the covariance's parameters. A year's covariance is that one times the
    square of its `scale`. The `persistence` is the correlation between a catchment's errors in two years.
    """

    theta: Floats
    scale: Floats
    persistence: float = 1.0


@dataclass(frozen=True, eq=False)
class LinearFit(Fit):
    """A fit whose predictions are weighted sums of each year's gauges."""

    def predictions(
        self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()
    ) -> list[tuple[Self, Prediction]]:
        """Predict as any fit does, with a warning of the years in which no gauge has a value."""
        empty_years = self.gauges.years[~self.gauges.known.any(axis=0)]
        if len(empty_years) > 0:
            warn(f"no gauge has a value in {listed(empty_years)}: the other years' mean is used")
        return super().predictions(targets, ask, covariates)


@dataclass(frozen=True, eq=False)
class KrigingFit(LinearFit):
    """A fit that kriges each year with one covariance K, times the square of that year's scale.

    Its state has those scales, and the `persistence`: the correlation between a catchment's errors in two
    years.
    """

    @abstractmethod
    def _covariance(self) -> Floats:
        """The covariance K between the recorded gauges."""

    @abstractmethod
    def _links(self, targets: Catchments, covariates: Floats) -> TargetLinks:
        """The targets' variances, and their covariances with the recorded gauges."""

    def _panel(self) -> Panel:
        """The values that are kriged, with their covariates."""
        return Panel.of(self.gauges)

    @cached_property
    def kriging(self) -> ResidualKriging:
        return ResidualKriging(self._panel(), self._covariance(), self.state.scale, self.state.persistence)

    @property
    def _variance_unit(self) -> float:
        """The factor that turns K into a variance in the values' unit squared, averaged over the years."""
        return float(np.mean(self.state.scale**2))

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Krige the targets, in chunks so that their covariances with the gauges fit in memory."""
        chunk_size = max(_CHUNK_PAIRS // len(self.gauges.recorded), 1)
        if len(targets) <= chunk_size:
            return self.kriging.estimate(self._links(targets, covariates), ask.levels)
        chunks = np.split(np.arange(len(targets)), range(chunk_size, len(targets), chunk_size))
        estimates = []
        for rows in track(chunks, "Kriging", len(chunks)):
            links = self._links(targets.take(rows), covariates[rows])
            estimates.append(self.kriging.estimate(links, ask.levels))
        return joined(estimates)

    def _slopes_and_persistence(self, names: Sequence[str] | None = None) -> list[Parameter]:
        """The rows of the parameter table for the covariates' slopes, and for the persistence.

        The slopes are labelled by `names`, or by default by the names of the gauges' covariates. With a
        single year there is no persistence.
        """
        if names is None:
            names = [covariate.name for covariate in self.gauges.covariates]
        parameters = [
            Parameter(f"slope_{name}", slope, self.gauges.unit, f"change for each unit of {name}")
            for name, slope in zip(names, self.kriging.slopes(), strict=True)
        ]
        if len(self.gauges.years) > 1:
            meaning = "correlation between a catchment's errors in two years"
            parameters.append(Parameter("persistence", self.state.persistence, "", meaning))
        return parameters
