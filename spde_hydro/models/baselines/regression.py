"""Least squares, with no correlation in space."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Model, State
from spde_hydro.models.baselines.centroids import CentroidFit, trend_panel
from spde_hydro.models.linear.fit import first_state


@dataclass(frozen=True, kw_only=True)
class RegionalMean(Model):
    """Each year's mean over the gauges, everywhere."""

    name: ClassVar[str] = "mean"

    def _learn(self, gauges: Gauges) -> State:
        state = first_state(trend_panel(gauges, self.uses_covariates), np.zeros(0))
        return self._restore(gauges, state)._calibrated()

    def _restore(self, gauges: Gauges, state: State) -> CentroidFit:
        return CentroidFit(self, gauges, state)


@dataclass(frozen=True, kw_only=True)
class Regression(RegionalMean):
    """Each year's regression on the covariates, or without any on the centroids' coordinates."""

    name: ClassVar[str] = "regression"
    uses_covariates: ClassVar[bool] = True
