"""What every solver offers the models. All values are on the transformed scale."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Moments
from spde_hydro.inference.marginals import Marginals
from spde_hydro.inference.mixture import mixture_marginals, mixture_moments
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.spde.regions import Regions

if TYPE_CHECKING:
    from spde_hydro.models.spde.exact import Exact


class Effects(NamedTuple):
    """Each gauge's lasting effect; zero for a gauge without values."""

    mean: Floats
    sd: Floats


class Posterior(Protocol):
    def at(self, regions: Regions, covariates: Floats, part: str = "all") -> Estimate:
        """True runoff. `part` may be `climate` or `year`, or `period`, whose years have only their means."""

    def at_gauges(self, rows: Ints, noise: bool) -> Estimate:
        """Runoff at the gauges, with their known effects; `noise` adds yearly errors and unknown effects."""

    def effects(self) -> Effects: ...

    def coefficients(self) -> Marginals:
        """Of the columns of `Problem.design`."""

    def near(self, regions: Regions) -> "Exact":
        """The joint posterior given the gauges that matter to the regions."""

    def leave_out(self, groups: Sequence[Ints]) -> tuple[Marginals, Marginals]:
        """Each recorded value, (gauges, years), from outside its group: the truth, and a gauge's record."""


def mixture(weights: Floats, points: Sequence[Moments], annual_spread: bool = True) -> Estimate:
    """Over the design of hyperparameters. Without `annual_spread`, only the years' means matter."""
    means, variances, period_variances = map(np.array, zip(*points, strict=True))

    period = mixture_marginals(weights, means.mean(axis=2), period_variances)
    if annual_spread:
        return Estimate(mixture_marginals(weights, means, variances), period)
    return Estimate(Marginals.gaussian(*mixture_moments(weights, means, variances)), period)
