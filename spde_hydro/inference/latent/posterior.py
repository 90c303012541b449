"""The posterior of a latent model: a mixture of sparse Gaussians over the hyperparameters' design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from spde_hydro.arrays import Floats
from spde_hydro.errors import check_count
from spde_hydro.inference.hyper import HyperPosterior
from spde_hydro.inference.latent.conditional import Conditional
from spde_hydro.inference.latent.laplace import NODES, WEIGHTS, Laplace, Mode
from spde_hydro.inference.latent.predictor import Predictor
from spde_hydro.inference.marginals import Marginals, mixture_marginals
from spde_hydro.lazy import cached_property
from spde_hydro.parallel import single_threaded_blas


class Interval(NamedTuple):
    """A hyperparameter's mode and 95% interval."""

    mode: float
    lower: float
    upper: float


class LeftOut(NamedTuple):
    """For each row: its predictor without its own value, and that value's log predictive density."""

    predictor: Marginals
    log_density: Floats


class _Point(NamedTuple):
    mean: Floats
    variance: Floats
    weights: Floats
    converged: bool


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    """What `LatentModel.fit` returns. Marginals have `mean`, `sd`, and the 95% bounds `lower` and `upper`."""

    _conditional: Conditional
    _hyper: HyperPosterior

    @cached_property
    def predictor(self) -> Marginals:
        """Of each row, observed or not."""
        return self._mixed([point[:2] for point in self._points])

    @property
    def hyperparameters(self) -> dict[str, Interval]:
        """Those that were estimated, by names such as `field.range` and `likelihood.sd`."""
        hyper, unknowns = self._hyper, self._conditional.unknowns
        columns = zip(hyper.names, hyper.points[0], hyper.lower, hyper.upper, strict=True)
        return {
            name: Interval(*(unknowns[name].value(float(v)) for v in values)) for name, *values in columns
        }

    @property
    def log_marginal_likelihood(self) -> float:
        """A flat prior has the density 1."""
        return self._hyper.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        return self._hyper.converged and all(point.converged for point in self._points)

    def effects(self, name: str) -> Marginals:
        """Of one component: coefficients, iid effects, or a field's values at the nodes."""
        return self._at(Predictor(self._conditional.stack.effects(name), np.zeros(())))

    def predict(self, rows: Sequence[Any], *, offset: Any = 0.0, mean_of_exp: Any = None) -> Marginals:
        """The predictor for new `rows`: an entry for each component as it was built, or None to omit it."""
        return self._at(self._conditional.stack.predictor(rows, offset, mean_of_exp))

    def draws(
        self,
        count: int = 100,
        rows: Sequence[Any] | None = None,
        *,
        offset: Any = 0.0,
        mean_of_exp: Any = None,
        seed: int = 0,
    ) -> Floats:
        """Joint draws of the predictor, shape (count, rows): for the model's rows, or as in `predict`."""
        check_count(count)
        conditional, rng = self._conditional, np.random.default_rng(seed)
        predictor = (
            conditional.predictor if rows is None else conditional.stack.predictor(rows, offset, mean_of_exp)
        )
        chosen, found = rng.choice(len(self._hyper.weights), count, p=self._hyper.weights), list[Floats]()
        for k, times in zip(*np.unique(chosen, return_counts=True), strict=True):
            mode = self._solved(k)[1]
            found.extend(predictor.each(mode.x[:, None] + mode.gmrf.draws(times, rng)))
        return rng.permutation(np.array(found))

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion, on the scale of the deviance: lower is better."""
        densities, first, second = [], 0.0, 0.0
        for k, (weight, point) in enumerate(zip(self._hyper.weights, self._points, strict=True)):
            logs = self._on_nodes(self._conditional.laplace(self._hyper.values(k)), point)
            densities.append(logsumexp(logs, 0, weight * WEIGHTS[:, None]))
            first, second = first + weight * WEIGHTS @ logs, second + weight * WEIGHTS @ logs**2
        return float(-2 * (logsumexp(densities, 0) - (second - first**2)).sum())

    def leave_one_out(self) -> LeftOut:
        """Without refitting: each row's Gaussian share is taken out of its predictor's marginal."""
        moments, densities = [], []
        for k, point in enumerate(self._points):
            laplace = self._conditional.laplace(self._hyper.values(k))
            kept = np.maximum(1 - point.weights * point.variance, 1e-9)
            shift = -laplace.expected(point.mean, point.variance)[1] * np.sqrt(point.variance) / kept
            # The quadrature is on the posterior marginal, where the likelihood has its mass.
            ratio = (NODES[:, None] ** 2 - kept * (NODES[:, None] - shift) ** 2 + np.log(kept)) / 2
            densities.append(logsumexp(self._on_nodes(laplace, point) + ratio, 0, WEIGHTS[:, None]))
            moments.append((point.mean + shift * np.sqrt(point.variance), point.variance / kept))
        log_density = -logsumexp(-np.array(densities), 0, self._hyper.weights[:, None])
        return LeftOut(self._mixed(moments), np.where(np.isnan(self._conditional.y), np.nan, log_density))

    @cached_property
    def _points(self) -> list[_Point]:
        found = []
        for k in reversed(range(len(self._hyper.weights))):  # the mode last, so that its factor is kept
            mode = self._solved(k)[1]
            found.append(_Point(*_moments(self._conditional.predictor, mode), mode.weights, mode.converged))
        return found[::-1]

    def _solved(self, k: int) -> tuple[Laplace, Mode]:
        with single_threaded_blas():
            return self._conditional.corrected(self._hyper.values(k))

    def _at(self, predictor: Predictor) -> Marginals:
        return self._mixed([_moments(predictor, self._solved(k)[1]) for k in range(len(self._hyper.weights))])

    def _mixed(self, moments: Sequence[tuple[Floats, Floats]]) -> Marginals:
        means, variances = np.array(moments).swapaxes(0, 1)
        return mixture_marginals(self._hyper.weights, means, variances)

    @staticmethod
    def _on_nodes(laplace: Laplace, point: _Point) -> Floats:
        return np.array([laplace.density(point.mean + node * np.sqrt(point.variance))[0] for node in NODES])


def _moments(predictor: Predictor, mode: Mode) -> tuple[Floats, Floats]:
    inner, variance = predictor.spread(mode.x, mode.gmrf)
    return predictor.mean(mode.x, inner, variance), variance
