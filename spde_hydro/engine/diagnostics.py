"""What a fit can tell of its own faults. Each check gives the words for a warning, or None."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse
from scipy.special import chdtrc

from spde_hydro.arrays import Floats
from spde_hydro.engine.coefficients import column_norms, names_along, separating_direction
from spde_hydro.engine.components.smooth import Smooth
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.inputs import finite_vector
from spde_hydro.errors import listed
from spde_hydro.inference.log_posterior import Values

_INFINITE_PREDICTOR = 1e12
_BIAS_SDS = 0.5
_STEP_SDS = 0.01
_BUSY_SHARE = 0.7
"""The share of its bends that a smooth must use before it can have too few."""
_BINS_A_BEND = 4
_MISFIT_LEVEL = 1e-3
_VAGUE_SPREADS = 2.0
"""A prior is vague for a row if it leaves it an sd of so many times the predictor's spread."""


def separation(conditional: LatentConditional, estimated: Values) -> str | None:
    """Tell whether coefficients with a flat prior fit some rows the better the further they go."""
    stack = conditional.stack
    observed = conditional.observed
    laplace = conditional.laplace(estimated)
    places = stack.coefficient_places
    if not len(places):
        return None
    signs = np.zeros(len(observed.y))
    for sign in (1, -1):
        log_densities = laplace.density(np.full(len(signs), sign * _INFINITE_PREDICTOR)).value
        is_certain_there = abs(log_densities) < 1e-6
        signs[is_certain_there] += sign

    is_observed = observed.weights > 0
    design = laplace.predictor.jacobian(np.zeros(stack.size))[is_observed][:, places]
    ridge = laplace.prior.precision[places][:, places]
    largest = abs(ridge).max()
    if largest > 0:
        ridge = ridge / largest
    held = sparse.vstack([ridge, laplace.prior.constraints[:, places]])
    direction = separating_direction(design, signs[is_observed], held)
    if direction is None:
        return None

    of_coefficients = stack.change[places][:, places] @ direction
    norms = column_norms(observed.predictor.rows[:, places])
    names = names_along(of_coefficients, norms, list(stack.coefficients.values()))
    return (
        f"complete separation: some rows are fitted ever better as {listed(names)} run off to infinity, "
        "so their estimates mean nothing. Merge groups that have only one outcome, "
        "or give FixedEffects an sd"
    )


def laplace_bias(conditional: LatentConditional, at_mode: Values, raised: Mapping[str, float]) -> str | None:
    """Tell whether the next term of Laplace's expansion would move the components' sds much.

    In units of their own sd, that move is about the term's change when they are `raised` by one sd.
    """
    if not raised or not conditional.family._has_counts or not conditional.predictor.is_linear:
        return None
    try:
        shift = _next_term(conditional, at_mode | dict(raised)) - _next_term(conditional, at_mode)
    except np.linalg.LinAlgError:
        return None
    if not abs(shift) > _BIAS_SDS:
        return None
    return (
        f"each effect has few counts or binary values, so the Laplace approximation is biased: "
        f"{listed(raised)} may be too {'low' if shift > 0 else 'high'}, by {abs(shift):.1f} sd or more. "
        "Check it by sampling"
    )


def _next_term(conditional: LatentConditional, estimated: Values) -> float:
    """The term of the log marginal likelihood that comes after Laplace's approximation.

    It is Σ l⁗v²/8 + uᵀCu/8 + Σ l‴ᵢ l‴ⱼ Cᵢⱼ³/12, with the rows' log-likelihoods l, their covariance C, its
    diagonal v, and u = l‴v. The last sum is taken only over pairs of rows with the same design.
    """
    laplace, mode = conditional.solve(estimated)
    eta = laplace.predictor.at(mode.x)
    variances = mode.gmrf.variances(mode.jacobian)
    step = _STEP_SDS * np.sqrt(variances)
    second_differences = (
        laplace.density(eta + step).second + laplace.density(eta - step).second + 2 * mode.weights
    )
    of_fourth = (second_differences * variances).sum() / _STEP_SDS**2

    third = laplace.third_derivatives(eta, variances)
    pull = mode.jacobian.T @ (third * variances)
    of_pull = pull @ mode.gmrf.solve(pull)

    # Rows with the same design have the same product with a random vector.
    fingerprints = mode.jacobian @ np.random.default_rng(0).random(len(mode.x))
    _, groups = np.unique(fingerprints, return_inverse=True)
    of_cubes = (np.bincount(groups, third * variances**1.5) ** 2).sum()
    return float(of_fourth / 8 + of_pull / 8 + of_cubes / 12)


def too_few_knots(conditional: LatentConditional, at_mode: Values) -> str | None:
    """Tell whether a smooth uses nearly all its freedom, while the residuals still follow its covariate."""
    stack = conditional.stack
    smooths = {name: smooth for name, smooth in stack.components.items() if isinstance(smooth, Smooth)}
    if not smooths or not conditional.predictor.is_linear:
        return None
    laplace, mode = conditional.solve(at_mode)
    observed = np.flatnonzero(conditional.observed.weights)
    scores = laplace.density(laplace.predictor.at(mode.x)).first[observed]
    too_small = []
    for name, smooth in smooths.items():
        bends = stack.latent(name)[1:]  # the first variable is the slope
        prior_variance = conditional.values(at_mode)[f"{name}.sigma"] ** 2
        used_shares = 1 - mode.gmrf.variances(bends) / prior_variance
        covariate = finite_vector(smooth.covariate, "the covariate")[observed]
        is_busy = used_shares.mean() > _BUSY_SHARE
        if (
            is_busy
            and _misfit_p_value(covariate, scores, mode.weights[observed], used_shares) < _MISFIT_LEVEL
        ):
            too_small.append(name)
    if not too_small:
        return None
    return f"{listed(too_small)} has too few knots, as the residuals still follow it: raise its size"


def _misfit_p_value(covariate: Floats, scores: Floats, weights: Floats, used_shares: Floats) -> float:
    """The p-value of a score test for an effect of each bin of the covariate, beside the smooth.

    `scores` and `weights` are the rows' first and minus their second derivatives. Each of the smooth's bends
    takes its share of one degree of freedom.
    """
    cuts = np.quantile(covariate, np.linspace(0, 1, _BINS_A_BEND * len(used_shares) + 1)[1:-1])
    _, bins = np.unique(np.searchsorted(cuts, covariate), return_inverse=True)
    information = np.maximum(np.bincount(bins, weights), 1e-300)
    chi_square = (np.bincount(bins, scores) ** 2 / information).sum()
    freedom = max(bins.max() - used_shares.sum(), 1)
    return chdtrc(freedom, chi_square)


class PriorAlone:
    """The combinations of coefficients that have a normal prior, and that no observed row informs."""

    def __init__(self, conditional: LatentConditional, at_mode: Values) -> None:
        self._places = conditional.stack.coefficient_places
        self._vague_sd = _VAGUE_SPREADS * conditional.observed.spread
        self._root = _uninformed_root(conditional, at_mode)

    def doubt(self, rows: sparse.csr_array) -> str | None:
        """Tell whether some of these rows depend much on such combinations."""
        if not self._root.size:
            return None
        is_vague = np.linalg.norm(rows[:, self._places] @ self._root, axis=1) > self._vague_sd
        if not is_vague.any():
            return None
        return (
            f"the predictions for rows {listed(np.flatnonzero(is_vague))} (counted from 0) rest on a vague "
            "prior alone, as no observed row informs a coefficient that they need: merge its level with "
            "another, or give it a narrower prior"
        )


def _uninformed_root(conditional: LatentConditional, at_mode: Values) -> Floats:
    """A root (coefficients, directions) of the prior covariance in the directions that no row informs."""
    laplace = conditional.laplace(at_mode)
    places = conditional.stack.coefficient_places
    no_directions = np.empty((len(places), 0))
    ridge = laplace.prior.precision[places][:, places].toarray()
    if not ridge.any():
        return no_directions
    observed = laplace.predictor.jacobian(np.zeros(conditional.stack.size))[conditional.observed.weights > 0]
    design = sparse.vstack([observed, laplace.prior.constraints], format="csr")[:, places]
    eigenvalues, directions = np.linalg.eigh((design.T @ design).toarray())
    unseen = directions[:, eigenvalues < 1e-12]
    if not unseen.size:
        return no_directions
    lower = np.linalg.cholesky(unseen.T @ ridge @ unseen)
    return linalg.solve_triangular(lower, unseen.T, lower=True).T
