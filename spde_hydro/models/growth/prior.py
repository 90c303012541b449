"""The prior of the three fields that make a growth curve."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.frequency import Curves
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.inference.hyper import Hyperparameter, Values
from spde_hydro.models.growth.sites import GrowthSites

_LARGEST_L_CV = 0.95


class SitePairs(NamedTuple):
    """Each of some sites with each of some others. Their attributes must be standardised."""

    distances: Floats
    overlaps: Floats
    likeness: Floats
    """The inner products of the attributes."""

    @classmethod
    def of(cls, first: GrowthSites, second: GrowthSites) -> "SitePairs":
        return cls(first.distances(second), first.overlaps(second), first.attributes @ second.attributes.T)

    @classmethod
    def with_themselves(cls, sites: GrowthSites) -> "SitePairs":
        """One pair for each site."""
        count = len(sites.places)
        return cls(np.zeros(count), np.ones(count), (sites.attributes**2).sum(axis=1))


class Ratio(NamedTuple):
    """A field: a regional mean, slopes on the attributes, a Matérn-3/2 field, and each river's own part."""

    name: str
    words: str
    centre: float
    centre_sd: float
    """Of the regional mean's prior."""
    spread: float
    """What the sd of the Matérn field is unlikely to pass. The other two parts have half of it."""

    def parameters(self, usual_range: float) -> list[Hyperparameter]:
        def sd(part: str, bound: float) -> Hyperparameter:
            return Hyperparameter(
                f"{self.name}_{part}", PCSigma(bound, 0.1), bound / 3, bound / 300, 20 * bound
            )

        prior = LogNormal(usual_range, 1.0)
        return [
            sd("sd", self.spread),
            Hyperparameter(f"{self.name}_range", prior, usual_range, usual_range / 30, 30 * usual_range),
            sd("slopes_sd", self.spread / 2),
            sd("local_sd", self.spread / 2),
        ]

    def meanings(self) -> dict[str, str]:
        return {
            f"{self.name}_sd": f"How much {self.words} varies from place to place",
            f"{self.name}_range": f"Distance beyond which places are nearly unrelated in {self.words}",
            f"{self.name}_slopes_sd": f"How much {self.words} follows the area and the covariates",
            f"{self.name}_local_sd": f"How much {self.words} differs between neighbouring rivers",
        }

    def covariance(self, point: Values, pairs: SitePairs) -> Floats:
        x = self._scaled(point, pairs)
        return (
            self.centre_sd**2
            + point[f"{self.name}_sd"] ** 2 * (1 + x) * np.exp(-x)
            + point[f"{self.name}_slopes_sd"] ** 2 * pairs.likeness
            + point[f"{self.name}_local_sd"] ** 2 * pairs.overlaps
        )

    def slopes(self, point: Values, pairs: SitePairs) -> dict[str, Floats]:
        """Of the covariance, by the logarithm of each parameter."""
        x = self._scaled(point, pairs)
        decay = point[f"{self.name}_sd"] ** 2 * np.exp(-x)
        return {
            f"{self.name}_sd": 2 * (1 + x) * decay,
            f"{self.name}_range": x**2 * decay,
            f"{self.name}_slopes_sd": 2 * point[f"{self.name}_slopes_sd"] ** 2 * pairs.likeness,
            f"{self.name}_local_sd": 2 * point[f"{self.name}_local_sd"] ** 2 * pairs.overlaps,
        }

    def _scaled(self, point: Values, pairs: SitePairs) -> Floats:
        return np.sqrt(12) * pairs.distances / point[f"{self.name}_range"]


RATIOS = (
    Ratio("scale", "the logarithm of the relative scale (L-CV)", np.log(0.25), 2.0, 0.4),
    Ratio("shape", "the shape (L-skewness)", 0.15, 0.25, 0.1),
    Ratio("dry", "the share of dry years (as an angle)", 0.0, 1.0, 0.4),
)
"""In the order of the columns of `sampling`. The last is left out where no year is dry."""


def as_fields(curves: Curves) -> Floats:
    """The values of the three fields, along a last axis."""
    return np.stack(
        [np.log(np.maximum(curves.l_cv, 1e-3)), curves.l_skew, np.arcsin(np.sqrt(curves.dry))], -1
    )


def as_curves(fields: Floats) -> Curves:
    """The inverse of `as_fields`. An angle below zero is a river that never dries."""
    l_cv = np.exp(np.minimum(fields[..., 0], np.log(_LARGEST_L_CV)))
    return Curves(l_cv, fields[..., 1], np.sin(np.clip(fields[..., 2], 0, np.pi / 2)) ** 2)
