"""Predictions from the observation-space solver, for targets f_j = x_jᵀβ + u + v_j."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.replicated import Replicated


class Targets(NamedTuple):
    """The covariances of the targets' u and v with the sites' (t, n), and their design (t, T, p)."""

    lasting: Floats
    yearly: Floats
    design: Floats


class Moments(NamedTuple):
    """Posterior means and variances (t, T), and the variance of the mean over the years (t,)."""

    mean: Floats
    variance: Floats
    period_variance: Floats


def moments(
    model: Replicated, targets: Targets, lasting: Floats, yearly: Floats, annual_spread: bool = True
) -> Moments:
    """`lasting` and `yearly` (t,) are the prior variances of u and v.

    The years' variances take most of the time; without `annual_spread` they are the period's.
    """
    ku, kv, _ = targets
    count = model.weights.shape[1]
    mean, unresolved = _regression(model, targets)
    if not annual_spread:
        joint = ku + kv / count
        period = lasting + yearly / count - _dot(joint @ model.between, joint)
        period += (unresolved.mean(axis=1) ** 2).sum(axis=1)
        return Moments(mean, np.broadcast_to(period[:, None], mean.shape), period)
    projected, years = ku @ model.between, model.years
    lasting = lasting - _dot(projected, ku)
    period = lasting + (yearly - _dot(2 * projected + kv @ model.between / count, kv)) / count
    variance = lasting + yearly + (unresolved**2).sum(axis=2).T
    kv = kv.T.copy()
    if years.by_missing.any():
        through, outer, inners = model.through_whole
        weighed, pull, back = years.whole @ kv, 2 * through @ ku.T, outer @ kv
        pull += weighed - back
        variance[years.by_missing] -= _dot(pull.T, kv.T)
        pull -= back
        for (some, sites, inverted), inner in zip(years.missing, inners, strict=True):
            own = weighed[sites]
            variance[some] += _dot((inverted @ pull[sites] + inner @ own).T, own.T)
    if years.observed:
        # On the axes of the lasting part's covariance, a year takes one matrix product instead of two.
        spreads, axes = model.lasting_axes
        linear = axes.T @ (2 * years.spread @ projected.T + kv)
        for some, sites, inverted in years.observed:
            weighed = axes[sites].T @ inverted @ kv[sites]
            variance[some] -= _dot(linear.T, weighed.T) - spreads @ np.square(weighed, out=weighed)
    return Moments(mean, variance.T, period + (unresolved.mean(axis=1) ** 2).sum(axis=1))


def explained(model: Replicated, a: Targets, a_years: Floats, b: Targets, b_years: Floats) -> Floats:
    """What the data take from the prior covariance of the sums Σ_j a_years[j] f_j and Σ_j b_years[j] f_j.

    Both sets of weights sum to one.
    """

    def weighed(kv: Floats, weights: Floats) -> Floats:
        return kv @ model.years.summed(weights)

    ga, gb = weighed(a.yearly, a_years), weighed(b.yearly, b_years)
    ma, mb = ga @ model.years.spread, gb @ model.years.spread
    fixed = (a_years @ _regression(model, a)[1]) @ (b_years @ _regression(model, b)[1]).T
    between = (a.lasting + ma) @ (model.between @ (b.lasting + mb).T)
    return between + a.yearly @ weighed(b.yearly, a_years * b_years).T - ga @ mb.T - fixed


def krige(model: Replicated, targets: Targets, columns: Floats) -> Floats:
    """The means (t, T, k) that other data (n, T, k) on the same pattern would give."""
    years = model.years
    columns = np.where(years.known[..., None], columns, 0)
    levels, within = years.split(columns)
    site_weights = model.between @ levels
    weights = within + years.weigh(years.by_site(years.spread @ site_weights))
    whitened = np.tensordot(model.weights[..., 1:], columns, ([0, 1], [0, 1]))
    fields = (targets.lasting @ site_weights)[:, None] + np.tensordot(targets.yearly, weights, 1)
    return fields + _regression(model, targets)[1] @ whitened


def _regression(model: Replicated, targets: Targets) -> tuple[Floats, Floats]:
    """The mean (t, T), and a root (t, T, p) of the variance that comes from not knowing β."""
    fields = (targets.lasting @ model.site_weights)[:, None] + np.tensordot(targets.yearly, model.weights, 1)
    mean = np.tensordot(targets.design, model.beta, 1) + fields[..., 0]
    return mean, np.tensordot(targets.design, model.root, 1) - fields[..., 1:]


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
