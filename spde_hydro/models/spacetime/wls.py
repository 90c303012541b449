"""The weighted least-squares fit of a point variogram and response times to sample variograms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution, least_squares

from spde_hydro.arrays import Bools, Floats
from spde_hydro.errors import InputError, check_choice
from spde_hydro.lazy import cached_property
from spde_hydro.models.spacetime.points import POINT_MODELS, Span
from spde_hydro.models.spacetime.regularise import FilterVariogram
from spde_hydro.models.spacetime.supports import PairHistograms
from spde_hydro.parallel import run_tasks

_MARGIN_WEIGHT = 10
_RESPONSE = {"mu_hours": Span(0.05, 200), "kappa": Span(0, 1, "linear")}
# A few gauges hardly tell κ. Travel time at a constant speed grows as stream length, A^0.6 (Hack's law),
# and speed does not fall downstream; a larger κ would give absurd response times to large targets.
_FOR_KRIGING = {
    "kappa": Span(0, 0.6, "linear"),
    "error_variance": Span(1e-4, 2, "variance"),
    "error_hours": Span(1, 1e4),
}


@dataclass(frozen=True, eq=False)
class LaggedSample:
    """Sample semivariances with the catchments that they are for; arrays have shape (pairs, lags)."""

    pairs: PairHistograms
    lags_hours: Floats
    semivariance: Floats
    counts: Floats

    @cached_property
    def used(self) -> Bools:
        """A mask (pairs, lags) of the semivariances that are fitted.

        They are those with data, except that of a gauge with itself at lag zero, which is always zero.
        """
        return (self.counts > 0) & ~(self.pairs.same[:, None] & (self.lags_hours == 0))

    @cached_property
    def weights(self) -> Floats:
        """The weight of each `used` semivariance in the fit, which is the square root of its count.

        It is multiplied by `_MARGIN_WEIGHT` for a gauge that is paired with itself, and at lag zero.
        """
        margin = self.pairs.same[:, None] | (self.lags_hours == 0)
        return (np.sqrt(self.counts) * np.where(margin, _MARGIN_WEIGHT, 1))[self.used]


@dataclass(frozen=True)
class VariogramFit:
    """The variogram that the best of several searches found, with its misfit."""

    variogram: FilterVariogram
    objective: float
    """Φ, the weighted mean of (sample / model - 1)²."""
    objectives: tuple[float, ...]
    """Φ from each start, ascending. If they differ much, try more starts."""


@dataclass(frozen=True, eq=False)
class _VariogramMisfit:
    """The misfit of a point model to the samples, as a function of a `position` in the unit cube.

    Each coordinate of a position says where a parameter lies between its bounds (its span). A cell is one
    pair of catchments at one lag. The objective Φ is the weighted mean over the cells of (sample / model -
    1)².
    """

    samples: Sequence[LaggedSample]
    model: str
    for_kriging: bool

    @cached_property
    def observed(self) -> Floats:
        """The semivariances of the used cells of all the samples."""
        return np.concatenate([sample.semivariance[sample.used] for sample in self.samples])

    @cached_property
    def mean_semivariance(self) -> float:
        return float(self.observed.mean())

    @cached_property
    def root_weights(self) -> Floats:
        """The square roots of the cells' weights, after the weights are normalised to sum to 1."""
        weights = np.concatenate([sample.weights for sample in self.samples])
        return np.sqrt(weights / weights.sum())

    @cached_property
    def spans(self) -> dict[str, Span]:
        """The parameters that are searched for, in the order of a position's coordinates."""
        spans = POINT_MODELS[self.model].spans | _RESPONSE
        return spans | _FOR_KRIGING if self.for_kriging else spans

    def variogram(self, position: Floats) -> FilterVariogram:
        """The variogram whose parameters are at this position."""
        point_model = POINT_MODELS[self.model]
        of_point = {}
        of_filter = {}
        for (name, span), share in zip(self.spans.items(), position.tolist(), strict=True):
            value = span.at(share, self.mean_semivariance)
            if name in point_model.spans:
                of_point[name] = value
            else:
                of_filter[name] = value
        return FilterVariogram(point=point_model(**of_point), **of_filter)

    def ratios(self, position: Floats) -> Floats:
        """The sample's semivariance over the model's, in each used cell."""
        variogram = self.variogram(position)
        modelled = [variogram(sample.pairs, sample.lags_hours)[sample.used] for sample in self.samples]
        tiny = 1e-9 * self.mean_semivariance
        return (self.observed + tiny) / (np.maximum(np.concatenate(modelled), 0) + tiny)

    def residuals(self, position: Floats) -> Floats:
        """The numbers whose squares add up to Φ."""
        return self.root_weights * (self.ratios(position) - 1)

    def log_misfit(self, position: Floats) -> float:
        """The weighted mean of log(sample / model)²."""
        return float(np.sum((self.root_weights * np.log(self.ratios(position))) ** 2))


class _VariogramOptimum(NamedTuple):
    """Where one search ended, and Φ there."""

    objective: float
    position: Floats


def fit_samples(
    samples: Sequence[LaggedSample], model: str, *, starts: int, seed: int, for_kriging: bool = False
) -> VariogramFit:
    """Fit the named point `model` to all the samples, and keep the best of `starts` searches.

    The objective is the weighted mean of (sample / model - 1)², eq. 21 of Skøien and Blöschl (2006). With
    `for_kriging`, the gauges' own errors are fitted too, and the response time's exponent κ has a tighter
    bound.
    """
    check_choice("the point model", model, POINT_MODELS)
    if starts < 1:
        raise InputError(f"starts must be at least 1, not {starts}")
    misfit = _VariogramMisfit(samples, model, for_kriging)
    if not samples or not misfit.observed.any():
        raise InputError("the specific discharge does not vary, so it has no variogram: check the records")
    seeds = [(seed, start) for start in range(starts)]
    optima = run_tasks(_search, misfit, seeds, "Fitting the variogram")
    best_first = sorted(optima, key=lambda optimum: optimum.objective)
    best = best_first[0]
    objectives = tuple(optimum.objective for optimum in best_first)
    return VariogramFit(misfit.variogram(best.position), best.objective, objectives)


def _search(misfit: _VariogramMisfit, seed: tuple[int, int]) -> _VariogramOptimum:
    """Minimise the misfit from one random start: globally by differential evolution, and then locally.

    The objective is the weighted mean of (sample / model - 1)². It is flat at 1 wherever the model is far too
    high, so the global stage minimises the squared logarithms of the ratios instead.
    """
    # Each parameter is scaled to lie from 0 to 1. The global stage is kept short, with a small population and
    # few generations, since the local stage refines its best point.
    rough = differential_evolution(
        misfit.log_misfit,
        [(0, 1)] * len(misfit.spans),
        popsize=4,
        maxiter=20,
        polish=False,
        seed=np.random.default_rng(seed),
    )
    fine = least_squares(misfit.residuals, rough.x, bounds=(0, 1), diff_step=1e-5, ftol=1e-4, max_nfev=60)
    # SciPy's cost is half the sum of squares.
    return _VariogramOptimum(objective=2 * float(fine.cost), position=fine.x)
