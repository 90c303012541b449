"""The recorded gauges as one dense system: its likelihood, and the model given the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import Evaluation, Values
from spde_hydro.inference.replicated import Replicated
from spde_hydro.inference.tails import settled
from spde_hydro.inference.years import Years
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import STEP, EffectTerm, FieldTerm, moved, slope
from spde_hydro.models.spde.solvers.posterior import Observed, Problem, Records
from spde_hydro.models.spde.space import SupportPairs

Start = list[Floats] | None


class Conditioned(NamedTuple):
    model: Replicated
    effect_variances: Floats
    observed: Observed


class _Change(NamedTuple):
    """By one parameter's logarithm: the likelihood's slope, V' V⁻¹ r, r', and any curvature beside theirs."""

    slope: Any
    covariance: Floats | float
    residual: Floats | float = 0.0
    curvature: float = 0.0


@dataclass(frozen=True, eq=False)
class GaugeSystem:
    """Every gauge of `records` has a value."""

    prior: RunoffPrior
    records: Records
    pairs: SupportPairs
    _last: list[tuple[Values, Years, Observed]] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, problem: Problem) -> "GaugeSystem":
        return cls(
            problem.prior, problem.records.take(problem.recorded), problem.domain.among(problem.gauges)
        )

    def condition(self, point: Values) -> Conditioned:
        return self._settle(point, None, False)[0]

    def _settle(
        self, point: Values, start: Start, rough: bool
    ) -> tuple[Conditioned, list[Floats], list[Floats]]:
        """Heavy tails are a reweighting: each gauge's effect, and each slope, gets a variance of its own."""
        prior, (years, observed) = self.prior, self._years(point)
        lasting = prior.covariance(point, self.pairs, True)

        def solve(effects: Floats, slopes: Floats) -> tuple[Replicated, list[Floats]]:
            model = Replicated(years, lasting, prior.trend.ridge(slopes), effects)
            mean, variance = model.site_effects(effects)
            squares = model.beta**2 + (model.root**2).sum(axis=1)
            return model, [mean**2 + variance, squares[1 : 1 + len(slopes)]]

        model, variances, squares = settled(prior.tails(point, self.pairs.first), solve, start, rough)
        return Conditioned(model, variances[0], observed), variances, squares

    def likelihood(
        self, point: Values, names: Sequence[str], informed: bool, start: Start = None
    ) -> tuple[Evaluation, Start]:
        """With heavy tails, a lower bound. Also the effects' mean squares, for the next `start`.

        The information is the average of the observed and the expected one. With residual r, covariance V,
        b = V' V⁻¹ r and a = r' - b for each parameter's derivatives, it is aᵀV⁻¹a - bᵀV⁻¹b / 2.
        """
        conditioned, variances, start = self._settle(point, start, informed)
        model, _, observed = conditioned
        if informed:
            self._last[:] = [(self._yearly(point), model.years, observed)]
        penalty = sum(
            own.penalty(variances[k]) for k, own in enumerate(self.prior.tails(point, self.pairs.first))
        )
        value = model.log_likelihood() + observed.log_jacobian + penalty
        changes = self._changes(point, names, conditioned, informed)
        if (name := self.prior.trend.shrinkage.name) in names:
            by_sd = slope(lambda at: self.prior.trend.slopes(at).penalty(variances[1]), point, name)
            shrunk = slice(1, 1 + len(variances[1]))
            changes[name] = _Change(by_sd, 2 * observed.design[:, 0, shrunk] @ model.beta[shrunk])
        slopes, information = np.array([changes[name].slope for name in names]), None
        if informed and names:
            columns = [np.asarray(own) for name in names for own in changes[name][1:3]]
            lasting = [k for k, own in enumerate(columns) if own.ndim == 1]
            yearly = [k for k, own in enumerate(columns) if own.ndim == 2 and own.any()]
            squares = np.zeros((len(columns), len(columns)))
            squares[np.ix_(lasting + yearly, lasting + yearly)] = model.squares(
                [columns[k] for k in lasting], [columns[k] for k in yearly]
            )
            a, b = (np.kron(np.eye(len(names)), own) for own in ([[-1], [1]], [[1], [0]]))
            information = a.T @ squares @ a - b.T @ squares @ b / 2
            information += np.diag([changes[name].curvature for name in names])
        return Evaluation(value, slopes, information), start

    def gaps(self, point: Values, dfs: Floats, start: Start = None) -> Floats:
        """What `likelihood` lacks of the true one, if the gauges' effects have each of these `dfs`."""
        model, variances, _ = self._settle(point, start, True)[0]
        tails = self.prior.effects(point, self.pairs.first)
        return tails.gaps(variances, model.site_weights[:, 0], model.site_precisions, dfs)

    def _changes(
        self, point: Values, names: Sequence[str], conditioned: Conditioned, informed: bool
    ) -> dict[str, _Change]:
        prior, gauges, (model, _, observed) = self.prior, self.pairs.first, conditioned
        found: dict[str, _Change] = {}
        for term in prior.terms:
            own = [p.name for p in term.parameters if p.name in names]
            if own and isinstance(term, FieldTerm):
                by = model.lasting_gradient if term.lasting else model.gradient.yearly
                weights = model.site_weights[:, 0] if term.lasting else model.weights[..., 0]
                for name, change in term.slopes(point, self.pairs).items():
                    change = np.broadcast_to(change, by.shape)
                    other = found.get(name, _Change(0, 0))  # terms may share a parameter
                    found[name] = _Change(
                        other.slope + np.vdot(by, change),
                        other.covariance + (change @ weights if informed else 0),
                    )
            elif isinstance(term, EffectTerm):
                found |= {name: self._effect_change(point, name, conditioned) for name in own}
        for name in (name for name in names if name not in found and name not in prior.lasting):
            after, by_input = self.records.observed(prior, moved(point, name), gauges), model.gradient
            y, design, noise, jacobian = (
                (np.asarray(new) - old) / STEP for new, old in zip(after, observed, strict=True)
            )
            y = np.where(model.years.known, y, 0)
            total = np.vdot(by_input.y, y) + np.vdot(by_input.design, design) + np.vdot(by_input.noise, noise)
            found[name] = _Change(total + jacobian, noise * model.weights[..., 0], y - design @ model.beta)
        return found

    def _effect_change(self, point: Values, name: str, conditioned: Conditioned) -> _Change:
        (model, variances, _), gauges = conditioned, self.pairs.first
        tails, after = self.prior.effects(point, gauges), self.prior.effects(moved(point, name), gauges)
        change = variances * (after.scales / tails.scales - 1) / STEP
        total, curvature = float(model.lasting_gradient.diagonal() @ change), 0.0
        if tails.df:
            total = (after.penalty(variances) - tails.penalty(variances)) / STEP
        if tails.df and after.df != tails.df:
            ends = (tails._replace(df=tails.df * np.exp(step)).penalty(variances) for step in (-0.1, 0.1))
            curvature = max(100 * (2 * tails.penalty(variances) - sum(ends)), 0)
        return _Change(total, change * model.site_weights[:, 0], 0, curvature)

    def _yearly(self, point: Values) -> Values:
        lasting = self.prior.lasting
        return {name: value for name, value in point.items() if name not in lasting}

    def _years(self, point: Values) -> tuple[Years, Observed]:
        """Most of the work is here. The search's last is kept while only the lasting terms change."""
        for last, years, observed in self._last[:]:
            if last == self._yearly(point):
                return years, observed
        observed = self.records.observed(self.prior, point, self.pairs.first)
        yearly = self.prior.covariance(point, self.pairs, False)
        return Years(observed.y, observed.design, yearly, observed.noise), observed
