"""TopREML (Müller and Thompson, 2015): a mixed model on the areas between gauges, fitted by REML."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import check_choice
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.linear.between import Between
from spde_hydro.models.linear.fit import KrigingFit, KrigingState, exponential_parameters
from spde_hydro.models.linear.kriging import Links
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.summary import Parameter
from spde_hydro.models.topreml.covariance import Topology
from spde_hydro.models.topreml.signatures import SIGNATURES, conserved, restored


@dataclass(frozen=True, kw_only=True)
class TopREML(Model):
    """TopREML (Müller and Thompson, 2015): a regression, with residuals on the areas between gauges.

    The variance includes the kriging term that the paper's eq. 14 lacks. The area weights depend on the
    receiving gauge, which its eq. 7 leaves out.

    Args:
        connected_only: Makes separate river systems independent, as the paper's text does; its eq. 5
            correlates them.
        with_nugget: Counts the nugget as true variation (eq. 15), not as the gauges' error (eq. 14).
        signature: `runoff`; or `frequency` or `recession`, which are transformed as in the paper's section
            2.5.
    """

    name: ClassVar[str] = "topreml"
    schema = KrigingState
    uses_covariates: ClassVar[bool] = True

    connected_only: bool = False
    with_nugget: bool = True
    signature: str = "runoff"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("signature", self.signature, SIGNATURES)

    def conserved(self, panel: Panel) -> Panel:
        values = conserved(panel.values, self.signature)
        slopes = {"runoff": 1, "frequency": np.exp(-values.clip(-50, 0)), "recession": values**2}[
            self.signature
        ]
        return replace(panel, values=values, variances=np.nan_to_num(panel.variances * slopes**2))

    def topology(self, gauges: Gauges) -> Topology:
        return Topology(Between.of(gauges), gauges.catchments.centroids[gauges.recorded], self.connected_only)

    def learn(self, gauges: Gauges, lean: bool = False) -> KrigingState:
        panel = self.conserved(Panel.of(gauges))
        return self.restore(
            gauges, KrigingState(self.topology(gauges).estimate(panel), panel.spread)
        ).calibrated()

    def restore(self, gauges: Gauges, state: KrigingState) -> "TopREMLFit":
        return TopREMLFit(self, gauges, state)


@dataclass(frozen=True, eq=False)
class TopREMLFit(KrigingFit):
    model: TopREML

    @cached_property
    def _topology(self) -> Topology:
        return self.model.topology(self.gauges)

    @property
    def _nugget(self) -> float:
        return float(np.exp(self.state.theta[2]))

    def _panel(self) -> Panel:
        return self.model.conserved(Panel.of(self.gauges))

    def _covariance(self) -> Floats:
        return self._topology.covariance(self.state.theta)

    def _links(self, targets: Catchments, covariates: Floats) -> Links:
        split, related = self._topology.between.place(targets, self.gauges)
        cross, own = self._topology.links(self.state.theta, split, targets.centroids, related)
        true = self.model.with_nugget * self._nugget
        return Links(cross, own + true, covariates, error=self._nugget - true)

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        found = super()._estimate(targets, covariates, ask)
        return Estimate(
            restored(found.annual, self.model.signature), restored(found.period, self.model.signature)
        )

    @property
    def _adds_up(self) -> bool:
        return super()._adds_up and self.model.signature == "runoff"

    def _parameters(self) -> list[Parameter]:
        unit = self.gauges.unit if self.model.signature == "runoff" else f"transformed {self.gauges.unit}"
        return exponential_parameters(self.state.theta, self._variance_unit, unit) + self._shared_parameters()
