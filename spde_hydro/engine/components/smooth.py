"""A penalised smooth of one covariate."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import BSpline

from spde_hydro.arrays import Bools, Floats
from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.components.blocks import flat, independent, join_priors
from spde_hydro.engine.inputs import finite_vector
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
        knots: The spline's knots, in place of `size`. They ascend, and include both ends. By default they are
            at the quantiles of the rows that have a response.
    """

    covariate: ArrayLike
    _: KW_ONLY
    size: int = 10
    sigma: Setting | None = None
    knots: ArrayLike | None = None

    _kind = "smooth"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.size, int | np.integer) and self.size >= 4):
            raise InputError(f"the size of a Smooth must be a whole number from 4, not {self.size}")

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    def _adapt_to_data(self, is_observed: Bools) -> "Smooth":
        """Place the knots at quantiles of the covariate in the observed rows, unless the user gave knots."""
        if self.knots is not None:
            return self
        covariate = finite_vector(self.covariate, "the covariate")
        return replace(self, knots=_quantile_knots(covariate[is_observed], self.size))

    @cached_property
    def _knots(self) -> Floats:
        if self.knots is None:
            return _quantile_knots(finite_vector(self.covariate, "the covariate"), self.size)
        knots = finite_vector(self.knots, "the knots")
        if len(knots) < 2 or not (np.diff(knots) > 0).all():
            raise InputError("the knots must be two or more ascending numbers")
        return knots

    @cached_property
    def _spline(self) -> BSpline:
        """All the B-splines, on the covariate scaled from 0 to 1. Outer knots repeat the end spacings."""
        inner = self._scaled(self._knots)
        steps = np.arange(1, 4)
        knots = np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])
        return BSpline(knots, np.eye(len(inner) + 2), 3)

    def _scaled(self, values: Floats) -> Floats:
        """The covariate on a scale from 0 at the first knot to 1 at the last."""
        return (values - self._knots[0]) / (self._knots[-1] - self._knots[0])

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return self._rows(self.covariate)

    def _rows(self, given: ArrayLike) -> sparse.csr_array:
        """Evaluate the B-splines (rows, splines) at the `given` covariate, linearly beyond the end knots."""
        scaled = self._scaled(finite_vector(given, "the covariate"))
        inside = scaled.clip(0, 1)
        beyond = (scaled - inside)[:, None]
        return sparse.csr_array(self._spline(inside) + beyond * self._spline(inside, nu=1))

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The matrix from the latent variables to the B-splines' coefficients.

        The first column gives a straight line. The other columns give curved shapes, whose weights have
        independent priors. Each shape has its least-squares line removed, and all are scaled so that the sum
        of their squares averages 1 over the knots' range. Every column is then centred over the model's rows.
        """
        knots = self._spline.t
        # With the means of each three knots as its coefficients, a cubic spline is a straight line.
        line = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        shapes = _unit_bends(line)

        inner_knots = knots[3:-3]
        places = np.interp(np.linspace(0, 1, 201), np.linspace(0, 1, len(inner_knots)), inner_knots)
        splines = self._spline(places)
        straight = np.column_stack([np.ones(len(places)), places])
        intercepts, slopes = np.linalg.lstsq(straight, splines @ shapes)[0]
        shapes -= intercepts + np.outer(line, slopes)
        typical_size = np.sqrt(((splines @ shapes) ** 2).sum(axis=1).mean())

        basis = np.column_stack([line, shapes / typical_size])
        return sparse.csr_array(basis - self._model_rows.mean(axis=0) @ basis)

    @property
    def _coefficient_names(self) -> list[str]:
        return ["slope"]

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return join_priors([flat(1), independent(len(self._knots), values["sigma"])])


def _unit_bends(places: Floats) -> Floats:
    """B-spline coefficients (places, places - 2) whose column k has a bend of 1 at inner place k alone.

    The coefficients stand at the `places`. A bend is their change of slope at an inner place, times the
    spacing there. So a bend is penalised alike whether the knots are close or far apart, and a straight line
    has none.
    """
    spacings = np.diff(places)
    slopes = np.diff(np.eye(len(places)), axis=0) / spacings[:, None]
    bends = np.diff(slopes, axis=0) * np.sqrt(spacings[1:] * spacings[:-1])[:, None]
    return np.linalg.pinv(bends)


def _quantile_knots(values: Floats, size: int) -> Floats:
    """Place the knots of `size` cubic B-splines at evenly spaced quantiles of the `values`.

    If ties make two knots equal, the quantiles of the distinct values are used instead.
    """
    distinct = np.unique(values)
    if len(distinct) < 3:
        raise InputError("a Smooth needs a covariate with three values or more: use FixedEffects")
    shares = np.linspace(0, 1, size - 2)
    knots = np.quantile(values, shares)
    return knots if (np.diff(knots) > 0).all() else np.quantile(distinct, shares)
