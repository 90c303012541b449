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
    """At one point of the design, on the transformed scale. Shapes are as in `Moments`."""

    mean: Floats
    """Of the field, less the centre."""
    variance: Floats
    period_variance: Floats
    """Both are of the field plus the shared effects, or for a `balanced` request of the field alone."""
    shift: Floats
    """The mean of the effects and yearly errors that are shared with gauges."""


def summarise(
    problem: Problem,
    design: Design,
    targets: Supports,
    found: Sequence[PointPrediction],
    share: Share,
    ask: Ask,
) -> Estimate:
    """What a new gauge would add widens the spread, but has no mean in the values' unit."""
    prior, weights, transform = problem.prior, design.weights, problem.prior.transform(design.points[0])
    fields, variances, period_variances, shifts = map(np.array, zip(*found, strict=True))
    variances, period_variances = variances.clip(0), period_variances.clip(0)
    means = fields + prior.centre * (ask.part != "year") + shifts * (not ask.balanced)
    mean, variance = mixture_moments(weights, means, variances)
    period_variance = mixture_moments(weights, means.mean(axis=2), period_variances)[1]
    if ask.part != "all":
        return Estimate(
            Predictive.gaussian(mean, variance, ()), Predictive.gaussian(mean[:, 0], period_variance, ())
        )

    recorded = (share.weights @ np.isfinite(problem.records.values[problem.recorded])).clip(0, problem.pinned)
    typical = {
        name: float(weights @ [p[name] ** 2 for p in design.points]) ** 0.5 for name in design.points[0]
    }
    scales, df = prior.effects(typical, targets)
    own, median = Tails(scales * share.rest, df), transform.inverse(mean)
    noise = prior.noise(typical, median, problem.new_variance) * (1 - recorded**2)
    period_noise = noise.mean(axis=1) / noise.shape[1]

    average, field_sd = transform.moments(mean, variance)
    field, shift = prior.centre + np.tensordot(weights, fields, 1), np.tensordot(weights, shifts, 1)
    bias, unshifted = average - median, transform.inverse(field)
    natural, effect = unshifted + bias, transform.inverse(field + shift) - unshifted - recorded * bias
    runoff, wide = natural if ask.balanced else natural + effect, variance + noise + own.variances[:, None]
    sd = np.maximum(transform.moments(mean, wide)[1], field_sd)

    ends = _offsets(weights, means, variances + noise, own, ask.levels if ask.annual else ())
    lower, upper = transform.inverse(mean[..., None] + ends)
    annual = Predictive(runoff, sd, lower, upper, field_sd, effect)
    ends = _offsets(weights, means.mean(axis=2), period_variances + period_noise, own, ask.levels)
    # The years rise and fall together, and each also varies by itself.
    alone = np.sqrt((variance - period_variance[:, None]).clip(0)) * (1 - recorded)
    sides = (transform.inverse((mean + sign * alone)[..., None] + ends[:, :, None]) for sign in (-1, 1))
    lower, upper = np.add(*sides).mean(axis=2) / 2
    period_sd = _period_sd(sd, wide, period_variance + period_noise + own.variances)
    period_field_sd = _period_sd(field_sd, variance, period_variance)
    period = Predictive(runoff.mean(axis=1), period_sd, lower, upper, period_field_sd, effect.mean(axis=1))
    return Estimate(annual.around_mean(), period.around_mean(), shared=share.weights.sum(axis=1).clip(0, 1))


def _offsets(
    weights: Floats, means: Floats, variances: Floats, own: Tails, levels: Sequence[float]
) -> Floats:
    """Shape (2, ..., levels): from the mean to the ends of the intervals, for a mixture plus `own`.

    At each end, the mixture stands as the normal that has the same quantile there.
    """
    found, mean = np.empty((2, *means.shape[1:], len(levels))), np.tensordot(weights, means, 1)
    probabilities = [(1 + sign * level) / 2 for level in levels for sign in (-1, 1)]
    for k, quantile in enumerate(mixture_quantiles(weights, means, variances, probabilities)):
        z = ndtri(probabilities[k])
        found[k % 2, ..., k // 2] = np.sign(z) * own.half_width(
            ((quantile - mean) / z).clip(0), levels[k // 2]
        )
    return found


def _period_sd(sd: Floats, variance: Floats, period_variance: Floats) -> Floats:
    """Of the mean of years with these `sd`s, as equally correlated as the transformed variances imply."""

    def sums(sd: Floats) -> tuple[Floats, Floats]:
        own = (sd**2).sum(axis=1)
        return own, sd.sum(axis=1) ** 2 - own

    (own, cross), count = sums(np.sqrt(variance)), sd.shape[1]
    correlation = ((count**2 * period_variance - own) / np.maximum(cross, 1e-300 + 1e-9 * own)).clip(None, 1)
    own, cross = sums(sd)
    return np.sqrt((own + correlation * cross).clip(0)) / count
