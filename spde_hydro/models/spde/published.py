"""The models of Roksvåg, Steinsland and Engeland (2019), with their priors."""

from dataclasses import dataclass, replace
from typing import ClassVar

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.fields.priors import PCRange, PCSigma
from spde_hydro.models.spde.model import Reduction, SpdeModel
from spde_hydro.models.spde.prior.errors import PublishedNoise
from spde_hydro.models.spde.prior.fields import MaternField, YearIntercept
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import Quantity, Term
from spde_hydro.models.spde.prior.trend import Trend
from spde_hydro.models.spde.space import Domain


@dataclass(frozen=True, kw_only=True)
class _Published(SpdeModel):
    """Matérn fields with ν = 1, and no transform, nugget or gauge effect."""

    def terms(self, gauges: Gauges, domain: Domain, trend: Trend) -> list[Term]:
        """The fields, the years' intercept and the noise, with the paper's priors."""
        spread = trend.scales.spread
        millimetre = trend.scales.millimetre

        def with_published_prior(sd: Quantity, bound_mm: float, probability: float) -> Quantity:
            prior = PCSigma(bound_mm * millimetre, probability)
            return replace(sd, prior=prior, lower=1e-4 * spread, upper=100 * spread)

        starts = {"climate": 1.0, "year": 0.3} if self.climate else {"year": 1.0}
        terms: list[Term] = []
        for name, start in starts.items():
            field = MaternField.named(name, domain, spread, start, nu=1.0)
            sd, range_, nu = field.parameters
            sd = with_published_prior(sd, bound_mm=2000, probability=0.1)
            range_ = replace(
                range_, prior=PCRange(bound=20_000, probability=0.1), start=domain.grading.diameter / 5
            )
            terms.append(replace(field, parameters=(sd, range_, nu)))
        intercept = YearIntercept(spread, start=0.3)
        intercept.parameters = [
            with_published_prior(intercept.parameters[0], bound_mm=10_000, probability=0.2)
        ]
        return [*terms, intercept, PublishedNoise(millimetre)]

    def _reduction(self, gauges: Gauges, prior: RunoffPrior) -> Reduction:
        """Drop the transforms and the slopes' shrinkage, and with a single year what needs several years."""
        dropped = {power.name for power in prior.powers}
        dropped.add(prior.trend.shrinkage.name)
        if len(gauges.years) == 1:  # one year cannot tell the climate from the year's departure
            dropped.add("year_intercept_sd")
            if self.climate:
                dropped.add("year_sd")
        return Reduction(dropped, held={})


@dataclass(frozen=True, kw_only=True)
class Areal(_Published):
    """The published model in which a gauge observes the mean over its catchment (Roksvåg et al., 2019).

    It is for comparison, and takes values in mm/yr.

    Args:
        climate: Whether the years share a field, and not only their mean.
        fixed: Parameters to hold, by their names and in their units in `fit.parameters()`.
        integration: How to integrate over the parameters' uncertainty: `ccd`, `grid`, or `mode` for none.
        solver: `observation`, `latent` or `tiled`; `auto` chooses by cost.
        max_edge_km: Makes an even mesh, in place of one graded by the catchments' size and density.
        refinement: The number by which the length of every edge of the mesh is divided.
    """

    name: ClassVar[str] = "areal"


@dataclass(frozen=True, kw_only=True)
class Centroid(_Published):
    """The published model in which a gauge observes its catchment's centroid (Roksvåg et al., 2019).

    It is for comparison, and takes values in mm/yr.

    Args:
        climate: Whether the years share a field, and not only their mean.
        fixed: Parameters to hold, by their names and in their units in `fit.parameters()`.
        integration: How to integrate over the parameters' uncertainty: `ccd`, `grid`, or `mode` for none.
        solver: `observation`, `latent` or `tiled`; `auto` chooses by cost.
        max_edge_km: Makes an even mesh, in place of one graded by the catchments' size and density.
        refinement: The number by which the length of every edge of the mesh is divided.
    """

    name: ClassVar[str] = "centroid"
    _areal: ClassVar[bool] = False
