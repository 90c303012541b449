"""Each gauge's lasting effect: Student-t, with a scale that depends on the catchment.

    gauge_sd                 the scale for a typical catchment
    gauge_df                 the degrees of freedom; without them the effect is Gaussian
    gauge_area_factor        what the scale is multiplied by where the area is e times larger

A t variable is a normal one whose variance is random. The variational bound on the likelihood therefore
has a Gaussian effect with a variance v of its own for each gauge, and a penalty on v.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, stdtrit

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.marginals import Z95


def log_sizes(gauges: Gauges) -> Floats:
    """Each catchment's log area, centred on the recorded ones and kept within their range."""
    logs = np.log(gauges.catchments.areas)
    recorded = logs[gauges.recorded]
    return logs.clip(recorded.min(), recorded.max()) - recorded.mean()


@dataclass(frozen=True, eq=False)
class GaugeEffects:
    parameters: Values
    log_sizes: Floats

    @property
    def df(self) -> float | None:
        return self.parameters.get("gauge_df")

    @property
    def scales(self) -> Floats:
        """Squared."""
        factor = self.parameters.get("gauge_area_factor", 1.0)
        return (self.parameters.get("gauge_sd", 0) * factor**self.log_sizes) ** 2

    @property
    def unseen(self) -> Floats:
        """A new gauge's variance: that of the normal with the t's 95% interval, whose moments are finite."""
        return self.scales * (1 if self.df is None else (stdtrit(self.df, 0.975) / Z95) ** 2)

    def reweighted(self, squares: Floats) -> Floats:
        """The best v, given the posterior mean of each effect's square."""
        assert self.df is not None
        return (self.df * self.scales + squares) / (self.df + 1)

    def penalty(self, variances: Floats) -> float:
        """What the bound adds to the Gaussian log-likelihood."""
        if self.df is None:
            return 0.0
        a, r = self.df / 2, self.scales / variances
        constant = a * np.log(a) - gammaln(a) + gammaln(a + 0.5) - (a + 0.5) * np.log(a + 0.5) + 0.5
        return float((constant - a * (r - np.log(r) - 1)).sum())

    def slopes(self, variances: Floats, by_variance: Floats) -> dict[str, float]:
        """By the parameters' logarithms, given the Gaussian part's by each v, which must be at its best."""
        found, by_scale = {}, 2 * variances * by_variance
        if self.df is not None:
            a, r = self.df / 2, self.scales / variances
            by_scale = self.df * (1 - r)
            constant = np.log(a) - digamma(a) + digamma(a + 0.5) - np.log(a + 0.5)
            found["gauge_df"] = a * (constant - (r - np.log(r) - 1)).sum()
        return found | {"gauge_sd": by_scale.sum(), "gauge_area_factor": float(by_scale @ self.log_sizes)}
