"""TopREML (Müller and Thompson, 2015): a mixed model on the areas between gauges, fitted by REML."""

from dataclasses import dataclass
from typing import ClassVar

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import check_choice
from spde_hydro.lazy import cached_property
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.linear.between import AreasBetween
from spde_hydro.models.linear.exponential import ExponentialCovariance
from spde_hydro.models.linear.fit import KrigingFit, KrigingState
from spde_hydro.models.linear.kriging import TargetLinks
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.summary import Parameter
from spde_hydro.models.topreml.covariance import Topology
from spde_hydro.models.topreml.signatures import SIGNATURES, transformed, transformed_back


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

    def topology(self, gauges: Gauges) -> Topology:
        """Locate the areas between the recorded gauges."""
        centroids = gauges.catchments.centroids[gauges.recorded]
        return Topology(AreasBetween.of(gauges), centroids, self.connected_only)

    def learn(self, gauges: Gauges, predictions_only: bool = False) -> KrigingState:
        """Estimate the covariance parameters θ of the transformed signature by REML, and then calibrate.

        A provisional fit at θ uses each year's residual sd as that year's scale. Its leave-one-out errors
        give the final scales, and the persistence, which is the correlation between a gauge's errors in two
        years.
        """
        panel = transformed(Panel.of(gauges), self.signature)
        theta = self.topology(gauges).fit_theta(panel)
        uncalibrated = self.restore(gauges, KrigingState(theta, panel.spread))
        scale, persistence = uncalibrated.kriging.calibration()
        return KrigingState(theta, scale, persistence)

    def restore(self, gauges: Gauges, state: KrigingState) -> "TopREMLFit":
        return TopREMLFit(self, gauges, state)


@dataclass(frozen=True, eq=False)
class TopREMLFit(KrigingFit):
    """The fit of `TopREML`, which kriges the transformed signature."""

    model: TopREML

    @cached_property
    def _topology(self) -> Topology:
        return self.model.topology(self.gauges)

    @property
    def _exponential(self) -> ExponentialCovariance:
        return ExponentialCovariance.of(self.state.theta)

    def _panel(self) -> Panel:
        return transformed(Panel.of(self.gauges), self.model.signature)

    def _covariance(self) -> Floats:
        return self._topology.covariance(self.state.theta)

    def _links(self, targets: Catchments, covariates: Floats) -> TargetLinks:
        """Compute the targets' variances, and their covariances with the recorded gauges.

        With `with_nugget`, the nugget is part of each target's true variance. Otherwise it is a gauge's
        error.
        """
        placement = self._topology.between.place(targets, self.gauges)
        cross, variances = self._topology.target_covariances(self.state.theta, placement, targets.centroids)
        nugget = self._exponential.nugget
        if self.model.with_nugget:
            return TargetLinks(cross, variances + nugget, covariates)
        return TargetLinks(cross, variances, covariates, gauge_error=nugget)

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Krige the transformed signature, and transform the estimates back."""
        kriged = super()._estimate(targets, covariates, ask)
        signature = self.model.signature
        return Estimate(
            transformed_back(kriged.annual, signature), transformed_back(kriged.period, signature)
        )

    @property
    def _adds_up(self) -> bool:
        return super()._adds_up and self.model.signature == "runoff"

    def _parameters(self) -> list[Parameter]:
        unit = self.gauges.unit if self.model.signature == "runoff" else f"transformed {self.gauges.unit}"
        return self._exponential.parameters(self._variance_unit, unit) + self._slopes_and_persistence()
