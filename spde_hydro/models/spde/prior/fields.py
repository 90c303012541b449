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
    """A Matérn field, averaged over each support. Its parameters are the sd, the range and ν.

    With `times`, which gives a number for each support, it is a slope that varies in space.
    """

    parameters: tuple[Quantity, Quantity, Quantity]
    lasting: bool
    beside_nugget: bool = False
    times: Callable[[Supports], Floats] | None = None

    @classmethod
    def named(cls, name: str, domain: Domain, spread: float, start: float, nu: float | None) -> "MaternField":
        """One of `SUBJECTS`, with priors that are scaled to the data. Without a `nu`, it is estimated."""
        subject = SUBJECTS[name]
        diameter = domain.grading.diameter
        sd = Quantity.sd(f"{name}_sd", f"How much {subject} varies from place to place", spread, start, 3.0)
        range_ = Quantity(
            name=f"{name}_range",
            prior=PCRange(diameter / 20, 0.1),
            start=diameter / 3,
            lower=diameter / 2000,
            upper=domain.max_range,
            meaning=f"Distance beyond which places are nearly unrelated in {subject}",
            unit="km",
        )
        smoothness = Quantity(
            name=f"{name}_nu",
            prior=LogNormal(USUAL_NU, 0.7),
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
        covariance, by_range, by_nu = self._variance(point, pairs) * pairs.matern_slopes(
            self._spectrum(point)
        )
        sd, range_, nu = self.parameters
        covariance *= 2  # it goes with the square of the sd
        return {sd.name: covariance, range_.name: by_range, nu.name: by_nu}

    def unresolved(self, point: Values, supports: Supports) -> Floats | float:
        """The variance that is lost where the mesh is too coarse for a region.

        A mesh with an area a to each node carries the wavenumbers k² < 4π/a, and a Matérn field has the
        share (1 + k²/κ²)^-ν of its variance above k. A nugget holds what is lost at the gauges too.
        """
        parts = supports.parts
        if not parts.areal:
            return 0.0
        range_, nu = self._spectrum(point)

        def share_finer_than(area: Floats) -> Floats:
            return (1 + 4 * np.pi * range_**2 / (8 * nu * area)) ** -nu

        node_areas = supports.projector @ parts.mesh.node_areas
        finest_areas = supports.areas
        if self.beside_nugget:
            finest_areas = np.maximum(finest_areas, parts.usual_node_area)
        lost_share = np.maximum(share_finer_than(node_areas) - share_finer_than(finest_areas), 0)
        return (self._sd(point) * self._factors(supports)) ** 2 * lost_share

    def markov(self, point: Values, supports: Supports) -> ScaledField:
        range_, nu = self._spectrum(point)
        field = Matern(supports.parts.mesh, range=range_, sigma=self._sd(point), nu=nu)
        return ScaledField(field, self._factors(supports))

    def _sd(self, point: Values) -> float:
        return point[self.parameters[0].name]

    def _spectrum(self, point: Values) -> Spectrum:
        _, range_, nu = self.parameters
        return Spectrum(point[range_.name], point[nu.name])

    def _variance(self, point: Values, pairs: SupportPairs) -> Floats | float:
        """What the pairs' covariance in a field of variance one is multiplied by."""
        if self.times is None:
            return self._sd(point) ** 2
        first, second = pairs.sides(self.times)
        return self._sd(point) ** 2 * (first * second)

    def _factors(self, supports: Supports) -> Floats:
        if self.times is None:
            return np.ones(len(supports))
        return self.times(supports)


class Nugget(FieldTerm):
    """White noise, averaged over each support: the covariance τ² |A∩B| / (|A||B|), with τ for 100 km².

    It stops growing below `small_area`, where gauges are few.
    """

    def __init__(self, name: str, spread: float, start: float, small_area: float) -> None:
        meaning = f"Purely local variation of {SUBJECTS[name]}, over 100 km²"
        self.parameters = [Quantity.sd(f"{name}_nugget", meaning, spread, start)]
        self.lasting = name not in _REPLICATED
        self.small_area = small_area

    def scale(self, areas: Floats) -> Floats:
        """The sd of a mean over these areas, for τ = 1."""
        return np.sqrt(_NUGGET_AREA / np.maximum(areas, self.small_area))

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        sd = point[self.parameters[0].name]
        first, second = pairs.sides(lambda supports: sd * self.scale(supports.areas))
        return pairs.shared * first * second


class YearIntercept(FieldTerm):
    """One departure for each year, which all places share."""

    lasting = False

    def __init__(self, spread: float, start: float) -> None:
        meaning = "How much wetter or drier a year is over the whole region"
        self.parameters = [Quantity.sd("year_intercept_sd", meaning, spread, start)]

    def covariance(self, point: Values, pairs: SupportPairs) -> float:
        return point["year_intercept_sd"] ** 2
