"""What every solver takes, and what it offers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from pyproj import CRS

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.log_posterior import Derivatives, Values
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Ask, Estimate, rows_of
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.solvers.blend import Blend, WeightedPiece
from spde_hydro.models.spde.space import Domain, Regions, Supports
from spde_hydro.models.spde.space.projection import Projection
from spde_hydro.models.tiling import places


class Observed(NamedTuple):
    """The records as a Gaussian model sees them: transformed, less the centre. `y` is NaN where missing."""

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
        return rows_of(self, rows)

    def observed(self, prior: RunoffPrior, point: Values, gauges: Supports) -> Observed:
        """The transformed records, with their regression matrix and noise variances, at these parameters."""
        transform = prior.transform(point)
        known = np.isfinite(self.values)
        return Observed(
            y=transform.forward(self.values) - prior.centre,
            design=prior.trend.design(point, gauges),
            noise=np.where(known, prior.noise(point, self.values, self.variances), 0),
            log_jacobian=np.log(transform.slope(self.values[known])).sum(),
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """A prior, and records with a row for each of the domain's gauges.

    The "recorded" gauges are those whose rows have at least one value.
    """

    prior: RunoffPrior
    domain: Domain
    records: Records
    new_variance: float
    """The known error variance that a new record would have."""
    pinned: bool
    """Whether a gauge's own polygon gets its very record, or a value that is pooled with its neighbours'."""
    projection: Projection = field(default_factory=Projection)
    """From the working CRS to the domain's plane."""
    distorted_crs: CRS | None = None
    """The CRS of the domain's plane, if it distorts so much that tiles may need projections of their own."""

    def only(self, sites: Ints) -> "Problem":
        """The same problem on the same mesh, keeping only the values of `sites`, which index `recorded`."""
        values = np.full(self.records.values.shape, np.nan)
        values[self.recorded[sites]] = self.records.values[self.recorded[sites]]
        return replace(self, records=self.records._replace(values=values))

    def holding(self, *targets: Regions) -> "Problem":
        """This problem, on a wider mesh if some targets are near the edge of its own or beyond it."""
        domain = self.domain.holding(*targets)
        return self if domain is self.domain else replace(self, domain=domain)

    @cached_property
    def places(self) -> Floats:
        """The recorded gauges' centres and radii, as a `Tiling` takes them."""
        regions = self.domain.regions
        return places(regions.centres, regions.areas)[self.recorded]

    @cached_property
    def recorded(self) -> Ints:
        """The rows of the gauges that have a value."""
        return np.flatnonzero(np.isfinite(self.records.values).any(axis=1))

    @cached_property
    def gauges(self) -> Supports:
        """The supports of the recorded gauges."""
        return self.domain.gauges(self.recorded, self.records.covariates[self.recorded])


class HyperLikelihood(Protocol):
    """The log-likelihood of the hyperparameters, as `find_mode` takes it."""

    prior: RunoffPrior
    derivatives: Derivatives

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        """The value at `point`, with any derivatives by `names`, and if `informed` any information matrix."""

    def gaps(self, point: Values, dfs: Floats) -> Floats:
        """How far the value is below the log-likelihood, for each of the gauge effects' `dfs`.

        With Student-t effects the value is only a variational lower bound. `dfs` are degrees of freedom.
        """

    def afresh(self) -> "HyperLikelihood":
        """The same likelihood for another search, whose calls do not change what this one remembers."""


class Design(NamedTuple):
    """Weighted values of the hyperparameters, of which the first is the mode."""

    points: Sequence[Values]
    weights: Floats


class GaugeEffects(NamedTuple):
    """The recorded gauges' lasting departures from the map, along the first axis of each array."""

    departure: Floats
    """In the values' unit."""
    share: Floats
    """Its size over the runoff: the record's or the map's, whichever is more."""
    sds: Floats
    """Its size over what chance would give."""
    slopes: Marginals
    """As `Trend.slopes_per_unit` gives them, for the trend as it is around each gauge."""


class Posterior(Protocol):
    """The model given the records, whichever solver conditioned it."""

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        """Yield weighted estimates, each for some of the regions. A region's weights sum to one."""

    @property
    def effects(self) -> GaugeEffects: ...

    @property
    def extended(self) -> Floats:
        """The recorded gauges' values. If targets share the gauges' effects, predictions fill the gaps."""

    @property
    def left_out(self) -> Estimate:
        """Each recorded gauge predicted from all the others, with intervals at the `CHECKED` levels."""


def blended(posterior: Posterior, regions: Regions, covariates: Floats, ask: Ask) -> Blend[Estimate]:
    """Predict for the regions, and keep the estimates so that a slice of them can be taken at a time."""
    return Blend(posterior.pieces(regions, covariates, ask), len(regions))
