"""Predictions from the observation-space solver, for t targets f_j = x_jᵀβ + u + v_j.

The letters are those of `replicated`.
"""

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


class _Regression(NamedTuple):
    """The targets' posterior mean (t, T), and a root (t, T, p) of the variance from not knowing β."""

    mean: Floats
    root: Floats


def moments(
    model: Replicated, targets: Targets, lasting: Floats, yearly: Floats, annual_spread: bool = True
) -> Moments:
    """The posterior means and variances of the targets f_j = x_jᵀβ + u + v_j, by year j and on average.

    u is the lasting field, which is the same in all years, and v_j is the field of year j. `lasting` and
    `yearly` (t,) are their prior variances at the t targets. The variances of single years take most of the
    time. Without `annual_spread` they are skipped, and every year gets the variance of the mean over the
    period.
    """
    year_count = model.weights.shape[1]
    mean, beta_root = _regression(model, targets)
    period_from_beta = (beta_root.mean(axis=1) ** 2).sum(axis=1)
    if not annual_spread:
        with_levels = targets.lasting + targets.yearly / year_count
        period = lasting + yearly / year_count - _row_dots(with_levels @ model.level_precision, with_levels)
        period += period_from_beta
        return Moments(mean, np.broadcast_to(period[:, None], mean.shape), period)

    lasting_weights = targets.lasting @ model.level_precision
    lasting_left = lasting - _row_dots(lasting_weights, targets.lasting)
    yearly_explained = _row_dots(
        2 * lasting_weights + targets.yearly @ model.level_precision / year_count, targets.yearly
    )
    period = lasting_left + (yearly - yearly_explained) / year_count

    by_year = lasting_left + yearly + (beta_root**2).sum(axis=2).T
    yearly_columns = targets.yearly.T.copy()
    if model.years.by_missing.any():
        _subtract_for_full_years(by_year, model, targets.lasting, yearly_columns)
    if model.years.observed:
        _subtract_for_sparse_years(by_year, model, lasting_weights, yearly_columns)
    return Moments(mean, by_year.T, period + period_from_beta)


def _subtract_for_full_years(variances: Floats, model: Replicated, lasting: Floats, yearly: Floats) -> None:
    """Subtract in place from `variances` (T, t) the variance that each year's own data explain.

    This handles the years that have most sites, whose inverse covariance R_j⁻¹ is a correction of W, the
    inverse for a year with no gaps. A target has the covariances a = `lasting` (t, n) and c = `yearly` (n, t)
    with the sites. The term is cᵀR_j⁻¹(c + 2 P⁻¹Ha) - cᵀR_j⁻¹ C R_j⁻¹c, where P = Σ R_j⁻¹, H is the model's
    `level_precision` and C is its `lasting_covariance`. It is computed first with W, and then corrected for
    each group's missing sites.
    """
    years = model.years
    products = model.whole_products
    weighed = years.whole @ yearly
    through_levels = products.sandwich @ yearly
    linear = 2 * products.to_levels @ lasting.T
    linear += weighed - through_levels
    variances[years.by_missing] -= _row_dots(linear.T, yearly.T)

    linear -= through_levels
    for group, sandwich in zip(years.missing, products.gap_sandwiches, strict=True):
        in_gaps = weighed[group.sites]
        restored = group.inverse @ linear[group.sites] + sandwich @ in_gaps
        variances[group.years] += _row_dots(restored.T, in_gaps.T)


def _subtract_for_sparse_years(
    variances: Floats, model: Replicated, lasting_weights: Floats, yearly: Floats
) -> None:
    """Subtract in place from `variances` (T, t) the variance that each year's own data explain.

    This handles the years whose covariance R_j is inverted directly, on their observed sites. A target has
    the covariances a (lasting field) and c = `yearly` (n, t) with the sites, and `lasting_weights` (t, n) is
    Ha, for the model's `level_precision` H. The term is cᵀR_j⁻¹(c + 2 P⁻¹Ha) - cᵀR_j⁻¹ C R_j⁻¹c, where P = Σ
    R_j⁻¹ and C is the model's `lasting_covariance`. In the eigenvectors of C, a year takes one matrix product
    instead of two.
    """
    eigenvalues, eigenvectors = model.lasting_axes
    linear = eigenvectors.T @ (2 * model.years.level_covariance @ lasting_weights.T + yearly)
    for group in model.years.observed:
        weighed = eigenvectors[group.sites].T @ group.inverse @ yearly[group.sites]
        first_term = _row_dots(linear.T, weighed.T)
        variances[group.years] -= first_term - eigenvalues @ np.square(weighed, out=weighed)


def explained(model: Replicated, a: Targets, a_years: Floats, b: Targets, b_years: Floats) -> Floats:
    """The prior covariance less the posterior covariance of two weighted means over the years.

    The means are Σ_j a_years[j] f_j at the targets `a`, and Σ_j b_years[j] f_j at the targets `b`, where f_j
    is the value in year j. Each set of weights sums to one, and the shape is (t_a, t_b). The data explain one
    part through the sites' long-term levels and one through the single years, and the uncertainty of the
    coefficients β gives a part back.
    """
    years = model.years
    a_weighed = a.yearly @ years.summed(a_years)
    b_weighed = b.yearly @ years.summed(b_years)
    a_with_levels = a_weighed @ years.level_covariance
    b_with_levels = b_weighed @ years.level_covariance
    by_levels = (a.lasting + a_with_levels) @ (model.level_precision @ (b.lasting + b_with_levels).T)
    by_years = a.yearly @ (b.yearly @ years.summed(a_years * b_years)).T
    from_beta = (a_years @ _regression(model, a).root) @ (b_years @ _regression(model, b).root).T
    # The third term removes from `by_years` the part that `by_levels` has counted already.
    return by_levels + by_years - a_weighed @ b_with_levels.T - from_beta


def krige(model: Replicated, targets: Targets, columns: Floats) -> Floats:
    """The targets' posterior means (t, T, k) for k other data sets, which are `columns` (n, T, k).

    The data sets have the model's own sites, years and gaps, so its factorisations are reused.
    """
    years = model.years
    columns = np.where(years.known[..., None], columns, 0)
    levels, within = years.split(columns)
    site_weights = model.level_precision @ levels
    weights = within + years.weigh(years.in_every_year(years.level_covariance @ site_weights))
    whitened_beta = np.tensordot(model.weights[..., 1:], columns, ([0, 1], [0, 1]))
    return _fields(targets, site_weights, weights) + _regression(model, targets).root @ whitened_beta


def _regression(model: Replicated, targets: Targets) -> _Regression:
    """The targets' posterior mean, and a square root of the variance that the uncertainty of β adds.

    The mean is the targets' design times β, plus the kriged residuals. The root is the targets' design less
    the kriged design of the sites, times a square root of the covariance of β.
    """
    fields = _fields(targets, model.site_weights, model.weights)
    mean = np.tensordot(targets.design, model.beta, 1) + fields[..., 0]
    return _Regression(mean, np.tensordot(targets.design, model.root, 1) - fields[..., 1:])


def _fields(targets: Targets, site_weights: Floats, weights: Floats) -> Floats:
    """Krige the sum of the lasting and the yearly field at the targets, for k data sets; shape (t, T, k).

    `weights` (n, T, k) are the data times their inverse covariance, and `site_weights` (n, k) are the sums of
    those over the years.
    """
    return (targets.lasting @ site_weights)[:, None] + np.tensordot(targets.yearly, weights, 1)


def _row_dots(first: Floats, second: Floats) -> Floats:
    """The dot product of each row of one matrix with the same row of the other."""
    return np.einsum("ij,ij->i", first, second)
