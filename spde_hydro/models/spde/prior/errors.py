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
    """A gauge's departure from the map that is the same in all years. A `gauge_sd` of zero turns it off.

    Its scale is a power of the catchment's area, which is clipped to the range of the recorded gauges'
    `areas`. The scale may also depend on one covariate: `along` then gives that covariate's normal score for
    each catchment, and `name` is the covariate's name. `spread` is the sd of the gauges' values.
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
        parameters = [
            Quantity.sd(
                "gauge_sd",
                meaning="Typical lasting departure of a gauge from the map",
                spread=spread,
                start=0.15,
            ),
            Quantity(
                name="gauge_area_factor",
                prior=LogNormal(median=1.0, log_sd=0.4),
                start=1.0,
                lower=0.2,
                upper=5.0,
                meaning="Factor on that departure in a catchment 2.7 times larger",
            ),
        ]
        if heavy_tails:
            df = Quantity(
                name="gauge_df",
                prior=LogNormal(median=4.0, log_sd=0.7),
                start=4.0,
                lower=2.0,
                upper=50.0,
                meaning="Degrees of freedom of that departure: with few, some gauges are far off",
            )
            parameters.append(df)
        if along is not None:
            parameters.append(
                Quantity.factor_along("gauge_covariate_factor", subject="that departure", covariate=name)
            )
        self.parameters = parameters

    def variance(self, point: Values, supports: Supports) -> Floats:
        """The square of the effect's scale in each catchment, at the parameters `point`."""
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
        self.parameters = [
            Quantity.sd("noise_sd", meaning=f"{_ERROR}: the constant part", spread=spread, start=0.05)
        ]

    def variance(self, point: Values, runoff: Floats, transform: Power) -> float:
        return point["noise_sd"] ** 2


class ShareNoise(NoiseTerm):
    """A yearly error whose sd is a share of the gauge's mean.

    A share of each year's own value would give dry years more weight.
    """

    parameters = (
        Quantity(
            name="noise_share",
            prior=PCSigma(bound=0.2, probability=0.1),
            start=0.03,
            lower=1e-3,
            upper=2.0,
            meaning=f"{_ERROR}: the share of its mean",
        ),
    )

    def variance(self, point: Values, runoff: Floats, transform: Power) -> Floats:
        """Each gauge's error variance, taken to the transformed scale by the derivative at its mean."""
        means = row_means(runoff)[:, None]
        return (point["noise_share"] * means * transform.slope(means)) ** 2


class PublishedNoise(NoiseTerm):
    """A yearly error whose sd is a factor times 2.5% of the value, plus 0.01 mm² of variance for zeros."""

    def __init__(self, millimetre: float) -> None:
        """`millimetre` is the size of 1 mm/yr in the values' unit."""
        meaning = f"{_ERROR}, in multiples of 2.5% of the value"
        self.parameters = [
            Quantity(
                name="noise_factor",
                prior=PCSigma(bound=1.5, probability=0.1),
                start=1.0,
                lower=0.01,
                upper=100.0,
                meaning=meaning,
            )
        ]
        self.floor = 0.01 * millimetre**2

    def variance(self, point: Values, runoff: Floats, transform: Power) -> Floats:
        return (0.025 * point["noise_factor"] * runoff) ** 2 + self.floor
