"""The observation-space solver against the textbook formulas on the whole (sites × years)² matrix."""

from types import SimpleNamespace

import numpy as np
import pytest

from spde_hydro.inference.kriging import Targets, explained, krige, moments
from spde_hydro.inference.replicated import Replicated
from spde_hydro.inference.years import Years

SITES, TARGETS, YEARS = 7, 3, 8
RIDGE = np.array([0, 0.5])


@pytest.fixture(scope="module", params=["alike", "known errors", "own"])
def case(request):
    """Ragged years, with one of a single site and one of none. The noise decides the side for each."""
    rng = np.random.default_rng(1)
    size = SITES + TARGETS
    lasting, yearly = (root @ root.T / size for root in rng.normal(size=(2, size, size)))
    design = np.dstack([np.ones((size, YEARS)), rng.normal(size=(size, YEARS))])
    y, noise = rng.normal(size=(SITES, YEARS)), rng.uniform(0.1, 0.5, (SITES, YEARS))
    noise[:, : {"alike": YEARS, "known errors": 4, "own": 2}[request.param]] = noise[:, [0]] + (
        request.param != "own"
    )
    y[[0, 2, 2, 5], [2, 2, 3, 3]] = y[:, 4] = y[1:, 5] = y[[0, 2], 6] = np.nan
    s, t = slice(SITES), slice(SITES, None)
    model = Replicated(Years(y, design[s], yearly[s, s], noise), lasting[s, s], RIDGE)
    assert bool(model.years.missing) == (request.param != "own") and model.years.observed

    flat = 1e7
    x = design.reshape(-1, 2)
    prior = (
        np.kron(lasting, np.ones((YEARS, YEARS)))
        + np.kron(yearly, np.eye(YEARS))
        + x * [flat, 1 / RIDGE[1]] @ x.T
    )
    seen, wanted = np.flatnonzero(np.isfinite(y)), np.arange(SITES * YEARS, size * YEARS)
    covariance, values = prior[np.ix_(seen, seen)] + np.diag(noise.ravel()[seen]), y.ravel()[seen]
    gain = np.linalg.solve(covariance, prior[np.ix_(seen, wanted)]).T
    posterior = prior[np.ix_(wanted, wanted)] - gain @ prior[np.ix_(seen, wanted)]
    return SimpleNamespace(
        model=model, y=y, noise=noise, seen=seen, covariance=covariance, values=values, flat=flat,
        targets=Targets(lasting[t, s], yearly[t, s], design[t]), lasting=lasting[t, t], yearly=yearly[t, t],
        mean=(gain @ values).reshape(TARGETS, YEARS),
        posterior=posterior.reshape(2 * (TARGETS, YEARS)),
    )  # fmt: skip


def test_likelihood(case):
    square = case.values @ np.linalg.solve(case.covariance, case.values)
    dense = -(np.linalg.slogdet(2 * np.pi * case.covariance)[1] + square) / 2
    assert case.model.log_likelihood() == pytest.approx(dense + np.log(2 * np.pi * case.flat) / 2, abs=1e-5)


def test_means_and_variances(case):
    found = moments(case.model, case.targets, case.lasting.diagonal(), case.yearly.diagonal())
    np.testing.assert_allclose(found.mean, case.mean, atol=1e-6)
    np.testing.assert_allclose(found.variance, np.einsum("ijij->ij", case.posterior), atol=1e-6)
    np.testing.assert_allclose(
        found.period_variance, np.einsum("ijik->i", case.posterior) / YEARS**2, atol=1e-6
    )


def test_joint_covariances(case):
    a, b = np.full(YEARS, 1 / YEARS), np.eye(YEARS)[2]
    found = case.lasting + case.yearly * (a @ b) - explained(case.model, case.targets, a, case.targets, b)
    np.testing.assert_allclose(found, np.einsum("ijkl,j,l->ik", case.posterior, a, b), atol=1e-6)


def test_kriging_other_data(case):
    np.testing.assert_allclose(
        krige(case.model, case.targets, 2 * case.y[..., None])[..., 0], 2 * case.mean, atol=1e-6
    )


def test_leaving_a_site_out(case):
    """With a sum s of the other sites' effects, whose variances are part of the lasting covariance."""
    loadings, variances = np.array([0.5, 0, 0, 0.3, 0, -0.1, 0]), np.full(SITES, 0.02)
    out, crossed = case.seen // YEARS == 2, (loadings * variances)[case.seen // YEARS]
    cross = case.covariance[out][:, ~out] + crossed[~out]
    gain = np.linalg.solve(case.covariance[np.ix_(~out, ~out)], cross.T).T
    expected = case.covariance[np.ix_(out, out)] + loadings**2 @ variances - gain @ cross.T
    error, variance, shift = (
        p[np.isfinite(p)] for p in case.model.leave_out(np.array([2]), loadings[None], variances)
    )
    np.testing.assert_allclose(case.values[out] - error + shift, gain @ case.values[~out], atol=1e-6)
    np.testing.assert_allclose(variance, expected.diagonal(), atol=1e-6)
    assert abs(shift) > 1e-3


def test_gradients(case):
    alpha, site, year = np.linalg.solve(case.covariance, case.values), *np.divmod(case.seen, YEARS)
    by_covariance, sites = (np.outer(alpha, alpha) - np.linalg.inv(case.covariance)) / 2, np.eye(SITES)[site]
    np.testing.assert_allclose(case.model.lasting_gradient, sites.T @ by_covariance @ sites, atol=1e-6)
    found, same_year = case.model.gradient, year[:, None] == year
    np.testing.assert_allclose(found.yearly, sites.T @ (by_covariance * same_year) @ sites, atol=1e-6)
    np.testing.assert_allclose(found.y.ravel()[case.seen], -alpha, atol=1e-6)
    change = np.sin(9 * case.noise)  # equal where the noise is equal
    assert np.vdot(found.noise, change) == pytest.approx(
        by_covariance.diagonal() @ change.ravel()[case.seen], abs=1e-6
    )


def test_squares_for_the_information(case):
    rng = np.random.default_rng(0)
    lasting, yearly = rng.normal(size=(2, SITES)), rng.normal(size=(3, SITES, YEARS))
    columns = np.r_[lasting.repeat(YEARS, axis=1), yearly.reshape(3, -1)][:, case.seen]
    expected = columns @ np.linalg.solve(case.covariance, columns.T)
    np.testing.assert_allclose(case.model.squares(list(lasting), list(yearly)), expected, atol=1e-6)
