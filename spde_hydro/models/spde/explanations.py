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
    """The posterior mode of the hyperparameters under one explanation of gauges that are unlike others.

    Either such gauges are in error, and the model has gauge effects, or their rivers truly differ, and it has
    none. The `free` parameters are searched, and the others are `held` at given values.
    """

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
        """Search for the mode from the `free` parameters' starts.

        `rivals` lists other starts to try, given the first mode. A search that levels off far below the log
        density `floor` is given up.
        """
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
        """What must be added to the log density, since with Student-t effects it is only a lower bound.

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
    """The hyperparameters' posterior, mixed over the models with and without gauge effects.

    `hyper` has the weighted points of both, and its first point is the mode of the model with more weight.
    """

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
    """The sd that a `climate_nugget` of one gives a catchment of the gauges' geometric mean area."""
    terms = [term.term if isinstance(term, Scaled) else term for term in prior.terms]
    nugget = next(term for term in terms if isinstance(term, Nugget))
    effect = next(term for term in terms if isinstance(term, GaugeEffect))
    return float(nugget.scale(np.exp(effect.log_areas.mean())))


def _other_mode_starts(prior: RunoffPrior, mode: Values) -> list[Values]:
    """Another start for the search, in which the climate's nugget and the gauge effects trade sizes.

    The posterior may have two modes, with the nugget the larger in one and the effects in the other. The
    start names only parameters of the terms that all years share. The list is empty unless both the nugget
    and the effects are estimated.
    """
    if not {"climate_nugget", "gauge_sd"} <= mode.keys():
        return []
    scale = _usual_nugget_scale(prior)
    total = float(np.hypot(scale * mode["climate_nugget"], mode["gauge_sd"]))
    # Whichever was the smaller starts with their combined sd, and the other with an eighth of it. Small
    # effects start with nearly normal tails (20 degrees of freedom), and large ones with heavy tails (4).
    if mode["gauge_sd"] > scale * mode["climate_nugget"]:
        start = {"climate_nugget": total / scale, "gauge_sd": total / 8, "gauge_df": 20.0}
    else:
        start = {"climate_nugget": total / scale / 8, "gauge_sd": total, "gauge_df": 4.0}
    start = mode | start | {"gauge_area_factor": 1.0}
    return [{name: start[name] for name in mode if name in prior.lasting}]


def _move_effects_to_nugget(prior: RunoffPrior, values: Values) -> Values:
    """The same parameters, with the variance of the gauges' effects moved to the nugget."""
    all_in_nugget = values | {"gauge_sd": 0.0}
    if "climate_nugget" in values:
        as_nugget = values["gauge_sd"] / _usual_nugget_scale(prior)
        all_in_nugget["climate_nugget"] = float(np.hypot(values["climate_nugget"], as_nugget))
    return all_in_nugget


def search_without_effects(with_effects: Explanation, free: Sequence[Quantity]) -> Explanation:
    """Search for the mode of the model without gauge effects, in which odd gauges lie on odd rivers.

    `with_effects` is the mode found with effects, and the search starts from the `free` parameters' starts.
    The parameters of the lasting terms, which all years share, are searched alone first, as that is cheap. If
    the log density then stays hopelessly far below that with effects, this unfinished search is returned: its
    evidence only shows that it is negligible.
    """
    likelihood = with_effects.likelihood.afresh()
    prior = likelihood.prior
    free = [parameter for parameter in free if parameter.name not in _EFFECT_PARAMETERS]
    held = {name: value for name, value in with_effects.values.items() if name in _EFFECT_PARAMETERS}
    held = with_effects.held | held | {"gauge_sd": 0.0}
    floor = with_effects.mode.log_density + with_effects.gap - _HOPELESS
    if "year_sd" not in with_effects.values:
        return Explanation.search(likelihood, free, held, floor=floor)

    lasting = [parameter for parameter in free if parameter.name in prior.lasting]
    yearly = [parameter for parameter in free if parameter.name not in prior.lasting]
    yearly_values = {parameter.name: with_effects.values[parameter.name] for parameter in yearly}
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
    """Estimate the hyperparameters with gauge effects and again without them, and mix the two posteriors.

    A gauge that differs from its neighbours is explained by its own error in the first model, and by a truly
    different river in the second. The second is searched only if `gauge_sd` is among the `free` parameters.
    `integration` and `predictions_only` are passed to `mix`.
    """
    prior = likelihood.prior
    with_effects = Explanation.search(
        likelihood, free, held, rivals=lambda mode: _other_mode_starts(prior, mode)
    )
    if "gauge_sd" not in with_effects.mode.values:
        return Explained(mix([with_effects], integration, predictions_only), [with_effects.values])
    all_in_nugget = _move_effects_to_nugget(prior, with_effects.values)
    without_effects = search_without_effects(with_effects, _starting_at(all_in_nugget, free))
    is_finished = without_effects.evidence > with_effects.evidence - _HOPELESS
    modes = [with_effects.values, without_effects.values if is_finished else all_in_nugget]
    odds = _ODDS_WITH_COVARIATES if prior.trend.names else 1.0
    return Explained(mix([with_effects, without_effects], integration, predictions_only, odds), modes)


def mix(
    explanations: Sequence[Explanation], integration: str, predictions_only: bool, odds: float = 1.0
) -> Mixture:
    """Mix the posteriors of the models with and without gauge effects, by their tempered evidences.

    `explanations` has the mode of one or both, and `odds` are the prior odds of the first. A model of
    negligible weight is dropped. Around each remaining mode, the method `integration` lays out weighted
    values of the hyperparameters. The intervals are those of the model with more weight; with
    `predictions_only`, the curvature is computed only if the integration needs it.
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
    """Search the other models again with the Box-Cox power held at the first model's.

    Predictions can be mixed only if they are on one scale. Unless only the mode is used, the first model is
    searched again too, so that the integration does not vary its power.
    """
    favoured, *others = explanations
    power = {"power": favoured.values["power"]}
    others = [explanation.holding(power) for explanation in others]
    if integration != "mode":
        favoured = favoured.holding(power)
    return [favoured, *others]
