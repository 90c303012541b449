"""From the latent variables to the observations' predictors: linear, or the log of a mean of exponentials."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.gmrf import GMRF

_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class Predictor:
    """η = A x + offset; with `weights` W, η = log(W exp(A x + offset))."""

    rows: sparse.csr_array
    offset: Floats = field(default_factory=lambda: np.zeros(()))
    weights: sparse.csr_array | None = None
    factors: Mapping[str, sparse.csr_array] = field(default_factory=dict)
    """The parts of A that parameters multiply, by their names. Until it is `given` them, they count as 1."""

    @property
    def count(self) -> int:
        return (self.rows if self.weights is None else self.weights).shape[0]

    def given(self, values: Mapping[str, float]) -> "Predictor":
        rows = sum(((values[name] - 1) * part for name, part in self.factors.items()), self.rows)
        return Predictor(rows, self.offset, self.weights)

    def at(self, x: Floats, variances: Floats | float = 0.0) -> Floats:
        """With the rows' `variances`, the logarithm of the expected mean of exponentials."""
        linear = self.rows @ x + self.offset
        return linear if self.weights is None else self._shares(linear + variances / 2)[0]

    def each(self, columns: Floats, values: Mapping[str, Any]) -> Floats:
        """A row of η for each column of latent variables, and for its parameters."""
        moved = ((values[name] - 1) * (part @ columns) for name, part in self.factors.items())
        linear = sum(moved, self.rows @ columns).T + self.offset
        return linear if self.weights is None else np.array([self._shares(row)[0] for row in linear])

    def jacobian(self, x: Floats, variances: Floats | float = 0.0) -> sparse.csr_array:
        if self.weights is None:
            return self.rows
        return self._shares(self.rows @ x + self.offset + variances / 2)[1] @ self.rows

    def spread(self, x: Floats, gmrf: GMRF) -> tuple[Floats | float, Floats]:
        """The variances of the linear rows, where they matter, and those of η."""
        inner = 0.0 if self.weights is None else gmrf.variances(self.rows)
        return inner, gmrf.variances(self.jacobian(x, inner))

    def mean(self, x: Floats, inner: Floats | float, variance: Floats) -> Floats:
        """Of η. A mean of lognormals is taken to be lognormal."""
        return self.at(x, inner) - (0 if self.weights is None else variance / 2)

    def variance_slope(
        self, x: Floats, inner: Floats | float, gmrf: GMRF, by_variance: Floats
    ) -> Floats | float:
        """The gradient of `by_variance` @ (the variances of η), which move with x where η is not linear."""
        if self.weights is None:
            return 0.0
        shares, total = self._shares(self.rows @ x + self.offset + inner / 2)[1], np.zeros(self.rows.shape[0])
        for first in range(0, shares.shape[0], _COLUMNS):
            own = shares[first : first + _COLUMNS]
            weighted = own * (self.rows @ gmrf.solve((own @ self.rows).T.toarray())).T
            scales = 2 * by_variance[first : first + _COLUMNS]
            total += scales @ weighted - (scales * weighted.sum(axis=1)) @ own
        return self.rows.T @ total

    def _shares(self, logs: Floats) -> tuple[Floats, sparse.csr_array]:
        assert self.weights is not None
        shares, counts = self.weights.copy(), np.diff(self.weights.indptr)
        largest = np.maximum.reduceat(logs[shares.indices], shares.indptr[:-1])
        shares.data *= np.exp(logs[shares.indices] - np.repeat(largest, counts))
        totals = shares.sum(axis=1)
        shares.data /= np.repeat(totals, counts)
        return largest + np.log(totals), shares
