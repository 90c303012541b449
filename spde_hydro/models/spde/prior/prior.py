"""The terms, the trend and the transform as one model. Only here are terms added up."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.log_posterior import Values
from spde_hydro.inference.tails import Tails
from spde_hydro.models.spde.prior.term import EffectTerm, FieldTerm, NoiseTerm, Quantity, Term
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.prior.trend import Trend
from spde_hydro.models.spde.space import Spectrum, SupportPairs, Supports

_POWER = Quantity(
    name="power",
    prior=LogNormal(median=0.5, log_sd=1.0),
    start=0.5,
    lower=0.1,
    upper=1.0,
    meaning="Power of the transform: 1 leaves the values as they are, 0.1 is near their logarithm",
)


class Covariances(NamedTuple):
    """Of true runoff: its part that is the same in all years, and the part that is drawn anew in each."""

    lasting: Floats
    yearly: Floats


@dataclass(frozen=True, eq=False)
class RunoffPrior:
    """The model of runoff before the records are seen: a sum of random terms, a trend and a transform.

    Its methods take a `point`: the hyperparameters' values by name. If the point has no `power`, nothing is
    transformed. A term is "lasting" if it is the same in all years, and otherwise "yearly".
    """

    terms: tuple[Term, ...]
    trend: Trend
    sharing: bool
    """Whether a target that is nearly a gauge's catchment shares that gauge's effect and errors."""

    @property
    def powers(self) -> list[Quantity]:
        """The power of the values' transform, and then that of each covariate's."""
        return [_POWER, *self.trend.powers]

    @property
    def parameters(self) -> list[Quantity]:
        """Every parameter, once even if several terms share it."""
        of_terms = {parameter.name: parameter for term in self.terms for parameter in term.parameters}
        return [*of_terms.values(), self.trend.shrinkage, *self.powers]

    @property
    def lasting(self) -> set[str]:
        """The names of the lasting terms' parameters, and of the scale of the slopes' prior."""
        names = {self.trend.shrinkage.name}
        for term in self.terms:
            if term.lasting:
                names.update(parameter.name for parameter in term.parameters)
        return names

    @property
    def centre(self) -> float:
        """The gauges' mean value, which is taken off before the terms are fitted."""
        return self.trend.scales.centre

    @property
    def fields(self) -> list[FieldTerm]:
        return [term for term in self.terms if isinstance(term, FieldTerm)]

    def only(self, names: Collection[str]) -> "RunoffPrior":
        """The same prior, with only the terms whose parameters are all among these."""
        kept = (term for term in self.terms if all(parameter.name in names for parameter in term.parameters))
        return replace(self, terms=tuple(kept))

    def spectra(self, points: Iterable[Values]) -> list[Spectrum]:
        """The distinct (range, ν) pairs that the Matérn fields have at these points."""
        spectra = []
        for point in points:
            for term in self.fields:
                spectra += term.spectra(point)
        return list(dict.fromkeys(spectra))

    def transform(self, point: Values) -> Power:
        return Power(self.centre, point.get("power"))

    def covariance(self, point: Values, pairs: SupportPairs, lasting: bool) -> Floats:
        """The sum of the field terms' covariances: of the lasting terms if `lasting`, and else of the yearly.

        Where each region is paired only with itself, the variance that the mesh does not resolve is added.
        """
        total = np.zeros(pairs.shape)
        for term in self.fields:
            if term.lasting != lasting:
                continue
            total += term.covariance(point, pairs)
            if pairs.second is None:
                total += term.unresolved(point, pairs.first)
        return total

    def covariances(self, point: Values, pairs: SupportPairs) -> Covariances:
        lasting = self.covariance(point, pairs, lasting=True)
        yearly = self.covariance(point, pairs, lasting=False)
        return Covariances(lasting, yearly)

    def effects(self, point: Values, supports: Supports) -> Tails:
        """The prior of the gauge effects in these catchments, with all the effect terms taken as one.

        The terms' squared scales are added up, and the fewest degrees of freedom of any term are used.
        """
        squared_scales: Floats = np.zeros(len(supports))
        dfs = []
        for term in self.terms:
            if isinstance(term, EffectTerm):
                squared_scales = squared_scales + term.variance(point, supports)
                dfs.append(term.df(point))
        return Tails(squared_scales, df=min((df for df in dfs if df is not None), default=None))

    def tails(self, point: Values, gauges: Supports) -> list[Tails]:
        """The two priors that may be Student's t: that of the gauges' effects, and that of the slopes."""
        return [self.effects(point, gauges), self.trend.slopes(point)]

    def noise(self, point: Values, runoff: Floats, known: Floats | float) -> Floats:
        """The variance of the yearly error of records whose values are about `runoff`, after the transform.

        It is the sum of the noise terms and of the `known` error variances, which are given on the values'
        own scale.
        """
        transform = self.transform(point)
        stated: Floats = np.zeros(runoff.shape)
        if np.any(known):
            stated = known * transform.slope(runoff) ** 2
        terms = [term for term in self.terms if isinstance(term, NoiseTerm)]
        return stated + sum(term.variance(point, runoff, transform) for term in terms)
