"""From a solver's moments to what users get: the one place where runoff's distribution is put together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.inference.marginals import mixture_moments, mixture_quantiles
from spde_hydro.inference.tails import Tails
from spde_hydro.models.estimate import Ask, Estimate, Predictive
from spde_hydro.models.spde.solvers.posterior import Design, Problem
from spde_hydro.models.spde.solvers.sharing import Share
from spde_hydro.models.spde.space import Supports


class PointPrediction(NamedTuple):
    """The targets' moments at one point of the design, on the transformed scale.

    Arrays are (targets, years), but for the period's, which is (targets,).
    """

    mean: Floats
    """Of the field, less the centre."""
    variance: Floats
    period_variance: Floats
    """Both are of the field plus the shared effects, or with `Ask.balanced` of the field alone."""
    shift: Floats
    """The mean of the effects and yearly errors that are shared with gauges."""


class _Normals(NamedTuple):
    """Normals with these `weights`, along the first axis of the other arrays."""

    weights: Floats
    means: Floats
    variances: Floats


class _NewGauge(NamedTuple):
    """What a gauge at each target would add to the field, on the transformed scale."""

    effect: Tails
    """The part of its lasting effect that it shares with no gauge."""
    noise: Floats
    """The variance of its error in each year."""
    period_noise: Floats
    recorded: Floats
    """How far each target and year has a gauge's very record, from 0 to 1."""


def summarise(
    problem: Problem,
    design: Design,
    targets: Supports,
    by_point: Sequence[PointPrediction],
    share: Share,
    ask: Ask,
) -> Estimate:
    """Turn the kriged moments into the distribution of what a gauge at each target would record.

    `by_point` has the moments at each of the `design`'s weighted values of the hyperparameters. They are
    mixed, a new gauge's errors are added, and the transform is undone. The errors widen the spread, but do
    not move the mean in the values' unit.

    `share` says how much each target takes on of the effects of gauges with nearly its catchment. If
    `ask.balanced`, those effects stay out of the mean. An `ask.part` other than `all` is returned on the
    transformed scale, without errors.
    """
    prior = problem.prior
    weights = design.weights
    stacked = PointPrediction(*(np.array(arrays) for arrays in zip(*by_point, strict=True)))
    variances = stacked.variance.clip(0)
    period_variances = stacked.period_variance.clip(0)
    means = stacked.mean
    if ask.part != "year":
        means = means + prior.centre
    if not ask.balanced:
        means = means + stacked.shift
    period_means = means.mean(axis=2)
    mean, variance = mixture_moments(weights, means, variances)
    _, period_variance = mixture_moments(weights, period_means, period_variances)
    if ask.part != "all":
        annual = Predictive.gaussian(mean, variance, levels=())
        return Estimate(annual, Predictive.gaussian(mean[:, 0], period_variance, levels=()))

    transform = prior.transform(design.points[0])
    median = transform.inverse(mean)
    gauge = _new_gauge(problem, design, targets, share, median)

    # The mean: the field's median, how far a skewed mean is above that, and what is shared with gauges.
    average, field_sd = transform.moments(mean, variance)
    skew = average - median
    field = prior.centre + np.tensordot(weights, stacked.mean, 1)
    field_median = transform.inverse(field)
    shifted_median = transform.inverse(field + np.tensordot(weights, stacked.shift, 1))
    effect = shifted_median - field_median - gauge.recorded * skew
    runoff = field_median + skew
    if not ask.balanced:
        runoff = runoff + effect

    # The spread of single years.
    gauged_variance = variance + gauge.noise + gauge.effect.variances[:, None]
    _, sd = transform.moments(mean, gauged_variance)
    sd = np.maximum(sd, field_sd)
    levels = ask.levels if ask.annual else ()
    offsets = _interval_offsets(_Normals(weights, means, variances + gauge.noise), gauge.effect, levels)
    lower, upper = transform.inverse(mean[..., None] + offsets)
    annual = Predictive(runoff, sd, lower, upper, field_sd, effect)

    # The spread of the period's mean: the years rise and fall together, and each also varies by itself.
    of_period = _Normals(weights, period_means, period_variances + gauge.period_noise)
    offsets = _interval_offsets(of_period, gauge.effect, ask.levels)[:, :, None]
    sd_alone = np.sqrt((variance - period_variance[:, None]).clip(0)) * (1 - gauge.recorded)
    in_dry_years = transform.inverse((mean - sd_alone)[..., None] + offsets)
    in_wet_years = transform.inverse((mean + sd_alone)[..., None] + offsets)
    lower, upper = (in_dry_years + in_wet_years).mean(axis=2) / 2
    gauged_period_variance = period_variance + gauge.period_noise + gauge.effect.variances
    period = Predictive(
        mean=runoff.mean(axis=1),
        sd=_period_sd(sd, gauged_variance, gauged_period_variance),
        lower=lower,
        upper=upper,
        field_sd=_period_sd(field_sd, variance, period_variance),
        effect=effect.mean(axis=1),
    )
    return Estimate(annual.around_mean(), period.around_mean(), shared=share.weights.sum(axis=1).clip(0, 1))


def _new_gauge(
    problem: Problem, design: Design, targets: Supports, share: Share, runoff: Floats
) -> _NewGauge:
    """The errors that new gauges at the targets would have, if they recorded about this `runoff`.

    Each hyperparameter is taken at its root mean square over the `design`. The errors shrink as far as a
    target is an existing gauge's catchment, which `share` says.
    """
    typical = {}
    for name in design.points[0]:
        squares = [point[name] ** 2 for point in design.points]
        typical[name] = float(design.weights @ squares) ** 0.5
    whole_effect = problem.prior.effects(typical, targets)
    effect = Tails(whole_effect.squared_scales * share.rest, whole_effect.df)

    has_value = np.isfinite(problem.records.values[problem.recorded])
    # Only a `pinned` problem gives a gauge's own polygon its very record.
    recorded = (share.weights @ has_value).clip(0, 1 if problem.pinned else 0)
    noise = problem.prior.noise(typical, runoff, problem.new_variance) * (1 - recorded**2)
    return _NewGauge(effect, noise, period_noise=noise.mean(axis=1) / noise.shape[1], recorded=recorded)


def _interval_offsets(mixture: _Normals, effect: Tails, levels: Sequence[float]) -> Floats:
    """The intervals' ends less the mean, for a mixture of normals plus a gauge's Student-t `effect`.

    The shape is (2, ..., levels), with the lower ends first. For each end, the mixture is replaced by the
    normal that has the same mean and the same quantile there, and the effect is added to that normal.
    """
    mean = np.tensordot(mixture.weights, mixture.means, 1)
    probabilities = [(1 + sign * level) / 2 for level in levels for sign in (-1, 1)]
    quantiles = mixture_quantiles(mixture.weights, mixture.means, mixture.variances, probabilities)
    offsets = np.empty((2, *mean.shape, len(levels)))
    for k, quantile in enumerate(quantiles):
        level, side = divmod(k, 2)
        z = ndtri(probabilities[k])
        sd = ((quantile - mean) / z).clip(0)
        offsets[side, ..., level] = np.sign(z) * effect.half_width(sd, levels[level])
    return offsets


def _period_sd(sds: Floats, variances: Floats, period_variance: Floats) -> Floats:
    """The sd of the mean of T years that have these `sds` (targets, T) and one correlation ρ.

    T² times a mean's variance is Σ s_j² + ρ Σ s_i s_j, over i ≠ j. That gives ρ from the years' `variances`
    and the `period_variance` on the transformed scale, and then the result from the `sds`.
    """
    count = sds.shape[1]
    squares, products = _squares_and_products(np.sqrt(variances))
    correlation = (count**2 * period_variance - squares) / np.maximum(products, 1e-300 + 1e-9 * squares)
    correlation = correlation.clip(None, 1)
    squares, products = _squares_and_products(sds)
    return np.sqrt((squares + correlation * products).clip(0)) / count


def _squares_and_products(sds: Floats) -> tuple[Floats, Floats]:
    """Σ s_j², and Σ s_i s_j over i ≠ j, along each row."""
    squares = (sds**2).sum(axis=1)
    return squares, sds.sum(axis=1) ** 2 - squares
