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
_SATURATED_SHARE = 0.7
"""The share of its degrees of freedom that a smooth must use before it can have too few knots."""
_BINS_PER_WEIGHT = 4
_MISFIT_LEVEL = 1e-3
_VAGUE_SPREADS = 2.0
"""A prior is vague for a row if it leaves it an sd of so many times the predictor's spread."""


def separation(conditional: LatentConditional, estimated: Values) -> str | None:
    """Return a warning's text if the data are completely separated, and else None.

    The data are separated if the likelihood keeps rising as some coefficients with a flat prior go to
    infinity. `estimated` holds the hyperparameters' values.
    """
    stack = conditional.stack
    observed = conditional.observed
    laplace = conditional.laplace(estimated)
    places = stack.coefficient_places
    if not len(places):
        return None
    # A row's sign tells at which infinity of the predictor its value has the probability 1; 0 if at neither.
    signs = np.zeros(len(observed.y))
    for sign in (1, -1):
        log_densities = laplace.density(np.full(len(signs), sign * _INFINITE_PREDICTOR)).value
        is_certain_there = abs(log_densities) < 1e-6
        signs[is_certain_there] += sign

    is_observed = observed.weights > 0
    design = laplace.predictor.jacobian(np.zeros(stack.size))[is_observed][:, places]
    prior_precision = laplace.prior.precision[places][:, places]
    largest = abs(prior_precision).max()
    if largest > 0:
        prior_precision = prior_precision / largest
    # A coefficient cannot run off against a normal prior or a constraint.
    held = sparse.vstack([prior_precision, laplace.prior.constraints[:, places]])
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


def laplace_bias(
    conditional: LatentConditional, at_mode: Values, raised_sds: Mapping[str, float]
) -> str | None:
    """Return a warning's text if Laplace's approximation biases the components' sds, and else None.

    `at_mode` holds the hyperparameters at their mode, and `raised_sds` holds the components' sd parameters at
    one posterior sd above that. The first term that the approximation omits is evaluated at both. The
    difference is about the bias, in posterior sds. Only models of counts with a linear predictor are checked.
    """
    if not raised_sds or not conditional.family._has_counts or not conditional.predictor.is_linear:
        return None
    try:
        shift = _next_term(conditional, at_mode | dict(raised_sds)) - _next_term(conditional, at_mode)
    except np.linalg.LinAlgError:
        return None
    if not abs(shift) > _BIAS_SDS:
        return None
    return (
        f"each effect has few counts or binary values, so the Laplace approximation is biased: "
        f"{listed(raised_sds)} may be too {'low' if shift > 0 else 'high'}, by {abs(shift):.1f} sd or more. "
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
    # The weights are -l″, so this is the second difference of l″, which is about l⁗ step².
    second_differences = (
        laplace.density(eta + step).second_derivative
        + laplace.density(eta - step).second_derivative
        + 2 * mode.weights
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


def too_few_knots(conditional: LatentConditional, hyperparameters: Values) -> str | None:
    """Return a warning's text if a smooth has too few knots, and else None.

    A smooth has too few if the data determine most of its spline weights, and a score test finds that the
    residuals still depend on its covariate. `hyperparameters` holds the values at which the model is solved.
    """
    stack = conditional.stack
    smooths = {name: smooth for name, smooth in stack.components.items() if isinstance(smooth, Smooth)}
    if not smooths or not conditional.predictor.is_linear:
        return None
    laplace, latent_mode = conditional.solve(hyperparameters)
    observed = np.flatnonzero(conditional.observed.weights)
    scores = laplace.density(laplace.predictor.at(latent_mode.x)).first_derivative[observed]
    too_small = []
    for name, smooth in smooths.items():
        spline_weights = stack.latent(name)[1:]  # the first variable is the slope
        prior_variance = conditional.values(hyperparameters)[f"{name}.sigma"] ** 2
        # A weight's effective degrees of freedom are the share of its prior variance that the data remove.
        effective_dfs = 1 - latent_mode.gmrf.variances(spline_weights) / prior_variance
        covariate = finite_vector(smooth.covariate, "the covariate")[observed]
        is_saturated = effective_dfs.mean() > _SATURATED_SHARE
        if (
            is_saturated
            and _misfit_p_value(covariate, scores, latent_mode.weights[observed], effective_dfs)
            < _MISFIT_LEVEL
        ):
            too_small.append(name)
    if not too_small:
        return None
    return f"{listed(too_small)} has too few knots, as the residuals still follow it: raise its size"


def _misfit_p_value(covariate: Floats, scores: Floats, weights: Floats, effective_dfs: Floats) -> float:
    """The p-value of a score test of whether the residuals differ between quantile bins of a covariate.

    `scores` and `weights` are the first derivative and minus the second derivative of each row's
    log-likelihood. `effective_dfs` holds the degrees of freedom that each spline weight of the fitted smooth
    has used, and their sum is subtracted from the test's.
    """
    cuts = np.quantile(covariate, np.linspace(0, 1, _BINS_PER_WEIGHT * len(effective_dfs) + 1)[1:-1])
    _, bins = np.unique(np.searchsorted(cuts, covariate), return_inverse=True)
    information = np.maximum(np.bincount(bins, weights), 1e-300)
    chi_square = (np.bincount(bins, scores) ** 2 / information).sum()
    freedom = max(bins.max() - effective_dfs.sum(), 1)
    return chdtrc(freedom, chi_square)


class UninformedCoefficients:
    """The combinations of coefficients that have a normal prior, and that no observed row informs."""

    def __init__(self, conditional: LatentConditional, at_mode: Values) -> None:
        self._places = conditional.stack.coefficient_places
        self._vague_sd = _VAGUE_SPREADS * conditional.observed.spread
        self._root = _uninformed_root(conditional, at_mode)

    def doubt(self, rows: sparse.csr_array) -> str | None:
        """Return a warning's text if some predictions rest on a vague prior alone, and else None.

        `rows` maps the latent variables to the predictions. A prediction is flagged if the uninformed
        combinations of coefficients give it a large sd.
        """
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
    """A square root R of the coefficients' prior covariance R Rᵀ in the directions that no data inform.

    Those directions are the null space of the observed rows' design and of the constraints. R has the shape
    (coefficients, directions), and no columns if there is no such direction or all the priors are flat.
    """
    laplace = conditional.laplace(at_mode)
    places = conditional.stack.coefficient_places
    no_directions = np.empty((len(places), 0))
    prior_precision = laplace.prior.precision[places][:, places].toarray()
    if not prior_precision.any():
        return no_directions
    observed = laplace.predictor.jacobian(np.zeros(conditional.stack.size))[conditional.observed.weights > 0]
    design = sparse.vstack([observed, laplace.prior.constraints], format="csr")[:, places]
    eigenvalues, directions = np.linalg.eigh((design.T @ design).toarray())
    null_space = directions[:, eigenvalues < 1e-12]
    if not null_space.size:
        return no_directions
    lower = np.linalg.cholesky(null_space.T @ prior_precision @ null_space)
    return linalg.solve_triangular(lower, null_space.T, lower=True).T
