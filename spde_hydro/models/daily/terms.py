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


class SimilarRiversField(FieldTerm):
    """A spatial field in which rivers with similar attributes also have similar days.

    The covariance is M (1 + r² G) + σ² G. M is the covariance of a Matérn field in space. G, the likeness, is
    a Matérn-3/2 correlation over the normal scores of the catchments' attributes. r is `likeness_factor` and
    σ is `likeness_sd`. Each attribute has its own correlation length in G, which is long if the attribute
    does not matter.
    """

    lasting = False

    def __init__(self, field: MaternField, normal_scores: Screen, covariate_names: Sequence[str]) -> None:
        """Add the parameters σ and r, and a length for the area and each covariate, to the field's own."""
        self.field = field
        self.normal_scores = normal_scores
        usual_length = _USUAL_LENGTH * np.sqrt(max(len(covariate_names), 1))
        self.lengths = [_length_parameter("area_length", "the area", _USUAL_LENGTH)]
        self.lengths += [
            _length_parameter(f"length_of_{name}", name, usual_length) for name in covariate_names
        ]
        sd_meaning = "How much a day's pattern follows the rivers' attributes"
        factor_meaning = "How much more it follows them between neighbours, as a factor on the field"
        self.parameters = [
            *field.parameters,
            Quantity.sd("likeness_sd", meaning=sd_meaning, spread=SPREAD, start=0.3),
            Quantity(
                "likeness_factor",
                prior=LogNormal(0.7, 1.0),
                start=0.7,
                lower=0.01,
                upper=20.0,
                meaning=factor_meaning,
            ),
            *self.lengths,
        ]

    def spectra(self, point: Values) -> list[Spectrum]:
        return self.field.spectra(point)

    def unresolved(self, point: Values, supports: Supports) -> Floats:
        """The variance of each support that `covariance` leaves out. It has two parts.

        The first is the Matérn field's variation that is too fine for the mesh. The second is for a catchment
        with an attribute beyond the gauges' range. That catchment is predicted as if it were at the end of
        the range, and the variance grows as its likeness G to such a catchment falls.
        """
        factor = point["likeness_factor"]
        lengths = np.array([point[length.name] for length in self.lengths])
        beyond = self.normal_scores.beyond(attributes_of(supports.areas, supports.covariates))
        likeness = matern_3_2(np.sqrt(3) * np.linalg.norm(beyond / lengths, axis=1))
        attribute_variance = point["likeness_sd"] ** 2 + (factor * point["day_sd"]) ** 2
        unexplained_share = np.minimum(2 * (1 - likeness), 1)
        return (1 + factor**2) * self.field.unresolved(
            point, supports
        ) + attribute_variance * unexplained_share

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
        scaled_field = point["likeness_factor"] ** 2 * self.field.covariance(point, pairs)
        attribute_variance = point["likeness_sd"] ** 2

        factor = 1 + point["likeness_factor"] ** 2 * likeness
        slopes: dict[str, Floats | float] = {}
        for name, of_field in self.field.slopes(point, pairs).items():
            slopes[name] = factor * of_field
        slopes["likeness_sd"] = 2 * attribute_variance * likeness
        slopes["likeness_factor"] = 2 * scaled_field * likeness
        by_square = 3 * (scaled_field + attribute_variance) * decay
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
        return self.normal_scores.scores(attributes_of(supports.areas, supports.covariates))


def _length_parameter(name: str, attribute: str, usual_length: float) -> Quantity:
    """The parameter for one attribute's correlation length. Its prior's median is `usual_length`."""
    meaning = f"Difference in {attribute}, in its sds, over which rivers stop being alike"
    return Quantity(
        name, prior=LogNormal(usual_length, 1.0), start=usual_length, lower=0.2, upper=500.0, meaning=meaning
    )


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
    """The terms of the model of one day's shape, √(flow / mean flow), for gauges of these `areas`.

    `screen` holds the quantiles of the gauges' attributes, with which it turns attributes into normal scores.
    """
    field = replace(MaternField.named("day", domain, spread=SPREAD, start=0.7, nu=None), beside_nugget=True)
    return [
        SimilarRiversField(field, screen, covariate_names),
        Nugget("day", spread=SPREAD, start=0.08, small_area=float(np.quantile(areas, 0.1))),
        DayNoise(areas),
        DayIntercept(),
    ]
