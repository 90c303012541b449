"""What every solver takes, and what it offers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.spde.prior.prior import Prior
from spde_hydro.models.spde.space import Domain, Regions, Supports


class Observed(NamedTuple):
    """On the transformed scale, less the centre. `y` is NaN where it is missing."""

    y: Floats
    design: Floats
    noise: Floats
    log_jacobian: float


class Records(NamedTuple):
    """`values` and their known error `variances` are (gauges, years); `covariates` has one more axis."""

    values: Floats
    variances: Floats
    covariates: Floats

    def take(self, rows: Ints) -> "Records":
        return Records(*(own[rows] for own in self))

    def observed(self, prior: Prior, point: Values, gauges: Supports) -> Observed:
        transform, known = prior.transform(point), np.isfinite(self.values)
        return Observed(
            transform.forward(self.values) - prior.centre,
            prior.trend.design(point, gauges),
            np.where(known, prior.noise(point, self.values, self.variances), 0),
            np.log(transform.slope(self.values[known])).sum(),
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """A prior, and records with a row for each of the domain's gauges. Some rows may be empty."""

    prior: Prior
    domain: Domain
    records: Records
    new_variance: float
    """The known error variance that a new record would have."""
    pinned: bool
    """Whether a gauge's own polygon gets its very record, or a value that is pooled with its neighbours'."""

    def take(self, rows: Ints, coarser: Floats | float = 1.0) -> "Problem":
        return replace(self, domain=self.domain.take(rows, coarser), records=self.records.take(rows))

    @cached_property
    def recorded(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.records.values).any(axis=1))

    @cached_property
    def gauges(self) -> Supports:
        """The recorded ones."""
        return self.domain.gauges(self.recorded, self.records.covariates[self.recorded])


class Design(NamedTuple):
    """Weighted values of the hyperparameters, of which the first is the mode."""

    points: Sequence[Values]
    weights: Floats


class Effects(NamedTuple):
    """Of the recorded gauges, along the first axis of each array, on the transformed scale."""

    mean: Floats
    sd: Floats
    scale: Floats
    coefficients: Marginals
    """Of the trend, as it is around each gauge."""


class Posterior(Protocol):
    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate: ...

    @property
    def effects(self) -> Effects: ...

    @property
    def extended(self) -> Floats:
        """If the prior is sharing: the recorded gauges' values, with their gaps filled."""

    @property
    def left_out(self) -> Estimate:
        """Each recorded gauge from the others, at the `CHECKED` levels."""
