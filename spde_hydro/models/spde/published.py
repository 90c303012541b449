"""The models of Roksvåg, Steinsland and Engeland (2019), with their priors."""

from dataclasses import dataclass
from typing import ClassVar

from spde_hydro.fields.priors import PCRange, PCSigma
from spde_hydro.inference.hyper import Hyperparameter, Values
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.model import SpdeModel
from spde_hydro.models.spde.problem import Problem


@dataclass(frozen=True, kw_only=True)
class _Published(SpdeModel):
    """ν = 1, and noise whose sd is `noise_factor` times 2.5% of each value.

    The paper bounds the noise factor by "1500 mm"; it has no unit, and the bound is 1.5. The mean's prior is
    flat. With a single column of values only one field can be told, and the yearly terms are left out.
    """

    def _parameters(self, problem: Problem, geometry: Geometry) -> tuple[list[Hyperparameter], Values]:
        spread, mm = float(problem.scales.spread), float(problem.scales.millimetre)
        diameter, has_years = geometry.grading.diameter, problem.values.shape[1] > 1

        def sd(name: str, prior: PCSigma, start: float) -> Hyperparameter:
            return Hyperparameter(name, prior, start * spread, 1e-4 * spread, 100 * spread)

        free = [Hyperparameter("noise_factor", PCSigma(1.5, 0.1), 1.0, 0.01, 100.0)]
        if has_years:
            free.append(sd("year_intercept_sd", PCSigma(10_000 * mm, 0.2), 0.3))
        fields = {"climate": 1.0, "year": 0.3} if self.climate else {"year": 1.0}
        names = list(fields)[: 2 if has_years else 1]
        for name in names:
            free += [
                sd(f"{name}_sd", PCSigma(2000 * mm, 0.1), fields[name]),
                Hyperparameter(
                    f"{name}_range", PCRange(20_000, 0.1), diameter / 5, diameter / 2000, geometry.max_range
                ),
            ]
        return free, {f"{name}_nu": 1.0 for name in names}


@dataclass(frozen=True, kw_only=True)
class Areal(_Published):
    """A gauge observes the mean of the fields over its catchment, so the water balance closes."""

    name: ClassVar[str] = "areal"


@dataclass(frozen=True, kw_only=True)
class Centroid(_Published):
    """A gauge observes the fields at its catchment's centroid."""

    name: ClassVar[str] = "centroid"
    _areal: ClassVar[bool] = False
