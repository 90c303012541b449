"""What covariates do beyond their slopes: a smooth function of them, and the size of other terms."""

from collections.abc import Callable

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.prior.fields import SUBJECTS
from spde_hydro.models.spde.prior.term import FieldTerm, Quantity, ScaledField
from spde_hydro.models.spde.space import Spectrum, SupportPairs, Supports


class CovariateField(FieldTerm):
    """A Gaussian process over the covariates, by which catchments with like covariates have like runoff.

    `places` gives each catchment's coordinates in the space of the covariates. The covariance is Matérn-3/2:
    σ² (1 + x) exp(-x), where x is √3 times the distance in that space over the range.
    """

    def __init__(self, name: str, spread: float, start: float, places: Callable[[Supports], Floats]) -> None:
        """`name` is `climate` or `year`. The sd's search starts at `start` times the values' `spread`."""
        self.places = places
        self.lasting = name != "year"
        sd_meaning = f"How much {SUBJECTS[name]} follows the covariates, beyond their slopes"
        range_meaning = "Difference in the covariates, in their sds, over which that changes"
        self.parameters = [
            Quantity.sd(f"{name}_covariates_sd", meaning=sd_meaning, spread=spread, start=start),
            Quantity(
                name=f"{name}_covariates_range",
                prior=LogNormal(median=2.0, log_sd=0.7),
                start=2.0,
                lower=0.3,
                upper=20.0,
                meaning=range_meaning,
            ),
        ]

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        x = self._scaled_distances(point, pairs)
        return (1 + x) * self._decay(point, x)

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        """The covariance's derivatives by log σ and by the log range, under the parameters' names."""
        x = self._scaled_distances(point, pairs)
        decay = self._decay(point, x)
        sd, range_ = self.parameters
        return {sd.name: 2 * (1 + x) * decay, range_.name: x * x * decay}

    def _scaled_distances(self, point: Values, pairs: SupportPairs) -> Floats:
        """The x of each pair. It is zero where each catchment is paired only with itself."""
        if pairs.second is None:
            return np.zeros(1)
        _, range_ = self.parameters
        return pairs.distances(self.places) * (np.sqrt(3) / point[range_.name])

    def _decay(self, point: Values, x: Floats) -> Floats:
        """σ² exp(-x)."""
        sd, _ = self.parameters
        return point[sd.name] ** 2 * np.exp(-x)


class Scaled(FieldTerm):
    """Another term, whose sd in each catchment is multiplied by `factor` ** z.

    The `factor` is a parameter, and z is the catchment's standardised covariate, which `along` gives.
    """

    def __init__(self, term: FieldTerm, factor: Quantity, along: Callable[[Supports], Floats]) -> None:
        self.term = term
        self.factor = factor.name
        self.along = along
        self.lasting = term.lasting
        self.parameters = [*term.parameters, factor]

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        return self.term.covariance(point, pairs) * self._scale(point, pairs)

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        """The covariance's derivatives by the logarithms of the inner term's parameters and of the factor."""
        unscaled = self.term.slopes(point, pairs)
        first, second = pairs.sides(self.along)
        unscaled[self.factor] = self.term.covariance(point, pairs) * (first + second)
        scale = self._scale(point, pairs)
        return {name: change * scale for name, change in unscaled.items()}

    def spectra(self, point: Values) -> list[Spectrum]:
        return self.term.spectra(point)

    def unresolved(self, point: Values, supports: Supports) -> Floats:
        return self.term.unresolved(point, supports) * point[self.factor] ** (2 * self.along(supports))

    def markov(self, point: Values, supports: Supports) -> ScaledField | None:
        """The inner term as a field on the mesh, with its multipliers scaled; None if it is no such field."""
        unscaled = self.term.markov(point, supports)
        if unscaled is None:
            return None
        return ScaledField(unscaled.field, unscaled.factors * point[self.factor] ** self.along(supports))

    def _scale(self, point: Values, pairs: SupportPairs) -> Floats:
        """The product of both sides' factors, for each pair."""
        first, second = pairs.sides(lambda supports: point[self.factor] ** self.along(supports))
        return first * second
