"""The terms that only a gauge sees."""

from collections.abc import Callable

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import row_means
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.prior.term import EffectTerm, NoiseTerm, Quantity
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Supports

_ERROR = "A gauge's error in a single year"


class GaugeEffect(EffectTerm):
    """A gauge's lasting departure from the map. With a `gauge_sd` of zero there is none.

    Its scale is a power of the area, within the range of the recorded gauges' `areas`. It may also change
    `along` the covariate that is called `name`.
    """

    def __init__(
        self,
        spread: float,
        areas: Floats,
        heavy_tails: bool,
        along: Callable[[Supports], Floats] | None = None,
        name: str = "",
    ) -> None:
        self.log_areas = np.log(areas)
        self.along = along
        of_size = "Factor on that departure in a catchment 2.7 times larger"
        parameters = [
            Quantity.sd("gauge_sd", "Typical lasting departure of a gauge from the map", spread, 0.15),
            Quantity("gauge_area_factor", LogNormal(1.0, 0.4), 1.0, 0.2, 5.0, of_size),
        ]
        if heavy_tails:
            of_tails = "Degrees of freedom of that departure: with few, some gauges are far off"
            parameters.append(Quantity("gauge_df", LogNormal(4.0, 0.7), 4.0, 2.0, 50.0, of_tails))
        if along is not None:
            parameters.append(Quantity.factor_along("gauge_covariate_factor", "that departure", name))
        self.parameters = parameters

    def variance(self, point: Values, supports: Supports) -> Floats:
        log_areas = np.log(supports.areas).clip(self.log_areas.min(), self.log_areas.max())
        scales = point["gauge_sd"] * point["gauge_area_factor"] ** (log_areas - self.log_areas.mean())
        if self.along is not None:
            scales = scales * point["gauge_covariate_factor"] ** self.along(supports)
        return scales**2

    def df(self, point: Values) -> float | None:
        if point["gauge_sd"] == 0:
            return None
        return point.get("gauge_df")


class ConstantNoise(NoiseTerm):
    """A yearly error with the same sd at all gauges."""

    def __init__(self, spread: float) -> None:
        self.parameters = [Quantity.sd("noise_sd", f"{_ERROR}: the constant part", spread, 0.05)]

    def variance(self, point: Values, runoff: Floats, transform: Power) -> float:
        return point["noise_sd"] ** 2


class ShareNoise(NoiseTerm):
    """A yearly error whose sd is a share of the gauge's mean.

    A share of each year's own value would give dry years more weight.
    """

    parameters = (
        Quantity("noise_share", PCSigma(0.2, 0.1), 0.03, 1e-3, 2.0, f"{_ERROR}: the share of its mean"),
    )

    def variance(self, point: Values, runoff: Floats, transform: Power) -> Floats:
        means = row_means(runoff)[:, None]
        return (point["noise_share"] * means * transform.slope(means)) ** 2


class PublishedNoise(NoiseTerm):
    """A yearly error whose sd is a factor times 2.5% of the value, plus 0.01 mm² of variance for zeros."""

    def __init__(self, millimetre: float) -> None:
        meaning = f"{_ERROR}, in multiples of 2.5% of the value"
        self.parameters = [Quantity("noise_factor", PCSigma(1.5, 0.1), 1.0, 0.01, 100.0, meaning)]
        self.floor = 0.01 * millimetre**2

    def variance(self, point: Values, runoff: Floats, transform: Power) -> Floats:
        return (0.025 * point["noise_factor"] * runoff) ** 2 + self.floor
