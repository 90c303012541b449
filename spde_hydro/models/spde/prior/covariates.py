"""What covariates do beyond their slopes: a smooth function of them, and the size of other terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.fields.matern import Matern
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.hyper import Values
from spde_hydro.models.spde.prior.fields import SUBJECTS
from spde_hydro.models.spde.prior.term import FieldTerm, Quantity
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Spectrum, SupportPairs, Supports

_RANKS = (np.arange(21) + 0.5) / 21
_LEAST_GAUGES = 30
_RESIDUAL_DF = 3
_BY_CHANCE = 0.2
"""How often one of all the covariates may seem to set the residuals' size when none does."""


class Screen(NamedTuple):
    """A first look at the covariates, by a sparse, robust regression of the gauges' means; or none."""

    knots: Floats = np.empty((0, 0))
    """Shape (covariates, ranks): the gauges' quantiles."""
    relevance: Floats = np.empty(0)
    """Each covariate's share of the slopes, in which those under three standard errors count less."""
    erratic: int = -1
    """The covariate along which the residuals grow or shrink, if one does."""

    @classmethod
    def among(cls, means: Floats) -> "Screen":
        """One that only gives normal scores, among the rows of these values."""
        return cls(np.quantile(means, _RANKS, axis=0).T)

    @classmethod
    def of(cls, gauges: Gauges) -> "Screen":
        rows = gauges.recorded
        if not gauges.covariates or len(rows) < _LEAST_GAUGES:
            return cls()
        means, y = gauges.covariate_values[rows].mean(axis=1), row_means(gauges.values[rows])
        knots = cls.among(means).knots
        z = cls(knots).scores(means)
        z = (z - z.mean(axis=0)) / z.std(axis=0).clip(1e-9)
        y = Power(y.mean(), 0.5 if y.min() >= 0 else None).forward(y)
        y = (y - y.mean()) / y.std().clip(1e-100)
        variances, weights = np.full(z.shape[1], 1 / z.shape[1]), np.full(len(y), 2.0)
        for _ in range(50):  # Student's t for the slopes and for the residuals, by reweighting
            covariance = np.linalg.inv(z.T * weights @ z + np.diag(1 / variances))
            slopes = covariance @ z.T @ (weights * y)
            squares, residuals = slopes**2 + covariance.diagonal(), y - z @ slopes
            errors = residuals**2 + (z @ covariance * z).sum(axis=1) + 1e-6
            weights = (_RESIDUAL_DF + 1) / (_RESIDUAL_DF * np.average(errors, weights=weights) + errors)
            variances = (2 * len(squares) / (1 / variances).sum() + squares) / 3
        sizes = np.log(abs(residuals) + 0.2 * np.median(abs(residuals)) + 1e-9)
        t = z.T @ (sizes - sizes.mean()) / np.sqrt(len(y)) / sizes.std().clip(1e-9)
        erratic = int(np.argmax(abs(t))) if abs(t).max() > -ndtri(min(_BY_CHANCE / len(t), 0.05) / 2) else -1
        relevance = abs(slopes) * slopes**2 / (slopes**2 + 9 * covariance.diagonal()) + 1e-12
        return cls(knots, relevance / relevance.sum(), erratic)

    def scores(self, means: Floats) -> Floats:
        """Normal scores among the gauges, constant beyond their range."""
        found = np.empty(means.shape)
        for k, knots in enumerate(self.knots):
            values, which = np.unique(knots, return_inverse=True)
            found[:, k] = np.interp(
                means[:, k], values, np.bincount(which, ndtri(_RANKS)) / np.bincount(which)
            )
        return found

    def beyond(self, means: Floats) -> Floats:
        """How far values are outside the range of the `scores`, if those went on at their mean slope."""
        low = self.knots[:, 0]
        high = self.knots[:, -1]
        slopes = np.ptp(ndtri(_RANKS)) / np.where(high > low, high - low, np.inf)
        return slopes * abs(means - np.clip(means, low, high))

    def along(self, k: int, supports: Supports) -> Floats:
        return Screen(self.knots[[k]]).scores(supports.covariates[..., [k]].mean(axis=1))[:, 0]

    def places(self, supports: Supports) -> Floats:
        return self.scores(supports.covariates.mean(axis=1)) * np.sqrt(self.relevance)


class CovariateField(FieldTerm):
    """Catchments with like covariates have like runoff: a Matérn-3/2 process over their `places`."""

    def __init__(self, name: str, spread: float, start: float, places: Callable[[Supports], Floats]) -> None:
        self.places, self.lasting = places, name != "year"
        size = f"How much {SUBJECTS[name]} follows the covariates, beyond their slopes"
        reach = "Difference in the covariates, in their sds, over which that changes"
        self.parameters = [
            Quantity.sd(f"{name}_covariates_sd", size, spread, start),
            Quantity(f"{name}_covariates_range", LogNormal(2.0, 0.7), 2.0, 0.3, 20.0, reach),
        ]

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        x, decay = self._decay(point, pairs)
        return (1 + x) * decay

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        (x, decay), (sd, range_) = self._decay(point, pairs), self.parameters
        return {sd.name: 2 * (1 + x) * decay, range_.name: x * x * decay}

    def _decay(self, point: Values, pairs: SupportPairs) -> tuple[Floats, Floats]:
        sd, range_ = (point[p.name] for p in self.parameters)
        x = np.zeros(1) if pairs.second is None else pairs.distances(self.places) * (np.sqrt(3) / range_)
        return x, sd**2 * np.exp(-x)


class Scaled(FieldTerm):
    """Another term, whose sd is multiplied by a `factor` for each unit `along` a covariate."""

    def __init__(self, term: FieldTerm, factor: Quantity, along: Callable[[Supports], Floats]) -> None:
        self.term, self.factor, self.along = term, factor.name, along
        self.lasting, self.parameters = term.lasting, [*term.parameters, factor]

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        return self.term.covariance(point, pairs) * self._scale(point, pairs)

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        own = self.term.slopes(point, pairs)
        own[self.factor] = self.term.covariance(point, pairs) * np.add(*pairs.sides(self.along))
        scale = self._scale(point, pairs)
        return {name: change * scale for name, change in own.items()}

    def spectra(self, point: Values) -> list[Spectrum]:
        return self.term.spectra(point)

    def unresolved(self, point: Values, supports: Supports) -> Floats:
        return self.term.unresolved(point, supports) * point[self.factor] ** (2 * self.along(supports))

    def markov(self, point: Values, supports: Supports) -> tuple[Matern, Floats] | None:
        own = self.term.markov(point, supports)
        return own and (own[0], own[1] * point[self.factor] ** self.along(supports))

    def _scale(self, point: Values, pairs: SupportPairs) -> Floats:
        return np.multiply(*pairs.sides(lambda own: point[self.factor] ** self.along(own)))
