"""Predictions as arrays: what a method returns before they become tables."""

from collections.abc import Sequence
from dataclasses import dataclass

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.marginals import Marginals


@dataclass(frozen=True)
class Estimate:
    """On a network, `annual` and `period` are for all that drains to each unit."""

    annual: Marginals
    """Shape (targets, years)."""
    period: Marginals
    """Shape (targets,): the mean over the years."""
    local: Marginals | None = None
    """On a network: the mean over the years, for each unit alone."""

    @classmethod
    def concatenate(cls, parts: Sequence["Estimate"]) -> "Estimate":
        return cls(
            Marginals.concatenate([part.annual for part in parts]),
            Marginals.concatenate([part.period for part in parts]),
        )

    def centred_on(self, mean: Floats, local: Marginals | None = None) -> "Estimate":
        """With the same spread around other annual means."""
        annual = self.annual.shifted(mean - self.annual.mean)._replace(mean=mean)
        return Estimate(annual, self.period.shifted(mean.mean(axis=1) - self.period.mean), local)

    def clipped(self) -> "Estimate":
        """With no interval reaching below zero."""
        annual, period = (part._replace(lower=part.lower.clip(0)) for part in (self.annual, self.period))
        return Estimate(annual, period, self.local)

    def take(self, rows: Ints | slice) -> "Estimate":
        local = None if self.local is None else self.local.take(rows)
        return Estimate(self.annual.take(rows), self.period.take(rows), local)
