"""The default model: the areal one, with what real river networks call for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.inference.hyper import INTEGRATIONS, Values
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.model import SpdeModel
from spde_hydro.models.spde.prior.covariates import CovariateField, Scaled, Screen
from spde_hydro.models.spde.prior.errors import ConstantNoise, GaugeEffect, ShareNoise
from spde_hydro.models.spde.prior.fields import USUAL_NU, MaternField, Nugget, YearIntercept
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import FieldTerm, Quantity, Term
from spde_hydro.models.spde.prior.trend import Trend
from spde_hydro.models.spde.space import Domain
from spde_hydro.models.summary import FEW_GAUGES
from spde_hydro.text import counted, number

_FEW_COVARIATES = 3
"""More have their slopes shrunk, and only the `_POWERS` most relevant get a power."""
_POWERS = 2
_MANY_GAUGES = 60
_MANY_VALUES_A_PARAMETER = 25
"""With more of both, the hyperparameters' uncertainty no longer shows in the predictions."""


@dataclass(frozen=True, kw_only=True)
class Adaptive(SpdeModel):
    """The default method: runoff as smooth random fields, which each gauge averages over its catchment.

    It estimates their smoothness, each gauge's lasting error and a power transform. Its priors are scaled by
    the spread of the values and the size of the region, so any unit works.

    Args:
        climate: Whether the years share a field, and not only their mean.
        fixed: Parameters to hold, by their names and in their units in `fit.parameters()`.
        integration: Over the parameters' uncertainty: `ccd`, `grid`, or `mode` for none. `auto` is `ccd`
            where gauges or values are few.
        solver: `observation`, `latent` or `tiled`; `auto` chooses by cost. With the first two, one set of
            parameters serves all places.
        max_edge_km: Makes an even mesh, in place of one graded by the catchments' size and density.
        refinement: Divides every edge of the mesh.
        transform: A power transform, which also keeps runoff from being negative.
        nugget: Variation below the size of the mesh.
        gauge_effect: A lasting departure of each gauge from the map.
        heavy_tails: Lets a few gauges be far off, by Student-t tails on that effect.
        reconcile: On a network, keeps the map to the trusted gauges.
        varying: The name of a covariate whose coefficient varies in space.
        nonlinear: Lets covariates act through a Gaussian process too, and set the size of the fields and
            effects.

    Example:
        `Adaptive().fit(gauges).predict(targets)`
    """

    name: ClassVar[str] = "adaptive"
    uses_covariates: ClassVar[bool] = True
    _sharing: ClassVar[bool] = True
    _integrations: ClassVar[tuple[str, ...]] = ("auto", *INTEGRATIONS)

    integration: str = "auto"
    transform: bool = True
    nugget: bool = True
    gauge_effect: bool = True
    heavy_tails: bool = True
    reconcile: bool = True
    varying: str | None = None
    nonlinear: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if dict(self.fixed).get("power", 1) > 1:
            raise InputError(f"power must be at most 1, not {dict(self.fixed)['power']:g}")

    def fit(self, gauges: Gauges) -> SpdeFit:
        """Estimate the parameters from the gauges, and warn of those that are suspect."""
        fit = super().fit(gauges)
        table = (
            fit.gauge_table()
            .drop_duplicates("id")
            .query("suspect")
            .sort_values("effect", key=abs, ascending=False)
        )
        if len(table):
            named = (
                f"{row.id} ({'+' * (row.effect > 0)}{number(row.effect)} {gauges.unit})"
                for row in table.itertuples()
            )
            warn(
                f"the map does not follow {counted(len(table), 'suspect gauge')}, this far from it: "
                f"{listed(named, 30)}. Look for diversions, karst, or a wrong area or rating curve"
            )
        return fit

    def terms(self, gauges: Gauges, domain: Domain, trend: Trend) -> list[Term]:
        spread, areas, terms = trend.scales.spread, gauges.catchments.areas, list[Term]()
        screen = trend.screen if self.nonlinear else Screen()

        def field(name: str, start: float, nu: float | None = None) -> MaternField:
            return replace(MaternField.named(name, domain, spread, start, nu), beside_nugget=self.nugget)

        for name, start in (("climate", 1.0), ("year", 0.3)):
            nugget = Nugget(name, spread, start / 8, float(np.quantile(areas, 0.1)))
            own: list[FieldTerm] = [field(name, start), *[nugget] * self.nugget]
            if len(screen.relevance) and name == "climate":
                main = int(np.argmax(screen.relevance))
                subject = "the long-term pattern's variation"
                factor = Quantity.factor_along("climate_covariate_factor", subject, trend.names[main])
                own = [Scaled(term, factor, partial(screen.along, main)) for term in own]
            if len(screen.relevance):
                own.append(CovariateField(name, spread, start / 4, screen.places))
            terms += own
        if self.varying is not None:
            if self.varying not in trend.names:
                given = listed(trend.names) or "none"
                raise InputError(f"the varying covariate {self.varying!r} is not among those given: {given}")
            times = partial(trend.standardised, trend.names.index(self.varying))
            terms.append(replace(field("coefficient", 0.2, USUAL_NU), times=times))
        terms.append(YearIntercept(spread, 0.2))
        if self.gauge_effect:
            k = screen.erratic
            along: Any = (partial(screen.along, k), trend.names[k]) if k >= 0 else ()
            terms.append(GaugeEffect(spread, areas[gauges.recorded], self.heavy_tails, *along))
        return [*terms, ConstantNoise(spread), ShareNoise()]

    def _integration(self, gauge_count: int, year_count: int, lasting_count: int) -> str:
        if self.integration != "auto":
            return self.integration
        if gauge_count <= _MANY_GAUGES:
            return "ccd"
        if gauge_count * year_count <= _MANY_VALUES_A_PARAMETER * lasting_count:
            return "ccd"
        return "mode"

    @property
    def _is_local(self) -> bool:
        return self.solver in ("auto", "tiled")

    def _reduced(self, gauges: Gauges, prior: RunoffPrior) -> tuple[set[str], Values]:
        scales, held = prior.trend.scales, dict[str, float]()
        if (negative := np.nanmin(gauges.values) < 0) and self.transform:
            warn("some values are negative, so they are not transformed and predictions may be negative too")
        amounts = (gauges.covariate_values[gauges.recorded].min(axis=(0, 1)) >= 0) & (
            scales.covariate_centres > 0
        )
        if many := len(amounts) > _FEW_COVARIATES:
            relevance = prior.trend.screen.relevance
            amounts &= np.isin(np.arange(len(amounts)), np.argsort(-relevance)[:_POWERS])
        powers = zip(prior.powers, [True, *amounts], strict=True)
        dropped = {p.name for p, amount in powers if negative or not (amount and self.transform)}
        dropped |= set() if many else {prior.trend.shrinkage.name}
        if len(gauges.recorded) < FEW_GAUGES:
            warn(f"fewer than {FEW_GAUGES} gauges cannot tell the fields' smoothness: it is not estimated")
            held = {"climate_nu": USUAL_NU, "year_nu": USUAL_NU}
        if len(gauges.years) == 1:
            dropped.add("year_intercept_sd")
        if gauges.known.sum(axis=1).max() == 1:
            if gauges.return_period is None:
                warn("with one value a gauge, climate cannot be told from weather: one field stands for both")
            return dropped | {"year_sd", "year_nugget", "year_covariates_sd", "noise_share"}, held | {
                "noise_sd": scales.spread / 100
            }
        return dropped | (set() if self.climate else {"climate_sd", "climate_nugget"}), held
