"""The fits of the linear methods."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.errors import listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Fit
from spde_hydro.models.estimate import Ask, Estimate, joined
from spde_hydro.models.linear.kriging import Links, ResidualKriging
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.prediction import Prediction
from spde_hydro.models.summary import Parameter
from spde_hydro.progress import track

_CHUNK_PAIRS = 400_000


@dataclass(frozen=True)
class KrigingState:
    """The logarithms of the covariance's parameters, and `ResidualKriging`'s scale and persistence."""

    theta: Floats
    scale: Floats
    persistence: float = 1.0


@dataclass(frozen=True, eq=False)
class LinearFit(Fit):
    """A weighted sum of the gauges. It says where a year has none."""

    def predictions(
        self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()
    ) -> list[tuple[Self, Prediction]]:
        empty = self.gauges.years[self.gauges.known.sum(axis=0) == 0]
        if len(empty):
            warn(f"no gauge has a value in {listed(empty)}: the other years' mean is used")
        return super().predictions(targets, ask, covariates)


@dataclass(frozen=True, eq=False)
class KrigingFit(LinearFit):
    """A method that is a covariance. Its state holds `scale` and `persistence`, as in `ResidualKriging`."""

    @abstractmethod
    def _covariance(self) -> Floats:
        """K between the gauges `gauges.recorded`."""

    @abstractmethod
    def _links(self, targets: Catchments, covariates: Floats) -> Links: ...

    def _panel(self) -> Panel:
        return Panel.of(self.gauges)

    @cached_property
    def kriging(self) -> ResidualKriging:
        return ResidualKriging(self._panel(), self._covariance(), self.state.scale, self.state.persistence)

    @property
    def _variance_unit(self) -> float:
        """What 1 in K stands for, in the average year."""
        return float(np.mean(self.state.scale**2))

    def calibrated(self, **options: bool) -> Any:
        """The state, with its `scale` and `persistence` estimated."""
        return replace(self.state, **self.kriging.calibrated(**options))

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        step = max(_CHUNK_PAIRS // len(self.gauges.recorded), 1)
        if len(targets) <= step:
            return self.kriging.estimate(self._links(targets, covariates), ask.levels)
        chunks = np.split(np.arange(len(targets)), range(step, len(targets), step))
        links = (self._links(targets.take(rows), covariates[rows]) for rows in chunks)
        return joined(
            [self.kriging.estimate(own, ask.levels) for own in track(links, "Kriging", len(chunks))]
        )

    def _shared_parameters(self, names: Sequence[str] | None = None) -> list[Parameter]:
        """The slopes of the covariates, or of `names`, and the persistence."""
        names = names or [covariate.name for covariate in self.gauges.covariates]
        parameters = [
            Parameter(f"slope_{name}", slope, self.gauges.unit, f"change for each unit of {name}")
            for name, slope in zip(names, self.kriging.slopes(), strict=True)
        ]
        if len(self.gauges.years) > 1:
            meaning = "correlation between a catchment's errors in two years"
            parameters.append(Parameter("persistence", self.state.persistence, "", meaning))
        return parameters


def exponential_parameters(theta: Floats, variance_unit: float, unit: str) -> list[Parameter]:
    """What `fit_exponential` found."""
    sill, length, nugget = np.exp(theta)
    return [
        Parameter("sill", sill * variance_unit, f"({unit})²", "variance that is correlated in space"),
        Parameter("range", length / 1000, "km", "distance at which the correlation is 1/e"),
        Parameter("nugget", nugget * variance_unit, f"({unit})²", "variance that is each gauge's own"),
    ]
