"""The two explanations of an odd gauge, each searched by itself and then weighed by its evidence.

A gauge that differs from its neighbours is either wrong, which is the gauge's effect, or on an odd river,
which is the nugget. The second explanation is the same model with a `gauge_sd` of zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.inference.log_posterior import Values
from spde_hydro.inference.mode import HyperMode, find_mode
from spde_hydro.lazy import cached_property
from spde_hydro.models.spde.prior.covariates import Scaled
from spde_hydro.models.spde.prior.errors import GaugeEffect
from spde_hydro.models.spde.prior.fields import Nugget
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import Quantity
from spde_hydro.models.spde.solvers.posterior import Design, HyperLikelihood

_NEGLIGIBLE = 0.02
"""An explanation with less weight is dropped."""
_TEMPER = 3.0
"""Divides the log evidences. They are approximate and neither explanation is wholly true, so plain Bayes
factors are too sure of one."""
_ODDS_WITH_COVARIATES = 1000.0
"""For the effects, beforehand. Covariates explain much of how rivers really differ, and beside them odd
rivers predict hidden gauges worse than their evidence says. Without covariates the odds are even."""
_HOPELESS = 15.0
"""A search whose log density stays this far below the other explanation's is not finished."""
_EFFECT_PARAMETERS = ("gauge_sd", "gauge_area_factor", "gauge_df", "gauge_covariate_factor")


@dataclass(frozen=True, eq=False)
class Explanation:
    """The mode of the `free` parameters, where the others are `held`."""

    likelihood: HyperLikelihood
    free: Sequence[Quantity]
    held: Values
    mode: HyperMode

    @classmethod
    def search(
        cls,
        likelihood: HyperLikelihood,
        free: Sequence[Quantity],
        held: Values,
        rivals: Callable[[Values], Sequence[Values]] = lambda mode: (),
        floor: float = -np.inf,
    ) -> "Explanation":
        """Search for the mode from the `free` parameters' starts. `rivals` and `floor` go to `find_mode`."""
        mode = find_mode(
            lambda values, names, informed: likelihood(values | held, names, informed),
            free,
            derivatives=likelihood.derivatives,
            rivals=rivals,
            floor=floor,
        )
        return cls(likelihood, free, held, mode)

    @property
    def values(self) -> Values:
        return self.mode.values | self.held

    @cached_property
    def gap(self) -> float:
        """What the log density lacks, where heavy tails make the likelihood a bound.

        The bound is tighter with lighter tails, and so it favours them. The gap is therefore taken at the
        degrees of freedom that the true likelihood and their prior would choose.
        """
        values = self.values
        if not values.get("gauge_sd") or "gauge_df" not in values:
            return 0.0
        dfs = np.array([values["gauge_df"]])
        log_priors = np.zeros(1)
        for parameter in self.free:
            if parameter.name == "gauge_df":
                dfs = np.append(dfs, np.geomspace(parameter.lower, parameter.upper, 12))
                log_priors = np.array([_log_prior(parameter, df) for df in dfs])
        return float(np.max(self.likelihood.gaps(values, dfs) + log_priors - log_priors[0]))

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, with the `gap` added back."""
        return self.mode.evidence + self.gap

    def holding(self, held: Values) -> "Explanation":
        """Search again from this mode, with more parameters held."""
        free = _starting_at(self.values, [parameter for parameter in self.free if parameter.name not in held])
        return Explanation.search(self.likelihood, free, self.held | held)


class Mixture(NamedTuple):
    """The points of all explanations in one design, which starts with the favoured one's mode."""

    hyper: HyperPosterior
    held: Values
    effect_log_odds: float
    """For the gauges' effects against odd rivers; NaN if they were not weighed."""

    @property
    def design(self) -> Design:
        points = [self.hyper.values(k) | self.held for k in range(len(self.hyper.weights))]
        return Design(points, self.hyper.weights)


class Explained(NamedTuple):
    """A mixture, and the mode of the model with effects and perhaps that of the one without."""

    mixture: Mixture
    modes: list[Values]


def _log_prior(parameter: Quantity, value: float) -> float:
    """The log prior density of the parameter's logarithm, at this value."""
    log_density, _ = parameter.prior.log_density(np.log(value))
    return log_density


def _starting_at(values: Values, parameters: Sequence[Quantity]) -> list[Quantity]:
    return [replace(parameter, start=values[parameter.name]) for parameter in parameters]


def _usual_nugget_scale(prior: RunoffPrior) -> float:
    """The sd that a climate nugget of one gives a gauge of the usual size."""
    terms = [term.term if isinstance(term, Scaled) else term for term in prior.terms]
    nugget = next(term for term in terms if isinstance(term, Nugget))
    effect = next(term for term in terms if isinstance(term, GaugeEffect))
    return float(nugget.scale(np.exp(effect.log_areas.mean())))


def _other_mode_starts(prior: RunoffPrior, mode: Values) -> list[Values]:
    """A start for the lasting parameters in which the nugget and the effects have changed places.

    Even with effects there may be two modes, in one of which the nugget is the larger.
    """
    if not {"climate_nugget", "gauge_sd"} <= mode.keys():
        return []
    scale = _usual_nugget_scale(prior)
    total = float(np.hypot(scale * mode["climate_nugget"], mode["gauge_sd"]))
    if mode["gauge_sd"] > scale * mode["climate_nugget"]:
        start = {"climate_nugget": total / scale, "gauge_sd": total / 8, "gauge_df": 20.0}
    else:
        start = {"climate_nugget": total / scale / 8, "gauge_sd": total, "gauge_df": 4.0}
    start = mode | start | {"gauge_area_factor": 1.0}
    return [{name: start[name] for name in mode if name in prior.lasting}]


def _as_odd_rivers(prior: RunoffPrior, values: Values) -> Values:
    """The same parameters, with the variance of the gauges' effects moved to the nugget."""
    moved = values | {"gauge_sd": 0.0}
    if "climate_nugget" in values:
        as_nugget = values["gauge_sd"] / _usual_nugget_scale(prior)
        moved["climate_nugget"] = float(np.hypot(values["climate_nugget"], as_nugget))
    return moved


def odd_rivers(effects: Explanation, free: Sequence[Quantity]) -> Explanation:
    """The explanation without effects, searched from the starts of the `free` parameters.

    The lasting parameters are tried alone first, which needs none of the years' work. If that is hopeless,
    the search ends there, and its evidence only shows that it is negligible.
    """
    likelihood = effects.likelihood.afresh()
    prior = likelihood.prior
    free = [parameter for parameter in free if parameter.name not in _EFFECT_PARAMETERS]
    held = {name: value for name, value in effects.values.items() if name in _EFFECT_PARAMETERS}
    held = effects.held | held | {"gauge_sd": 0.0}
    floor = effects.mode.log_density + effects.gap - _HOPELESS
    if "year_sd" not in effects.values:
        return Explanation.search(likelihood, free, held, floor=floor)

    lasting = [parameter for parameter in free if parameter.name in prior.lasting]
    yearly = [parameter for parameter in free if parameter.name not in prior.lasting]
    yearly_values = {parameter.name: effects.values[parameter.name] for parameter in yearly}
    yearly_prior = sum(_log_prior(parameter, yearly_values[parameter.name]) for parameter in yearly)
    trial = Explanation.search(likelihood, lasting, held | yearly_values, floor=floor - yearly_prior)
    if trial.mode.log_density + yearly_prior < floor:
        return trial
    return Explanation.search(likelihood, _starting_at(trial.values, free), held)


def explain(
    likelihood: HyperLikelihood,
    free: Sequence[Quantity],
    held: Values,
    integration: str,
    predictions_only: bool,
) -> Explained:
    """Search the model as it is given, and then without effects if their size is free."""
    prior = likelihood.prior
    effects = Explanation.search(likelihood, free, held, lambda mode: _other_mode_starts(prior, mode))
    if "gauge_sd" not in effects.mode.values:
        return Explained(mix([effects], integration, predictions_only), [effects.values])
    moved = _as_odd_rivers(prior, effects.values)
    rivers = odd_rivers(effects, _starting_at(moved, free))
    is_finished = rivers.evidence > effects.evidence - _HOPELESS
    modes = [effects.values, rivers.values if is_finished else moved]
    odds = _ODDS_WITH_COVARIATES if prior.trend.names else 1.0
    return Explained(mix([effects, rivers], integration, predictions_only, odds), modes)


def mix(
    explanations: Sequence[Explanation], integration: str, predictions_only: bool, odds: float = 1.0
) -> Mixture:
    """Explore each explanation that has weight. If `predictions_only`, only as far as predictions need.

    `odds` are those of the first explanation, before the data are seen.
    """
    evidences = np.array([explanation.evidence for explanation in explanations])
    log_priors = log_softmax(np.log([odds, 1.0])[: len(explanations)])
    weights = softmax(log_priors + evidences / _TEMPER)
    order = [k for k in np.argsort(-weights) if weights[k] >= _NEGLIGIBLE]
    kept = [explanations[k] for k in order]
    if "power" in kept[0].mode.values:
        kept = _with_one_power(kept, integration)

    favoured = kept[0].mode.explore(integration, curvature=not predictions_only)
    explored = [favoured]
    explored += [explanation.mode.explore(integration, curvature=False) for explanation in kept[1:]]
    points = []
    shares = []
    for explanation, posterior, weight in zip(kept, explored, weights[order], strict=True):
        points += [posterior.values(k) | explanation.held for k in range(len(posterior.weights))]
        shares.append(weight * posterior.weights)
    point_weights = np.concatenate(shares)

    estimated = {name for explanation in kept for name in explanation.mode.values}
    names = tuple(name for name in points[0] if name in estimated)
    lower = dict(zip(favoured.names, favoured.lower, strict=True))
    upper = dict(zip(favoured.names, favoured.upper, strict=True))
    from_the_others = logsumexp(log_priors + evidences) - evidences[order[0]]
    hyper = replace(
        favoured,
        names=names,
        points=np.array([[point[name] for name in names] for point in points]),
        weights=point_weights / point_weights.sum(),
        lower=np.array([lower.get(name, np.nan) for name in names]),
        upper=np.array([upper.get(name, np.nan) for name in names]),
        log_marginal_likelihood=float(favoured.log_marginal_likelihood + kept[0].gap + from_the_others),
    )
    held = {name: value for name, value in points[0].items() if name not in names}
    log_odds = float(evidences[0] - evidences[1]) if len(evidences) == 2 else np.nan
    return Mixture(hyper, held, log_odds)


def _with_one_power(explanations: Sequence[Explanation], integration: str) -> list[Explanation]:
    """Hold the transform's power at the first explanation's, since points must share a scale to be mixed."""
    favoured, *others = explanations
    power = {"power": favoured.values["power"]}
    others = [explanation.holding(power) for explanation in others]
    if integration != "mode":
        favoured = favoured.holding(power)
    return [favoured, *others]
