"""What an SPDE fit has estimated, under the names that it is stored by."""

from dataclasses import dataclass, field

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import HyperPosterior, Values
from spde_hydro.models.spde.prior.covariates import Screen
from spde_hydro.models.spde.prior.trend import Scales, Trend
from spde_hydro.models.spde.solvers.posterior import Design


@dataclass(frozen=True, eq=False, kw_only=True)
class SpdeState(HyperPosterior):
    """With the fields of `Scales` and `Screen`, and the parameters that were held."""

    scale_centre: float
    scale_spread: float
    scale_millimetre: float
    scale_covariate_centres: Floats
    scale_covariate_spreads: Floats
    scale_anomaly_spreads: Floats
    held_names: tuple[str, ...]
    held_values: tuple[float, ...]
    reconciles_linear: bool = False
    """Fits stored without this were reconciled only after a transform, and stay so."""
    screen_knots: Floats = field(default_factory=lambda: Screen().knots)
    screen_relevance: Floats = field(default_factory=lambda: Screen().relevance)
    screen_erratic: int = -1

    @classmethod
    def of(cls, trend: Trend, held: Values, hyper: HyperPosterior) -> "SpdeState":
        own = vars(hyper) | {f"scale_{name}": value for name, value in trend.scales._asdict().items()}
        own |= {f"screen_{name}": value for name, value in trend.screen._asdict().items()}
        return cls(**own, held_names=tuple(held), held_values=tuple(held.values()), reconciles_linear=True)

    @property
    def scales(self) -> Scales:
        return Scales(*(getattr(self, f"scale_{name}") for name in Scales._fields))

    @property
    def screen(self) -> Screen:
        return Screen(self.screen_knots, self.screen_relevance, self.screen_erratic)

    @property
    def design(self) -> Design:
        held = dict(zip(self.held_names, map(float, self.held_values), strict=True))
        return Design([self.values(k) | held for k in range(len(self.weights))], self.weights)
