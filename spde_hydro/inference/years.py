"""Yearly values, split into each site's level and the departures from it."""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.gapped import Gapped
from spde_hydro.linalg.dense import inverse


class Years(Gapped):
    """The part of the work that does not depend on K_u. `y` (n, T) is NaN where missing; X is (n, T, p)."""

    def __init__(self, y: Floats, design: Floats, yearly: Floats, noise: Floats) -> None:
        super().__init__(np.isfinite(y), yearly, noise)
        self.spread, logdet = inverse(self.precision)
        self.logdet += logdet
        columns = np.where(self.known[..., None], np.dstack([y, design]), 0)
        self.levels, self.within = self.split(columns)
        self.within_squares = np.tensordot(columns - self.levels[:, None], self.within, ([0, 1], [0, 1]))

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Each site's generalised mean (n, k), and the weighed departures from it."""
        levels = self.spread @ self.weigh(columns).sum(axis=1)
        return levels, self.weigh(columns - levels[:, None])

    def by_site(self, values: Floats) -> Floats:
        """(n, k) as (n, T, k)."""
        return np.broadcast_to(values[:, None], (*self.known.shape, values.shape[-1]))
