"""The terms, the trend and the transform as one model. Only here are terms added up."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.tails import Tails
from spde_hydro.models.spde.prior.term import EffectTerm, FieldTerm, NoiseTerm, Quantity, Term
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.prior.trend import Trend
from spde_hydro.models.spde.space import Spectrum, SupportPairs, Supports

_POWER = Quantity(
    "power", LogNormal(0.5, 1.0), 0.5, 0.1, 1.0,
    "Power of the transform: 1 leaves the values as they are, 0.1 is near their logarithm",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class RunoffPrior:
    """Its methods take a `point`: the parameters by name. Without a power there, nothing is transformed."""

    terms: tuple[Term, ...]
    trend: Trend
    sharing: bool
    """Whether a target that is nearly a gauge's catchment shares that gauge's effect and errors."""

    @property
    def powers(self) -> list[Quantity]:
        return [_POWER, *self.trend.powers]

    @property
    def parameters(self) -> list[Quantity]:
        own = {p.name: p for term in self.terms for p in term.parameters}
        return [*own.values(), self.trend.shrinkage, *self.powers]

    @property
    def lasting(self) -> set[str]:
        """The parameters that leave the years' departures alone."""
        return {p.name for term in self.terms if term.lasting for p in term.parameters} | {
            self.trend.shrinkage.name
        }

    @property
    def centre(self) -> float:
        return self.trend.scales.centre

    def only(self, names: Collection[str]) -> "RunoffPrior":
        """With the terms whose parameters are all among these."""
        kept = (term for term in self.terms if all(p.name in names for p in term.parameters))
        return replace(self, terms=tuple(kept))

    @property
    def fields(self) -> list[FieldTerm]:
        return [term for term in self.terms if isinstance(term, FieldTerm)]

    def spectra(self, points: Iterable[Values]) -> list[Spectrum]:
        return list({own: None for point in points for term in self.fields for own in term.spectra(point)})

    def transform(self, point: Values) -> Power:
        return Power(self.centre, point.get("power"))

    def covariance(self, point: Values, pairs: SupportPairs, lasting: bool) -> Floats:
        """Of the lasting or the yearly part of true runoff. With itself, a target has all its variance."""
        total = np.zeros(pairs.shape)
        for term in self.fields:
            if term.lasting == lasting:
                total += term.covariance(point, pairs)
                total += 0 if pairs.second else term.unresolved(point, pairs.first)
        return total

    def covariances(self, point: Values, pairs: SupportPairs) -> tuple[Floats, Floats]:
        return self.covariance(point, pairs, True), self.covariance(point, pairs, False)

    def effects(self, point: Values, supports: Supports) -> Tails:
        """The effect terms as one, with the heaviest tails that any has."""
        terms = [term for term in self.terms if isinstance(term, EffectTerm)]
        scales = sum((term.variance(point, supports) for term in terms), np.zeros(len(supports)))
        return Tails(scales, min((df for term in terms if (df := term.df(point))), default=None))

    def tails(self, point: Values, gauges: Supports) -> list[Tails]:
        """All that may be reweighted: the gauges' effects, and the slopes."""
        return [self.effects(point, gauges), self.trend.slopes(point)]

    def noise(self, point: Values, runoff: Floats, known: Floats | float) -> Floats:
        """The variance, after the transform, of records of about `runoff` with `known` error variances."""
        transform = self.transform(point)
        total = known * transform.slope(runoff) ** 2 if np.any(known) else np.zeros(runoff.shape)
        return total + sum(
            t.variance(point, runoff, transform) for t in self.terms if isinstance(t, NoiseTerm)
        )
