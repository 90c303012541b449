"""The default model: the areal one, with what real river networks call for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from spde_hydro.arrays import Bools
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.inference.exploration import INTEGRATIONS
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.model import Reduction, SpdeModel
from spde_hydro.models.spde.prior.covariates import CovariateField, Scaled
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
        integration: How to integrate over the parameters' uncertainty: `ccd`, `grid`, or `mode` for none.
            `auto` is `ccd` where gauges or values are few.
        solver: `observation`, `latent` or `tiled`; `auto` chooses by cost. With the first two, one set of
            parameters serves all places.
        max_edge_km: Makes an even mesh, in place of one graded by the catchments' size and density.
        refinement: The number by which the length of every edge of the mesh is divided.
        transform: Whether to fit a power transform, which also keeps runoff from being negative.
        nugget: Whether to model the variation below the size of the mesh.
        gauge_effect: Whether each gauge has a lasting departure from the map.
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
        suspects = fit.gauge_table().drop_duplicates("id").query("suspect")
        suspects = suspects.sort_values("effect", key=abs, ascending=False)
        named = []
        for gauge in suspects.itertuples():
            sign = "+" if gauge.effect > 0 else ""
            named.append(f"{gauge.id} ({sign}{number(gauge.effect)} {gauges.unit})")
        if named:
            warn(
                f"the map does not follow {counted(len(named), 'suspect gauge')}, this far from it: "
                f"{listed(named, 30)}. Look for diversions, karst, or a wrong area or rating curve"
            )
        return fit

    def terms(self, gauges: Gauges, domain: Domain, trend: Trend) -> list[Term]:
        """The climate's and the years' fields, the years' intercept, the gauges' effects and their noise."""
        spread = trend.scales.spread
        terms: list[Term] = []
        terms += self._spatial_terms("climate", gauges, domain, trend, start=1.0)
        terms += self._spatial_terms("year", gauges, domain, trend, start=0.3)
        if self.varying is not None:
            terms.append(self._varying_slope(self.varying, domain, trend))
        terms.append(YearIntercept(spread, start=0.2))
        if self.gauge_effect:
            terms.append(self._gauge_effect(gauges, trend))
        return [*terms, ConstantNoise(spread), ShareNoise()]

    def _spatial_terms(
        self, name: str, gauges: Gauges, domain: Domain, trend: Trend, start: float
    ) -> list[FieldTerm]:
        """The terms of the `climate` or of a `year`: a field, a nugget, and a function of the covariates.

        The search for the field's sd starts at `start` times the values' spread. The covariates act here only
        if a preliminary regression (`trend.screen`) has ranked them. The most relevant then also scales the
        climate's field and nugget.
        """
        spread = trend.scales.spread
        field = MaternField.named(name, domain, spread, start, nu=None)
        terms: list[FieldTerm] = [replace(field, beside_nugget=self.nugget)]
        if self.nugget:
            # A small catchment is one at the 10th percentile of the gauges' areas.
            small_area = float(np.quantile(gauges.catchments.areas, 0.1))
            terms.append(Nugget(name, spread, start=start / 8, small_area=small_area))
        screen = trend.screen
        if not self.nonlinear or not len(screen.relevance):
            return terms
        if name == "climate":
            main = int(np.argmax(screen.relevance))
            subject = "the long-term pattern's variation"
            factor = Quantity.factor_along("climate_covariate_factor", subject, trend.names[main])
            terms = [Scaled(term, factor, partial(screen.along, main)) for term in terms]
        return [*terms, CovariateField(name, spread, start / 4, screen.places)]

    def _varying_slope(self, covariate: str, domain: Domain, trend: Trend) -> MaternField:
        """A coefficient that varies in space: a Matérn field times the standardised covariate."""
        if covariate not in trend.names:
            given = listed(trend.names) or "none"
            raise InputError(f"the varying covariate {covariate!r} is not among those given: {given}")
        field = MaternField.named("coefficient", domain, trend.scales.spread, start=0.2, nu=USUAL_NU)
        times = partial(trend.standardised, trend.names.index(covariate))
        return replace(field, beside_nugget=self.nugget, times=times)

    def _gauge_effect(self, gauges: Gauges, trend: Trend) -> GaugeEffect:
        """The term for the gauges' lasting departures from the map.

        Their scale depends on a covariate, if the residuals of a preliminary regression (`trend.screen`) grow
        or shrink with one.
        """
        areas = gauges.catchments.areas[gauges.recorded]
        covariate = trend.screen.erratic  # an index, or -1 for none
        if not self.nonlinear or covariate < 0:
            return GaugeEffect(trend.scales.spread, areas, self.heavy_tails)
        along = partial(trend.screen.along, covariate)
        return GaugeEffect(trend.scales.spread, areas, self.heavy_tails, along, name=trend.names[covariate])

    def _integration(self, gauge_count: int, year_count: int, lasting_count: int) -> str:
        """Resolve the setting `auto`: `ccd` where gauges or values are few, and otherwise `mode`.

        `lasting_count` is the number of estimated parameters in the terms that all years share.
        """
        if self.integration != "auto":
            return self.integration
        if gauge_count <= _MANY_GAUGES:
            return "ccd"
        if gauge_count * year_count <= _MANY_VALUES_A_PARAMETER * lasting_count:
            return "ccd"
        return "mode"

    @property
    def _varies_locally(self) -> bool:
        return self.solver in ("auto", "tiled")

    @property
    def _reconciles(self) -> bool:
        return self.reconcile

    def _reduction(self, gauges: Gauges, prior: RunoffPrior) -> Reduction:
        """Choose the parameters to drop with their terms, and those to hold at a fixed value.

        They are those that the settings turn off, or that these gauges have too few data to estimate.
        """
        dropped = self._unused_powers(gauges, prior)
        held = {}
        if len(gauges.covariates) <= _FEW_COVARIATES:
            dropped.add(prior.trend.shrinkage.name)
        if len(gauges.recorded) < FEW_GAUGES:
            warn(f"fewer than {FEW_GAUGES} gauges cannot tell the fields' smoothness: it is not estimated")
            held = {"climate_nu": USUAL_NU, "year_nu": USUAL_NU}
        if len(gauges.years) == 1:
            dropped.add("year_intercept_sd")
        if gauges.known.sum(axis=1).max() == 1:
            if gauges.return_period is None:
                warn("with one value a gauge, climate cannot be told from weather: one field stands for both")
            dropped |= {"year_sd", "year_nugget", "year_covariates_sd", "noise_share"}
            held["noise_sd"] = prior.trend.scales.spread / 100
        elif not self.climate:
            dropped |= {"climate_sd", "climate_nugget"}
        return Reduction(dropped, held)

    def _unused_powers(self, gauges: Gauges, prior: RunoffPrior) -> set[str]:
        """The names of the Box-Cox powers to drop, since their values or covariates are not transformed."""
        all_powers = {power.name for power in prior.powers}
        if not self.transform:
            return all_powers
        if np.nanmin(gauges.values) < 0:
            warn("some values are negative, so they are not transformed and predictions may be negative too")
            return all_powers
        is_transformed = _transformed_covariates(gauges, prior.trend)
        return {power.name for k, power in enumerate(prior.trend.powers) if not is_transformed[k]}


def _transformed_covariates(gauges: Gauges, trend: Trend) -> Bools:
    """Which covariates get a power transform.

    A covariate must be an amount: never negative, and with a positive mean. With more than `_FEW_COVARIATES`,
    it must also be among the `_POWERS` most relevant.
    """
    least = gauges.covariate_values[gauges.recorded].min(axis=(0, 1))
    is_amount = (least >= 0) & (trend.scales.covariate_centres > 0)
    if len(is_amount) <= _FEW_COVARIATES:
        return is_amount
    most_relevant = np.argsort(-trend.screen.relevance)[:_POWERS]
    return is_amount & np.isin(np.arange(len(is_amount)), most_relevant)
