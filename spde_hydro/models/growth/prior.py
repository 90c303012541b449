"""The prior of the three fields that make a growth curve."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.frequency import Curves
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.inference.log_posterior import Hyperparameter, Values
from spde_hydro.models.growth.correlation import matern_3_2
from spde_hydro.models.growth.sites import GrowthSites

_LARGEST_L_CV = 0.95


class SitePairs(NamedTuple):
    """What the prior needs to know of pairs of sites, whose attributes must be standardised."""

    distances: Floats
    overlaps: Floats
    likeness: Floats
    """The inner products of the attributes."""

    @classmethod
    def of(cls, first: GrowthSites, second: GrowthSites) -> "SitePairs":
        """Pair each of the first sites with each of the second, in arrays of shape (first, second)."""
        return cls(first.distances(second), first.overlaps(second), first.attributes @ second.attributes.T)

    @classmethod
    def with_themselves(cls, sites: GrowthSites) -> "SitePairs":
        """Pair each site with itself alone, in arrays of shape (sites,)."""
        count = len(sites.places)
        return cls(np.zeros(count), np.ones(count), (sites.attributes**2).sum(axis=1))


class RatioField(NamedTuple):
    """The prior of one parameter of the growth curves, such as the L-skewness, as a spatial field.

    The field is the sum of four parts: a regional mean, a regression on the catchments' attributes, a
    Matérn-3/2 field, and a local part that only overlapping catchments share.
    """

    name: str
    description: str
    """What the field is, for the table of parameters."""
    centre: float
    centre_sd: float
    """The mean and sd of the regional mean's prior."""
    spread: float
    """What the sd of the Matérn field is unlikely to pass. The other two parts have half of it."""

    def parameters(self, usual_range: float) -> list[Hyperparameter]:
        """The field's three sds and its range, with their priors, starts and bounds."""

        def sd(part: str, bound: float) -> Hyperparameter:
            return Hyperparameter(
                f"{self.name}_{part}",
                prior=PCSigma(bound, 0.1),
                start=bound / 3,
                lower=bound / 300,
                upper=20 * bound,
            )

        prior = LogNormal(usual_range, 1.0)
        return [
            sd("sd", self.spread),
            Hyperparameter(
                f"{self.name}_range", prior, start=usual_range, lower=usual_range / 30, upper=30 * usual_range
            ),
            sd("slopes_sd", self.spread / 2),
            sd("local_sd", self.spread / 2),
        ]

    def meanings(self) -> dict[str, str]:
        """What each of the field's parameters means, by its name."""
        return {
            f"{self.name}_sd": f"How much {self.description} varies from place to place",
            f"{self.name}_range": f"Distance beyond which places are nearly unrelated in {self.description}",
            f"{self.name}_slopes_sd": f"How much {self.description} follows the area and the covariates",
            f"{self.name}_local_sd": f"How much {self.description} differs between neighbouring rivers",
        }

    def covariance(self, point: Values, pairs: SitePairs) -> Floats:
        """The field's prior covariance for these pairs: the sum of those of its four parts."""
        return (
            self.centre_sd**2
            + matern_3_2(self._scaled_distances(point, pairs), variance=point[f"{self.name}_sd"] ** 2)
            + point[f"{self.name}_slopes_sd"] ** 2 * pairs.likeness
            + point[f"{self.name}_local_sd"] ** 2 * pairs.overlaps
        )

    def slopes(self, point: Values, pairs: SitePairs) -> dict[str, Floats]:
        """The covariance's derivative by the logarithm of each parameter.

        The Matérn part is σ² (1 + x) exp(-x) at the scaled distance x. Its derivative by the logarithm of the
        range is therefore σ² x² exp(-x).
        """
        x = self._scaled_distances(point, pairs)
        decay = point[f"{self.name}_sd"] ** 2 * np.exp(-x)
        return {
            f"{self.name}_sd": 2 * (1 + x) * decay,
            f"{self.name}_range": x**2 * decay,
            f"{self.name}_slopes_sd": 2 * point[f"{self.name}_slopes_sd"] ** 2 * pairs.likeness,
            f"{self.name}_local_sd": 2 * point[f"{self.name}_local_sd"] ** 2 * pairs.overlaps,
        }

    def _scaled_distances(self, point: Values, pairs: SitePairs) -> Floats:
        """The distances times √12 over the range, at which the correlation has fallen to about 0.14."""
        return np.sqrt(12) * pairs.distances / point[f"{self.name}_range"]


RATIOS = (
    RatioField(
        "scale", "the logarithm of the relative scale (L-CV)", centre=np.log(0.25), centre_sd=2.0, spread=0.4
    ),
    RatioField("shape", "the shape (L-skewness)", centre=0.15, centre_sd=0.25, spread=0.1),
    RatioField("dry", "the share of dry years (as an angle)", centre=0.0, centre_sd=1.0, spread=0.4),
)
"""In the order of the columns of `sampling`. The last is left out where no year is dry."""


def as_fields(curves: Curves) -> Floats:
    """The fields log L-CV, L-skewness and arcsin √(dry share) of these curves, along a last axis."""
    return np.stack(
        [np.log(np.maximum(curves.l_cv, 1e-3)), curves.l_skew, np.arcsin(np.sqrt(curves.dry))], -1
    )


def as_curves(fields: Floats) -> Curves:
    """Turn the fields log L-CV, L-skewness and arcsin √(dry share), along the last axis, into curves.

    The L-CV is capped. A negative third field gives a dry share of zero.
    """
    l_cv = np.exp(np.minimum(fields[..., 0], np.log(_LARGEST_L_CV)))
    return Curves(l_cv, fields[..., 1], np.sin(np.clip(fields[..., 2], 0, np.pi / 2)) ** 2)
