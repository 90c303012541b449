"""The recorded gauges as one dense system: its likelihood, and the model given the data."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.replicated import Replicated, Years
from spde_hydro.models.spde.prior.prior import Prior
from spde_hydro.models.spde.prior.term import STEP, EffectTerm, FieldTerm, moved, slope
from spde_hydro.models.spde.solvers.posterior import Observed, Problem, Records
from spde_hydro.models.spde.space import Pairs


class Conditioned(NamedTuple):
    model: Replicated
    effect_variances: Floats
    observed: Observed


@dataclass(frozen=True, eq=False)
class System:
    """Every gauge of `records` has a value."""

    prior: Prior
    records: Records
    pairs: Pairs
    _last: list[tuple[Values, Years, Observed]] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, problem: Problem) -> "System":
        return cls(
            problem.prior, problem.records.take(problem.recorded), problem.domain.among(problem.gauges)
        )

    def condition(self, point: Values) -> Conditioned:
        """Heavy tails are a reweighting: each gauge's effect gets a variance of its own."""
        prior, (years, observed) = self.prior, self._years(point)
        lasting = prior.covariance(point, self.pairs, True)
        model, variances = prior.effects(point, self.pairs.first).settled(
            lambda own: Replicated(years, lasting + np.diag(own), prior.trend.ridge)
        )
        return Conditioned(model, variances, observed)

    def likelihood(self, point: Values, names: Collection[str]) -> tuple[float, dict[str, float]]:
        """With heavy tails, a lower bound. The derivatives are by the logarithms of `names`."""
        prior, gauges, (model, variances, observed) = self.prior, self.pairs.first, self.condition(point)
        value = (
            model.log_likelihood() + observed.log_jacobian + prior.effects(point, gauges).penalty(variances)
        )
        if not names:
            return value, {}
        by_lasting, found = model.lasting_gradient(), dict[str, float]()

        def of_effects(at: Values) -> float:
            tails = prior.effects(at, gauges)
            return tails.penalty(variances) if tails.df else float(by_lasting.diagonal() @ tails.scales)

        for term in prior.terms:
            own = [p.name for p in term.parameters if p.name in names]
            if own and isinstance(term, FieldTerm):
                slopes = term.slopes(point, self.pairs)
                by = by_lasting if term.lasting else model.gradient.yearly
                found |= {name: float(np.sum(by * slopes[name])) for name in own}
            elif isinstance(term, EffectTerm):
                found |= {name: slope(of_effects, point, name) for name in own}
        for name in set(names) - found.keys():
            after, by_input = self.records.observed(prior, moved(point, name), gauges), model.gradient
            changes: Any = zip((by_input.y, by_input.design, by_input.noise, 1), after, observed, strict=True)
            found[name] = float(sum(np.nansum(by * (new - old)) for by, new, old in changes)) / STEP
        return value, found

    def _years(self, point: Values) -> tuple[Years, Observed]:
        """Most of the work is here. It is kept while only the lasting terms change."""
        lasting = {p.name for term in self.prior.terms if term.lasting for p in term.parameters}
        key = {name: value for name, value in point.items() if name not in lasting}
        for last, years, observed in self._last[:]:
            if last == key:
                return years, observed
        observed = self.records.observed(self.prior, point, self.pairs.first)
        yearly = self.prior.covariance(point, self.pairs, False)
        years = Years(observed.y, observed.design, yearly, observed.noise)
        self._last[:] = [(key, years, observed)]
        return years, observed
