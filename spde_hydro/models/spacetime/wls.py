"""The weighted least-squares fit of a point variogram and response times to sample variograms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution, least_squares

from spde_hydro.arrays import Bools, Floats
from spde_hydro.errors import InputError, check_choice
from spde_hydro.lazy import cached_property
from spde_hydro.models.spacetime.points import POINT_MODELS, Span
from spde_hydro.models.spacetime.regularise import FilterVariogram
from spde_hydro.models.spacetime.supports import PairHistograms
from spde_hydro.parallel import run_tasks

MARGIN_WEIGHT = 10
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
        """Cells with data, without that of a catchment with itself at no lag, which is 0 in any model."""
        return (self.counts > 0) & ~(self.pairs.same[:, None] & (self.lags_hours == 0))

    @cached_property
    def weights(self) -> Floats:
        """Of the used cells: the root of the count, and ten times that at no distance or no lag."""
        margin = self.pairs.same[:, None] | (self.lags_hours == 0)
        return (np.sqrt(self.counts) * np.where(margin, MARGIN_WEIGHT, 1))[self.used]


@dataclass(frozen=True)
class VariogramFit:
    """The best of several searches."""

    variogram: FilterVariogram
    objective: float
    """Φ, the weighted mean of (sample / model - 1)²."""
    objectives: tuple[float, ...]
    """Φ from each start, ascending. If they differ much, try more starts."""


@dataclass(frozen=True, eq=False)
class _Problem:
    """The objective as a function on the unit cube."""

    samples: Sequence[LaggedSample]
    model: str
    for_kriging: bool

    @cached_property
    def sample(self) -> Floats:
        return np.concatenate([part.semivariance[part.used] for part in self.samples])

    @cached_property
    def level(self) -> float:
        return float(self.sample.mean())

    @cached_property
    def root_weights(self) -> Floats:
        weights = np.concatenate([part.weights for part in self.samples])
        return np.sqrt(weights / weights.sum())

    @cached_property
    def spans(self) -> dict[str, Span]:
        return POINT_MODELS[self.model].spans | _RESPONSE | (_FOR_KRIGING if self.for_kriging else {})

    def variogram(self, unit: Floats) -> FilterVariogram:
        values = {}
        for (name, (low, high, kind)), u in zip(self.spans.items(), unit.tolist(), strict=True):
            value = low + u * (high - low) if kind == "linear" else low * (high / low) ** u
            values[name] = value * self.level if kind == "variance" else value
        family = POINT_MODELS[self.model]
        point = family(**{name: values.pop(name) for name in family.spans})
        return FilterVariogram(point=point, **values)

    def ratios(self, unit: Floats) -> Floats:
        variogram, tiny = self.variogram(unit), 1e-9 * self.level
        model = np.concatenate([variogram(part.pairs, part.lags_hours)[part.used] for part in self.samples])
        return (self.sample + tiny) / (np.maximum(model, 0) + tiny)

    def residuals(self, unit: Floats) -> Floats:
        return self.root_weights * (self.ratios(unit) - 1)

    def log_misfit(self, unit: Floats) -> float:
        return float(np.sum((self.root_weights * np.log(self.ratios(unit))) ** 2))


def fit_samples(
    samples: Sequence[LaggedSample], model: str, *, starts: int, seed: int, for_kriging: bool = False
) -> VariogramFit:
    """Minimise Φ (eq. 21 of the paper) over all the samples. `for_kriging` adds the gauges' errors."""
    check_choice("the point model", model, POINT_MODELS)
    if starts < 1:
        raise InputError(f"starts must be at least 1, not {starts}")
    problem = _Problem(samples, model, for_kriging)
    if not samples or not problem.sample.any():
        raise InputError("the specific discharge does not vary, so it has no variogram: check the records")
    seeds = [(seed, start) for start in range(starts)]
    found = sorted(run_tasks(_search, problem, seeds, "Fitting the variogram"), key=lambda one: one[0])
    return VariogramFit(problem.variogram(found[0][1]), found[0][0], tuple(one[0] for one in found))


def _search(problem: _Problem, seed: tuple[int, int]) -> tuple[float, Floats]:
    """Differential evolution finds a basin, and a trust-region method its lowest point.

    Φ is flat at 1 wherever the model is far too high, so the global stage compares logarithms instead.
    """
    rough = differential_evolution(
        problem.log_misfit,
        [(0, 1)] * len(problem.spans),
        popsize=4,
        maxiter=20,
        polish=False,
        seed=np.random.default_rng(seed),
    )
    fine = least_squares(problem.residuals, rough.x, bounds=(0, 1), diff_step=1e-5, ftol=1e-4, max_nfev=60)
    return 2 * float(fine.cost), fine.x
