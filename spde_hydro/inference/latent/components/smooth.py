"""A penalised smooth of one covariate."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError
from spde_hydro.fields.matern import Block
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.inference.latent.components.base import Effects, independent, side_by_side, vector
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class Smooth(Effects):
    """A cubic spline whose coefficients' second differences are penalised (Eilers and Marx, 1996).

    It has the mean zero over the model's rows, includes a straight line with a flat prior, and goes on
    straight beyond the covariate's range. The covariate's origin and unit do not matter.

    Args:
        covariate: A number for each row.
        size: The number of B-splines, evenly spaced. It limits how much the curve can bend.
        sigma: The curve's typical distance from a straight line. By default it is estimated, with a prior
            scaled by the data.
    """

    covariate: Any
    _: KW_ONLY
    size: int = 10
    sigma: Setting | None = None

    _kind = "smooth"

    def __post_init__(self) -> None:
        if not (isinstance(self.size, int | np.integer) and self.size >= 4):
            raise InputError(f"the size of a Smooth must be a whole number from 4, not {self.size}")

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    @cached_property
    def _range(self) -> tuple[float, float]:
        own = vector(self.covariate, "the covariate")
        if len(np.unique(own)) < 3:
            raise InputError("a Smooth needs a covariate with three values or more: use FixedEffects")
        return own.min(), own.max()

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.covariate)

    def _rows(self, given: Any) -> sparse.csr_array:
        low, high = self._range
        return sparse.csr_array(self._splines((vector(given, "the covariate") - low) / (high - low)))

    def _splines(self, x: Floats) -> Floats:
        splines = BSpline((np.arange(self.size + 4) - 3) / (self.size - 3), np.eye(self.size), 3)
        inside = x.clip(0, 1)
        return splines(inside) + (x - inside)[:, None] * splines(inside, 1)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The straight line, and then shapes whose weights are independent."""
        bends = np.linalg.pinv(np.diff(np.eye(self.size), 2, axis=0))
        even = self._splines(x := np.linspace(0, 1, 201))
        line = np.c_[np.ones(self.size), (np.arange(self.size) - 1) / (self.size - 3)]
        bends -= line @ np.linalg.lstsq(np.c_[np.ones(len(x)), x], even @ bends)[0]
        shapes = np.c_[line[:, 1], bends / np.sqrt(((even @ bends) ** 2).sum(axis=1).mean())]
        return sparse.csr_array(shapes - self._own_rows.mean(axis=0) @ shapes)

    @property
    def _coefficients(self) -> list[str]:
        return ["slope"]

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        return side_by_side([independent(1, None), independent(self.size - 2, values["sigma"])])
