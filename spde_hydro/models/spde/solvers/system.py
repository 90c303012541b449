"""The recorded gauges as one dense system: its likelihood, and the model given the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.log_posterior import Values
from spde_hydro.inference.replicated import Replicated
from spde_hydro.inference.tails import reweighted
from spde_hydro.inference.years import Years
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import STEP, EffectTerm, FieldTerm, moved, slope
from spde_hydro.models.spde.solvers.posterior import Observed, Problem, Records
from spde_hydro.models.spde.space import SupportPairs

Start = list[Floats] | None
"""The mean squares of the gauges' effects and of the slopes, from which their reweighting may go on."""
_DF_STEP = 0.1


class Conditioned(NamedTuple):
    """The model given the records, at one point of the hyperparameters."""

    model: Replicated
    effect_variances: Floats
    observed: Observed


class Evaluated(NamedTuple):
    """A log-likelihood with its derivatives, and the start for the next one."""

    evaluation: Evaluation
    start: Start


class _Reweighted(NamedTuple):
    conditioned: Conditioned
    slope_variances: Floats
    start: Start


class _YearlyWork(NamedTuple):
    """What does not change with the lasting terms' parameters, and the other parameters that it is for."""

    point: Values
    years: Years
    observed: Observed


class _ParameterDerivatives(NamedTuple):
    """The derivatives by one parameter's logarithm, for the residual r and its covariance V.

    Arrays are (gauges,) if they are the same in all years, and else (gauges, years).
    """

    slope: Floats | float
    """Of the log-likelihood."""
    covariance: Floats | float
    """V' V⁻¹ r."""
    residual: Floats | float = 0.0
    """r'."""
    curvature: float = 0.0
    """Any curvature of the log-likelihood that `covariance` and `residual` do not give."""


@dataclass(frozen=True, eq=False)
class GaugeSystem:
    """The dense Gaussian system of some gauges, each of which has a value. `pairs` pairs them all.

    A `point` is the hyperparameters' values by name. Student-t priors, on the gauges' lasting effects and on
    the covariates' slopes, are fitted as normals whose variances are iterated ("reweighted"), from an earlier
    `start` if there is one. Terms are "lasting" if all years share them, and otherwise "yearly".
    """

    prior: RunoffPrior
    records: Records
    pairs: SupportPairs
    _last: list[_YearlyWork] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, problem: Problem) -> "GaugeSystem":
        return cls(
            problem.prior, problem.records.take(problem.recorded), problem.domain.among(problem.gauges)
        )

    def condition(self, point: Values) -> Conditioned:
        return self._reweighted(point, start=None, rough=False).conditioned

    def likelihood(
        self, point: Values, names: Sequence[str], informed: bool, start: Start = None
    ) -> Evaluated:
        """The log-likelihood, and its derivatives by the logarithms of the parameters `names`.

        With Student-t priors the value is a variational lower bound. An `informed` call is a step of a
        search: it also gives the information matrix, reweights only roughly, and caches the years'
        factorisations.
        """
        conditioned, slope_variances, start = self._reweighted(point, start, rough=informed)
        model, effect_variances, observed = conditioned
        if informed:
            self._last[:] = [_YearlyWork(self._yearly_parameters(point), model.years, observed)]
        effects, slopes = self.prior.tails(point, self.pairs.first)
        penalty = effects.penalty(effect_variances) + slopes.penalty(slope_variances)
        value = model.log_likelihood() + observed.log_jacobian + penalty

        by_name = self._term_derivatives(point, names, conditioned, informed)
        for name in names:
            if name == self.prior.trend.shrinkage.name:
                by_name[name] = self._shrinkage_derivatives(point, conditioned, slope_variances)
            elif name not in by_name:
                by_name[name] = self._observation_derivatives(point, name, conditioned)
        changes = [by_name[name] for name in names]
        information = _information(model, changes) if informed and names else None
        return Evaluated(
            Evaluation(value, np.array([change.slope for change in changes]), information), start
        )

    def gaps(self, point: Values, dfs: Floats, start: Start = None) -> Floats:
        """How far the bound of `likelihood` is below the true value, for each of the effects' `dfs`."""
        model, variances, _ = self._reweighted(point, start, rough=True).conditioned
        tails = self.prior.effects(point, self.pairs.first)
        return tails.gaps(variances, model.site_weights[:, 0], model.site_precisions, dfs)

    def _reweighted(self, point: Values, start: Start, rough: bool) -> _Reweighted:
        """Condition on the records, iterating the variance of each Student-t effect and slope.

        If `rough`, only a few iterations are made.
        """
        prior = self.prior
        _, years, observed = self._yearly_work(point)
        lasting = prior.covariance(point, self.pairs, lasting=True)

        def solve(effect_variances: Floats, slope_variances: Floats) -> tuple[Replicated, list[Floats]]:
            model = Replicated(years, lasting, prior.trend.ridge(slope_variances), effect_variances)
            mean, variance = model.site_effects(effect_variances)
            coefficient_squares = model.beta**2 + (model.root**2).sum(axis=1)
            return model, [mean**2 + variance, coefficient_squares[1 : 1 + len(slope_variances)]]

        model, variances, squares = reweighted(prior.tails(point, self.pairs.first), solve, start, rough)
        effect_variances, slope_variances = variances
        return _Reweighted(Conditioned(model, effect_variances, observed), slope_variances, squares)

    def _term_derivatives(
        self, point: Values, names: Sequence[str], conditioned: Conditioned, informed: bool
    ) -> dict[str, _ParameterDerivatives]:
        """The log-likelihood's derivatives by those `names` that are parameters of field or effect terms.

        A field term's product V' V⁻¹ r is for the information matrix, and is computed only if `informed`.
        """
        model = conditioned.model
        changes: dict[str, _ParameterDerivatives] = {}
        for term in self.prior.terms:
            wanted = [parameter.name for parameter in term.parameters if parameter.name in names]
            if isinstance(term, EffectTerm):
                for name in wanted:
                    changes[name] = self._effect_derivatives(point, name, conditioned)
            elif isinstance(term, FieldTerm) and wanted:
                by_covariance = model.lasting_gradient if term.lasting else model.gradient.yearly
                weights = model.site_weights[:, 0] if term.lasting else model.weights[..., 0]
                for name, d_covariance in term.slopes(point, self.pairs).items():
                    d_covariance = np.broadcast_to(d_covariance, by_covariance.shape)
                    # Several terms may share a parameter, and their derivatives then add up.
                    earlier = changes.get(name, _ParameterDerivatives(slope=0, covariance=0))
                    changes[name] = _ParameterDerivatives(
                        slope=earlier.slope + np.vdot(by_covariance, d_covariance),
                        covariance=earlier.covariance + (d_covariance @ weights if informed else 0),
                    )
        return changes

    def _effect_derivatives(
        self, point: Values, name: str, conditioned: Conditioned
    ) -> _ParameterDerivatives:
        """The log-likelihood's derivatives by one parameter of the gauges' effects, by differences."""
        model, variances, _ = conditioned
        tails = self.prior.effects(point, self.pairs.first)
        after = self.prior.effects(moved(point, name), self.pairs.first)
        d_variances = variances * (after.squared_scales / tails.squared_scales - 1) / STEP
        d_covariance = d_variances * model.site_weights[:, 0]
        if tails.df is None:
            return _ParameterDerivatives(
                slope=float(model.lasting_gradient.diagonal() @ d_variances), covariance=d_covariance
            )

        # The reweighted variances maximise the bound, so to first order only its penalty on them changes.
        penalty = tails.penalty(variances)
        curvature = 0.0
        if after.df != tails.df:
            below = tails._replace(df=tails.df * np.exp(-_DF_STEP)).penalty(variances)
            above = tails._replace(df=tails.df * np.exp(_DF_STEP)).penalty(variances)
            curvature = max((2 * penalty - (below + above)) * (1 / _DF_STEP) ** 2, 0)
        return _ParameterDerivatives(
            slope=(after.penalty(variances) - penalty) / STEP, covariance=d_covariance, curvature=curvature
        )

    def _shrinkage_derivatives(
        self, point: Values, conditioned: Conditioned, slope_variances: Floats
    ) -> _ParameterDerivatives:
        """The derivatives by the scale of the slopes' prior."""
        trend = self.prior.trend
        d_penalty = slope(lambda at: trend.slopes(at).penalty(slope_variances), point, trend.shrinkage.name)
        shrunk = slice(1, 1 + len(slope_variances))
        return _ParameterDerivatives(
            slope=d_penalty,
            covariance=2 * conditioned.observed.design[:, 0, shrunk] @ conditioned.model.beta[shrunk],
        )

    def _observation_derivatives(
        self, point: Values, name: str, conditioned: Conditioned
    ) -> _ParameterDerivatives:
        """The log-likelihood's derivatives by one parameter of the noise or of a transform.

        Such a parameter changes the transformed values, the regression matrix or the noise. Those changes are
        taken by a forward difference, and joined by the chain rule.
        """
        model, _, before = conditioned
        after = self.records.observed(self.prior, moved(point, name), self.pairs.first)
        d_y = np.where(model.years.known, (after.y - before.y) / STEP, 0)
        d_design = (after.design - before.design) / STEP
        d_noise = (after.noise - before.noise) / STEP
        d_jacobian = (after.log_jacobian - before.log_jacobian) / STEP
        gradient = model.gradient
        total = (
            np.vdot(gradient.y, d_y) + np.vdot(gradient.design, d_design) + np.vdot(gradient.noise, d_noise)
        )
        return _ParameterDerivatives(
            slope=total + d_jacobian,
            covariance=d_noise * model.weights[..., 0],
            residual=d_y - d_design @ model.beta,
        )

    def _yearly_parameters(self, point: Values) -> Values:
        """The parameters that the years' departures depend on."""
        lasting = self.prior.lasting
        return {name: value for name, value in point.items() if name not in lasting}

    def _yearly_work(self, point: Values) -> _YearlyWork:
        """Transform the records and factorise the years' covariances, which is most of the work.

        The result of the search's last step is reused if it had the same yearly parameters.
        """
        yearly_point = self._yearly_parameters(point)
        for last in self._last.copy():  # another thread may replace it
            if last.point == yearly_point:
                return last
        observed = self.records.observed(self.prior, point, self.pairs.first)
        covariance = self.prior.covariance(point, self.pairs, lasting=False)
        return _YearlyWork(
            yearly_point, Years(observed.y, observed.design, covariance, observed.noise), observed
        )


def _information(model: Replicated, changes: Sequence[_ParameterDerivatives]) -> Floats:
    """The average of the observed and the expected information, of shape (parameters, parameters).

    For the residual r, its covariance V and their derivatives r' and V', each parameter has the columns b =
    V' V⁻¹ r and a = r' - b. The information is aᵀV⁻¹a - bᵀV⁻¹b / 2.
    """
    columns = []
    for change in changes:
        columns += [np.asarray(change.covariance), np.asarray(change.residual)]
    lasting = [k for k, column in enumerate(columns) if column.ndim == 1]
    yearly = [k for k, column in enumerate(columns) if column.ndim == 2 and column.any()]
    products = np.zeros((len(columns), len(columns)))
    products[np.ix_(lasting + yearly, lasting + yearly)] = model.squares(
        [columns[k] for k in lasting], [columns[k] for k in yearly]
    )
    to_a = np.kron(np.eye(len(changes)), [[-1], [1]])
    to_b = np.kron(np.eye(len(changes)), [[1], [0]])
    information = to_a.T @ products @ to_a - to_b.T @ products @ to_b / 2
    return information + np.diag([change.curvature for change in changes])
