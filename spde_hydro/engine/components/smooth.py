"""A penalised smooth of one covariate."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from spde_hydro.arrays import Bools, Floats
from spde_hydro.engine.components.base import Effects, independent, side_by_side, vector
from spde_hydro.errors import InputError
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class Smooth(Effects):
    """A cubic spline whose coefficients' second differences are penalised (Eilers and Marx, 1996).

    It has the mean zero over the model's rows, includes a straight line with a flat prior, and goes on
    straight beyond the knots. The covariate's origin and unit do not matter.

    Args:
        covariate: A number for each row.
        size: The number of B-splines. It limits how much the curve can bend.
        sigma: The curve's typical distance from a straight line. By default it is estimated, with a prior
            scaled by the data.
        knots: In place of `size`: ascending, with both ends. By default they are at the quantiles of the rows
            that have a response.
    """

    covariate: Any
    _: KW_ONLY
    size: int = 10
    sigma: Setting | None = None
    knots: Any = None

    _kind = "smooth"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.size, int | np.integer) and self.size >= 4):
            raise InputError(f"the size of a Smooth must be a whole number from 4, not {self.size}")

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    def _for_data(self, is_observed: Bools) -> "Smooth":
        if self.knots is not None:
            return self
        return replace(
            self, knots=_quantile_knots(vector(self.covariate, "the covariate")[is_observed], self.size)
        )

    @cached_property
    def _knots(self) -> Floats:
        if self.knots is None:
            return _quantile_knots(vector(self.covariate, "the covariate"), self.size)
        knots = vector(self.knots, "the knots")
        if len(knots) < 2 or not (np.diff(knots) > 0).all():
            raise InputError("the knots must be two or more ascending numbers")
        return knots

    @cached_property
    def _spline(self) -> BSpline:
        """On a covariate from 0 to 1. The knots go on outside as they are spaced at each end."""
        inner = self._scaled(self._knots)
        steps = np.arange(1, 4)
        knots = np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])
        return BSpline(knots, np.eye(len(inner) + 2), 3)

    def _scaled(self, values: Floats) -> Floats:
        return (values - self._knots[0]) / (self._knots[-1] - self._knots[0])

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.covariate)

    def _rows(self, given: Any) -> sparse.csr_array:
        x = self._scaled(vector(given, "the covariate"))
        inside = x.clip(0, 1)
        return sparse.csr_array(self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1))

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The straight line, and then shapes whose weights are independent.

        What is penalised is each change of slope times the spacing there, so that a bend costs the same where
        the knots are close as where they are far apart, and a straight line nothing.
        """
        knots = self._spline.t
        line = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        spacings = np.diff(line)
        slopes = np.diff(np.eye(len(line)), axis=0) / spacings[:, None]
        bends = np.linalg.pinv(np.diff(slopes, axis=0) * np.sqrt(spacings[1:] * spacings[:-1])[:, None])

        inner = knots[3:-3]
        x = np.interp(np.linspace(0, 1, 201), np.linspace(0, 1, len(inner)), inner)
        splines = self._spline(x)
        straight = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), splines @ bends)[0]
        bends -= straight[0] + np.outer(line, straight[1])
        shapes = np.column_stack([line, bends / np.sqrt(((splines @ bends) ** 2).sum(axis=1).mean())])
        return sparse.csr_array(shapes - self._own_rows.mean(axis=0) @ shapes)

    @property
    def _coefficients(self) -> list[str]:
        return ["slope"]

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return side_by_side([independent(1, None), independent(len(self._knots), values["sigma"])])


def _quantile_knots(values: Floats, size: int) -> Floats:
    """For so many B-splines. Where values are tied, they are the quantiles of the distinct ones."""
    distinct = np.unique(values)
    if len(distinct) < 3:
        raise InputError("a Smooth needs a covariate with three values or more: use FixedEffects")
    shares = np.linspace(0, 1, size - 2)
    knots = np.quantile(values, shares)
    return knots if (np.diff(knots) > 0).all() else np.quantile(distinct, shares)
