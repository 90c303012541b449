"""What a fit can tell of its own faults. Each function gives the words for a warning, or None."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse
from scipy.special import chdtrc

from spde_hydro.arrays import Floats
from spde_hydro.engine.components.base import vector
from spde_hydro.engine.components.smooth import Smooth
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.errors import listed
from spde_hydro.inference.hyper import Values

_BIAS_SDS = 0.5
_STEP_SDS = 0.01
_BUSY = 0.7
"""The share of its bends that a smooth must use before it can have too few."""
_VAGUE_SPREADS = 2.0


def laplace_bias(conditional: LatentConditional, at_mode: Values, raised: Mapping[str, float]) -> str | None:
    """If the next term of Laplace's expansion would move the components' sds by much of their own sd.

    That move is about the term's change when they are `raised` by one sd.
    """
    if not raised or not conditional.family._has_counts or conditional.predictor.weights is not None:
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
    """Σ l⁗v²/8 + uᵀCu/8 + Σ l‴ᵢ l‴ⱼ Cᵢⱼ³/12, with the rows' covariance C, its diagonal v, and u = l‴v.

    The last sum is taken over rows with the same design only, or at least over each row with itself.
    """
    laplace, mode = conditional.mode(estimated)
    eta = laplace.predictor.at(mode.x)
    variances = mode.gmrf.variances(mode.jacobian)
    third = laplace.third_derivatives(eta, variances)
    step = _STEP_SDS * np.sqrt(variances)
    bend = laplace.density(eta + step)[2] + laplace.density(eta - step)[2] + 2 * mode.weights
    pull = mode.jacobian.T @ (third * variances)
    fingerprints = mode.jacobian @ np.random.default_rng(0).random(len(mode.x))
    alike = np.unique(fingerprints, return_inverse=True)[1]
    cubes = np.bincount(alike, third * variances**1.5) ** 2
    fourth = (bend * variances).sum() / _STEP_SDS**2
    return float(fourth / 8 + pull @ mode.gmrf.solve(pull) / 8 + cubes.sum() / 12)


def too_few_knots(conditional: LatentConditional, at_mode: Values) -> str | None:
    """If a smooth uses nearly all its freedom, and the residuals still follow its covariate."""
    stack = conditional.stack
    smooths = {name: smooth for name, smooth in stack.components.items() if isinstance(smooth, Smooth)}
    if not smooths or conditional.predictor.weights is not None:
        return None
    laplace, mode = conditional.mode(at_mode)
    scores = laplace.density(laplace.predictor.at(mode.x))[1]
    observed = np.flatnonzero(conditional.weights)
    too_small = []
    for name, smooth in smooths.items():
        bends = stack.latent(name)[1:]
        shrinkage = mode.gmrf.variances(bends) / conditional.values(at_mode)[f"{name}.sigma"] ** 2
        covariate = vector(smooth.covariate, "the covariate")[observed]
        cuts = np.quantile(covariate, np.linspace(0, 1, 4 * bends.shape[0] + 1)[1:-1])
        bins = np.unique(np.searchsorted(cuts, covariate), return_inverse=True)[1]
        information = np.maximum(np.bincount(bins, mode.weights[observed]), 1e-300)
        misfit = (np.bincount(bins, scores[observed]) ** 2 / information).sum()
        freedom = max(bins.max() - (1 - shrinkage).sum(), 1)
        if 1 - shrinkage.mean() > _BUSY and chdtrc(freedom, misfit) < 1e-3:
            too_small.append(name)
    if not too_small:
        return None
    return f"{listed(too_small)} has too few knots, as the residuals still follow it: raise its size"


class PriorAlone:
    """The combinations of coefficients that have a normal prior, and that no observed row informs."""

    def __init__(self, conditional: LatentConditional, at_mode: Values) -> None:
        laplace = conditional.laplace(at_mode)
        self._places = np.array(list(conditional.stack.coefficients), int)
        self._limit = _VAGUE_SPREADS * conditional.spread
        self._root: Floats = np.empty((len(self._places), 0))
        ridge = laplace.prior.precision[self._places][:, self._places].toarray()
        if not ridge.any():
            return
        observed = laplace.predictor.jacobian(np.zeros(conditional.stack.size))[conditional.weights > 0]
        design = sparse.vstack([observed, laplace.prior.constraints], format="csr")[:, self._places]
        sizes, directions = np.linalg.eigh((design.T @ design).toarray())
        unseen = directions[:, sizes < 1e-12]
        if unseen.size:
            self._root = linalg.solve_triangular(
                np.linalg.cholesky(unseen.T @ ridge @ unseen), unseen.T, lower=True
            ).T

    def doubt(self, rows: sparse.csr_array) -> str | None:
        """If these rows depend much on such combinations."""
        if not self._root.size:
            return None
        is_vague = np.linalg.norm(rows[:, self._places] @ self._root, axis=1) > self._limit
        if not is_vague.any():
            return None
        return (
            f"the predictions for rows {listed(np.flatnonzero(is_vague))} (counted from 0) rest on a vague "
            "prior alone, as no observed row informs a coefficient that they need: merge its level with "
            "another, or give it a narrower prior"
        )
