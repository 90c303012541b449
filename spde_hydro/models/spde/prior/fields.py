"""The terms of true runoff."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.matern import Matern
from spde_hydro.fields.priors import LogNormal, PCRange
from spde_hydro.fields.shifts import NU_LIMITS
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.prior.term import FieldTerm, Quantity, ScaledField
from spde_hydro.models.spde.space import Domain, Spectrum, SupportPairs, Supports

SUBJECTS = {
    "climate": "the long-term pattern",
    "year": "a single year's pattern",
    "day": "a single day's pattern",
    "coefficient": "the varying covariate's effect",
}
_REPLICATED = ("year", "day")
USUAL_NU = 0.5
_NUGGET_AREA = 1e8


@dataclass(frozen=True)
class MaternField(FieldTerm):
    """A Matérn field, averaged over each catchment ("support"). Its parameters are the sd, the range and ν.

    It is `lasting` if all years share it. `beside_nugget` says that the model also has a nugget. With
    `times`, which gives a covariate's value for each support, the field is multiplied by that value, and so
    is a regression coefficient that varies in space.
    """

    parameters: tuple[Quantity, Quantity, Quantity]
    lasting: bool
    beside_nugget: bool = False
    times: Callable[[Supports], Floats] | None = None

    @classmethod
    def named(cls, name: str, domain: Domain, spread: float, start: float, nu: float | None) -> "MaternField":
        """The field of this `name`, which is a key of `SUBJECTS`, with priors that are scaled to the data.

        The sd's prior follows the values' `spread`, and its search starts at `start` times that spread. The
        range's prior follows the region's diameter. The smoothness is held at `nu`, or is estimated if `nu`
        is None.
        """
        subject = SUBJECTS[name]
        diameter = domain.grading.diameter
        sd = Quantity.sd(
            f"{name}_sd",
            meaning=f"How much {subject} varies from place to place",
            spread=spread,
            start=start,
            bound=3.0,
        )
        range_ = Quantity(
            name=f"{name}_range",
            prior=PCRange(bound=diameter / 20, probability=0.1),
            start=diameter / 3,
            lower=diameter / 2000,
            upper=domain.max_range,
            meaning=f"Distance beyond which places are nearly unrelated in {subject}",
            unit="km",
        )
        smoothness = Quantity(
            name=f"{name}_nu",
            prior=LogNormal(median=USUAL_NU, log_sd=0.7),
            start=USUAL_NU,
            lower=NU_LIMITS[0],
            upper=NU_LIMITS[1],
            meaning=f"Smoothness of {subject}: 0.1 is very rough, 2 is smooth",
        )
        if nu is not None:
            smoothness = replace(smoothness, start=nu, lower=nu, upper=nu)
        return cls((sd, range_, smoothness), lasting=name not in _REPLICATED)

    def spectra(self, point: Values) -> list[Spectrum]:
        return [self._spectrum(point)]

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        return self._variance(point, pairs) * pairs.matern(self._spectrum(point))

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        """The covariance's derivatives by the logarithms of the sd, the range and ν, under their names."""
        covariance, by_range, by_nu = self._variance(point, pairs) * pairs.matern_slopes(
            self._spectrum(point)
        )
        sd, range_, nu = self.parameters
        covariance *= 2  # the derivative of σ² by log σ is 2σ²
        return {sd.name: covariance, range_.name: by_range, nu.name: by_nu}

    def unresolved(self, point: Values, supports: Supports) -> Floats | float:
        """The variance of each support that is lost because the mesh is too coarse for the support.

        A mesh with an area a to each node carries the wavenumbers k² < 4π/a, and a Matérn field has the share
        (1 + k²/κ²)^-ν of its variance above k. The loss is the variance between the mesh's scale and the
        support's. If the model has a nugget, that already stands for the scales that the mesh misses at the
        gauges, so those are not counted again.
        """
        parts = supports.parts
        if not parts.areal:
            return 0.0
        range_, nu = self._spectrum(point)

        def share_finer_than(area: Floats) -> Floats:
            # This is (1 + k²/κ²)^-ν, with k² = 4π / area and κ² = 8ν / range².
            return (1 + 4 * np.pi * range_**2 / (8 * nu * area)) ** -nu

        node_areas = supports.projector @ parts.mesh.node_areas
        finest_areas = supports.areas
        if self.beside_nugget:
            finest_areas = np.maximum(finest_areas, parts.usual_node_area)
        lost_share = np.maximum(share_finer_than(node_areas) - share_finer_than(finest_areas), 0)
        return (self._sd(point) * self._factors(supports)) ** 2 * lost_share

    def markov(self, point: Values, supports: Supports) -> ScaledField:
        """The field as a Markov field on the mesh, with the number that multiplies it in each support."""
        range_, nu = self._spectrum(point)
        field = Matern(supports.parts.mesh, range=range_, sigma=self._sd(point), nu=nu)
        return ScaledField(field, self._factors(supports))

    def _sd(self, point: Values) -> float:
        sd, _, _ = self.parameters
        return point[sd.name]

    def _spectrum(self, point: Values) -> Spectrum:
        _, range_, nu = self.parameters
        return Spectrum(point[range_.name], point[nu.name])

    def _variance(self, point: Values, pairs: SupportPairs) -> Floats | float:
        """σ², times the product of each pair's two values of `times` if there is such a covariate."""
        if self.times is None:
            return self._sd(point) ** 2
        first, second = pairs.sides(self.times)
        return self._sd(point) ** 2 * (first * second)

    def _factors(self, supports: Supports) -> Floats:
        if self.times is None:
            return np.ones(len(supports))
        return self.times(supports)


class Nugget(FieldTerm):
    """White noise, averaged over each catchment: the covariance τ² |A∩B| / (|A||B|), with τ for 100 km².

    A catchment smaller than `small_area` gets the variance of one of that area, since few gauges are so
    small.
    """

    def __init__(self, name: str, spread: float, start: float, small_area: float) -> None:
        meaning = f"Purely local variation of {SUBJECTS[name]}, over 100 km²"
        self.parameters = [Quantity.sd(f"{name}_nugget", meaning=meaning, spread=spread, start=start)]
        self.lasting = name not in _REPLICATED
        self.small_area = small_area

    def scale(self, areas: Floats) -> Floats:
        """The sd of a mean over these areas, for τ = 1."""
        return np.sqrt(_NUGGET_AREA / np.maximum(areas, self.small_area))

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        """The pairs' overlap |A∩B| / √(|A||B|), times the nugget's sd in each of the two catchments."""
        sd = point[self.parameters[0].name]
        first, second = pairs.sides(lambda supports: sd * self.scale(supports.areas))
        return pairs.shared * first * second


class YearIntercept(FieldTerm):
    """One departure for each year, which all places share."""

    lasting = False

    def __init__(self, spread: float, start: float) -> None:
        meaning = "How much wetter or drier a year is over the whole region"
        self.parameters = [Quantity.sd("year_intercept_sd", meaning=meaning, spread=spread, start=start)]

    def covariance(self, point: Values, pairs: SupportPairs) -> float:
        return point["year_intercept_sd"] ** 2
