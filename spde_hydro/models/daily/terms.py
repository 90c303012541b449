"""The terms of a day's shape, and the prior that they make."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.growth.correlation import matern_3_2
from spde_hydro.models.spde.prior.errors import GaugeEffect
from spde_hydro.models.spde.prior.fields import MaternField, Nugget
from spde_hydro.models.spde.prior.screen import Screen
from spde_hydro.models.spde.prior.term import FieldTerm, Quantity, Term
from spde_hydro.models.spde.space import Domain, Spectrum, SupportPairs, Supports

SPREAD = 0.4
"""The usual sd of a shape, √(flow / mean flow). It scales the priors."""
_INTERCEPT_SD = 4.0
_USUAL_LENGTH = 2.5
"""In normal scores, for a single attribute."""


def attributes_of(areas: Floats, covariates: Floats) -> Floats:
    """Shape (catchments, 1 + covariates): the logarithm of the area, and each covariate's mean."""
    return np.column_stack([np.log(areas), covariates.mean(axis=1)])


class LikeRivers(FieldTerm):
    """A Matérn field M, and a Matérn-3/2 correlation G over the attributes' normal scores.

    The covariance is M (1 + r² G) + σ² G: like rivers have like days, and more so if they are near. Each
    attribute has a length of its own in G, which is long for one that does not matter.
    """

    lasting = False

    def __init__(self, field: MaternField, screen: Screen, covariate_names: Sequence[str]) -> None:
        self.field = field
        self.screen = screen
        usual = _USUAL_LENGTH * np.sqrt(max(len(covariate_names), 1))
        self.lengths = [_length("area_length", "the area", _USUAL_LENGTH)]
        self.lengths += [_length(f"length_of_{name}", name, usual) for name in covariate_names]
        anywhere = "How much a day's pattern follows the rivers' attributes"
        nearby = "How much more it follows them between neighbours, as a factor on the field"
        self.parameters = [
            *field.parameters,
            Quantity.sd("likeness_sd", anywhere, SPREAD, 0.3),
            Quantity("likeness_factor", LogNormal(0.7, 1.0), 0.7, 0.01, 20.0, nearby),
            *self.lengths,
        ]

    def spectra(self, point: Values) -> list[Spectrum]:
        return self.field.spectra(point)

    def unresolved(self, point: Values, supports: Supports) -> Floats:
        """What the mesh loses, and what rivers may differ by where an attribute is beyond the gauges' range.

        Such a river is predicted as one at the end of the range, and G tells how far off that may be.
        """
        factor = point["likeness_factor"]
        lengths = np.array([point[length.name] for length in self.lengths])
        beyond = self.screen.beyond(attributes_of(supports.areas, supports.covariates))
        likeness = matern_3_2(np.sqrt(3) * np.linalg.norm(beyond / lengths, axis=1))
        alike_variance = point["likeness_sd"] ** 2 + (factor * point["day_sd"]) ** 2
        unlike = np.minimum(2 * (1 - likeness), 1)
        return (1 + factor**2) * self.field.unresolved(point, supports) + alike_variance * unlike

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        field = self.field.covariance(point, pairs)
        likeness = matern_3_2(np.sqrt(3 * sum(self._squared_distances(point, pairs))))
        return field + (point["likeness_factor"] ** 2 * field + point["likeness_sd"] ** 2) * likeness

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        """The covariance's derivative by the logarithm of each parameter.

        G is (1 + x) exp(-x), where x² is 3 times the sum of the attributes' squared distances s. So its
        derivative by the logarithm of an attribute's length is 3 s exp(-x).
        """
        squares = list(self._squared_distances(point, pairs))
        x = np.sqrt(3 * sum(squares))
        decay = np.exp(-x)
        likeness = (1 + x) * decay
        nearby = point["likeness_factor"] ** 2 * self.field.covariance(point, pairs)
        anywhere = point["likeness_sd"] ** 2

        factor = 1 + point["likeness_factor"] ** 2 * likeness
        slopes: dict[str, Floats | float] = {}
        for name, of_field in self.field.slopes(point, pairs).items():
            slopes[name] = factor * of_field
        slopes["likeness_sd"] = 2 * anywhere * likeness
        slopes["likeness_factor"] = 2 * nearby * likeness
        by_square = 3 * (nearby + anywhere) * decay
        for length, square in zip(self.lengths, squares, strict=True):
            slopes[length.name] = by_square * square
        return slopes

    def _squared_distances(self, point: Values, pairs: SupportPairs) -> Iterator[Floats]:
        """Yield, for each attribute, the pairs' squared differences in units of its length."""
        first, second = pairs.sides(self._scores)
        for k, length in enumerate(self.lengths):
            yield ((first[..., k] - second[..., k]) / point[length.name]) ** 2

    def _scores(self, supports: Supports) -> Floats:
        """The normal scores (supports, attributes) that the attributes have among the gauges'."""
        return self.screen.scores(attributes_of(supports.areas, supports.covariates))


def _length(name: str, attribute: str, usual: float) -> Quantity:
    """The parameter for one attribute's correlation length, whose prior has the median `usual`."""
    meaning = f"Difference in {attribute}, in its sds, over which rivers stop being alike"
    return Quantity(name, LogNormal(usual, 1.0), usual, 0.2, 500.0, meaning)


class DayIntercept(FieldTerm):
    """A day's mean over the whole region. Its prior is so wide that the gauges alone tell it."""

    lasting = False
    parameters = ()

    def covariance(self, point: Values, pairs: SupportPairs) -> float:
        return _INTERCEPT_SD**2


class DayNoise(GaugeEffect):
    """What only one gauge sees on a day. Its sd is a power of the area."""

    lasting = False

    def __init__(self, areas: Floats) -> None:
        super().__init__(SPREAD, areas, heavy_tails=False)
        sd, area_factor = self.parameters
        self.parameters = [replace(sd, meaning="Typical departure of a gauge on a single day"), area_factor]


def shape_terms(domain: Domain, areas: Floats, screen: Screen, covariate_names: Sequence[str]) -> list[Term]:
    """The terms of a day's shape, for gauges of these `areas` whose attributes' quantiles are in `screen`."""
    field = replace(MaternField.named("day", domain, SPREAD, 0.7, None), beside_nugget=True)
    return [
        LikeRivers(field, screen, covariate_names),
        Nugget("day", SPREAD, 0.08, float(np.quantile(areas, 0.1))),
        DayNoise(areas),
        DayIntercept(),
    ]
