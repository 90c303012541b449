"""The terms of true runoff."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.matern import Matern
from spde_hydro.fields.priors import LogNormal, PCRange
from spde_hydro.fields.shifts import NU_LIMITS
from spde_hydro.inference.hyper import Values
from spde_hydro.models.spde.prior.term import FieldTerm, Quantity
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
    """Its parameters are the sd, the range and ν. `times` makes it a slope that varies in space."""

    parameters: tuple[Quantity, Quantity, Quantity]
    lasting: bool
    beside_nugget: bool = False
    times: Callable[[Supports], Floats] | None = None

    @classmethod
    def named(cls, name: str, domain: Domain, spread: float, start: float, nu: float | None) -> "MaternField":
        """One of `SUBJECTS`, with priors that are scaled to the data. Without a `nu`, it is estimated."""
        subject, size = SUBJECTS[name], domain.grading.diameter
        parameters = (
            Quantity.sd(f"{name}_sd", f"How much {subject} varies from place to place", spread, start, 3.0),
            Quantity(
                f"{name}_range", PCRange(size / 20, 0.1), size / 3, size / 2000, domain.max_range,
                f"Distance beyond which places are nearly unrelated in {subject}", "km",
            ),
            Quantity(
                f"{name}_nu", LogNormal(USUAL_NU, 0.7), nu or USUAL_NU, *((nu, nu) if nu else NU_LIMITS),
                f"Smoothness of {subject}: 0.1 is very rough, 2 is smooth",
            ),
        )  # fmt: skip
        return cls(parameters, name not in _REPLICATED)

    def _values(self, point: Values) -> list[float]:
        return [point[p.name] for p in self.parameters]

    def _scale(self, point: Values, pairs: SupportPairs) -> Floats | float:
        return self._values(point)[0] ** 2 * (np.multiply(*pairs.sides(self.times)) if self.times else 1)

    def spectra(self, point: Values) -> list[Spectrum]:
        _, range_, nu = self._values(point)
        return [(range_, nu)]

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        return self._scale(point, pairs) * pairs.matern(*self.spectra(point))

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        found = self._scale(point, pairs) * pairs.matern_slopes(*self.spectra(point))
        found[0] *= 2
        return {p.name: own for p, own in zip(self.parameters, found, strict=True)}

    def unresolved(self, point: Values, supports: Supports) -> Floats:
        """What is lost where the mesh is too coarse for a region.

        A mesh with an area a to each node carries the wavenumbers k² < 4π/a, and a Matérn field has the
        share (1 + k²/κ²)^-ν of its variance above k. A nugget holds what is lost at the gauges too.
        """
        (sd, range_, nu), parts = self._values(point), supports.parts
        finest = np.maximum(supports.areas, parts.usual_node_area if self.beside_nugget else 0)
        coarse, fine = (
            (1 + 4 * np.pi * range_**2 / (8 * nu * area)) ** -nu
            for area in (supports.projector @ parts.mesh.node_areas, finest)
        )
        return parts.areal * (sd * self._times(supports)) ** 2 * np.maximum(coarse - fine, 0)

    def markov(self, point: Values, supports: Supports) -> tuple[Matern, Floats]:
        sd, range_, nu = self._values(point)
        return Matern(supports.parts.mesh, range=range_, sigma=sd, nu=nu), self._times(supports)

    def _times(self, supports: Supports) -> Floats:
        return self.times(supports) if self.times else np.ones(len(supports))


class Nugget(FieldTerm):
    """τ² |A∩B| / (|A||B|), stated for 100 km². It stops growing below `small_area`, where gauges are few."""

    def __init__(self, name: str, spread: float, start: float, small_area: float) -> None:
        meaning = f"Purely local variation of {SUBJECTS[name]}, over 100 km²"
        self.parameters = [Quantity.sd(f"{name}_nugget", meaning, spread, start)]
        self.lasting = name not in _REPLICATED
        self.small_area = small_area

    def scale(self, areas: Floats) -> Floats:
        """The sd of a mean over these areas, for τ = 1."""
        return np.sqrt(_NUGGET_AREA / np.maximum(areas, self.small_area))

    def covariance(self, point: Values, pairs: SupportPairs) -> Floats:
        first, second = pairs.sides(lambda own: point[self.parameters[0].name] * self.scale(own.areas))
        return pairs.shared * first * second


class YearIntercept(FieldTerm):
    lasting = False

    def __init__(self, spread: float, start: float) -> None:
        meaning = "How much wetter or drier a year is over the whole region"
        self.parameters = [Quantity.sd("year_intercept_sd", meaning, spread, start)]

    def covariance(self, point: Values, pairs: SupportPairs) -> float:
        return point["year_intercept_sd"] ** 2
