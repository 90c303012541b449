"""Yearly values, split into each site's level and the departures from it."""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.gapped import Gapped
from spde_hydro.linalg.dense import inverse


class Years(Gapped):
    """The records of n sites in T years, split into each site's mean level and the yearly departures.

    `y` (n, T) is NaN where it is missing, and the `design` X is (n, T, p). Year j has the covariance
    R_j = `yearly` + diag(`noise[:, j]`), and P = Σ R_j⁻¹.

    Attributes:
        level_covariance: P⁻¹, the covariance of the errors of the sites' levels.
        logdet: Σ log|R_j| + log|P|.
        levels: Each site's generalised mean of [y X], (n, 1 + p).
        within: R_j⁻¹ times each year's departures of [y X] from the levels, (n, T, 1 + p).
        within_squares: The departures' products with `within`, summed over sites and years, (1 + p, 1 + p).
    """

    def __init__(self, y: Floats, design: Floats, yearly: Floats, noise: Floats) -> None:
        super().__init__(np.isfinite(y), yearly, noise)
        self.level_covariance, logdet = inverse(self.precision)
        self.logdet += logdet
        columns = np.where(self.known[..., None], np.dstack([y, design]), 0)
        self.levels, self.within = self.split(columns)
        self.within_squares = np.tensordot(columns - self.levels[:, None], self.within, ([0, 1], [0, 1]))

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Split columns c (n, T, k) into levels P⁻¹ Σ R_j⁻¹ c_j, and R_j⁻¹ times the departures from them."""
        levels = self.level_covariance @ self.weigh(columns).sum(axis=1)
        return levels, self.weigh(columns - levels[:, None])

    def in_every_year(self, values: Floats) -> Floats:
        """Repeat the sites' values (n, k) for every year, as a view of shape (n, T, k)."""
        return np.broadcast_to(values[:, None], (*self.known.shape, values.shape[-1]))
