"""Effects in time: AR(1) series and random walks."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.components.blocks import flat, join_priors
from spde_hydro.engine.components.intrinsic import Intrinsic
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.engine.inputs import finite_vector
from spde_hydro.errors import InputError, check_choice, check_positive
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.priors import Normal
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer

_MOST_STEPS = 100_000
"""Whole numbers that span more get no effects for the times between them."""
_MOST_SECOND_ORDER_STEPS = 2_000
"""The precision's condition number grows as the fourth power of the span over the least gap."""


def autoregression(gaps: Ints, correlation: float) -> MarkovBlock:
    """The prior of an AR(1) series of variance 1, whose consecutive times are `gaps` steps apart.

    The precision is tridiagonal. With r = correlation^gap, two consecutive times have the off-diagonal entry
    -r / (1 - r²), and each adds r² / (1 - r²) to its diagonal entry of 1. Entries that are zero are stored
    too, so that the sparsity pattern does not depend on the correlation.
    """
    r = correlation**gaps
    off_diagonal = -r / (1 - r * r)
    extra = r * r / (1 - r * r)
    diagonal = 1 + np.r_[extra, 0] + np.r_[0, extra]
    times = np.arange(len(diagonal))
    earlier, later = times[:-1], times[1:]
    rows = np.r_[times, later, earlier]
    columns = np.r_[times, earlier, later]
    precision = sparse.csc_array((np.r_[diagonal, off_diagonal, off_diagonal], (rows, columns)))
    return MarkovBlock(precision, -np.log1p(-r * r).sum())


def serial_correlation(setting: Setting, levels: EffectLevels, times: ArrayLike) -> Unknown:
    """Describe a series' one-step correlation as a parameter, and choose where its search starts.

    The start gives the two closest of the rows' `times` a correlation of 0.5. A start at 0 would not do: the
    likelihood is flat there, unless some of the times are one step apart.
    """
    steps_of_levels = np.r_[0, np.cumsum(levels.gaps())]
    gaps_of_rows = np.diff(steps_of_levels[np.unique(levels.index(times))])
    start = 0.5 ** (1 / gaps_of_rows.min()) if len(gaps_of_rows) else None
    return Unknown(setting, low=-1, high=1, usual=0, start=start)


def _fill_gaps(levels: EffectLevels, most_steps: int) -> EffectLevels:
    """Add a level for each whole number between the first level and the last.

    The levels stay as they are if the user listed them, if they are not whole numbers, or if they span
    `most_steps` or more.
    """
    values = levels.values
    if levels.is_listed or values.dtype.kind != "i" or np.ptp(values) >= most_steps:
        return levels
    return replace(levels, values=np.arange(values[0], values[-1] + 1))


@dataclass(frozen=True, eq=False, repr=False)
class AR1(Effects):
    """A stationary series in which times k steps apart have the correlation `correlation`^k.

    Args:
        times: Each row's time: whole numbers such as years, or dates, whose step is the longest that they
            share. There is an effect for each distinct time, and for the whole numbers between.
        sigma: The sd of the series. By default it is estimated, with a prior scaled by the data.
        correlation: The correlation of times one step apart: a number, or a prior; a `Normal` is for its
            atanh.
        levels: All the times, in order, if some are only to be predicted.
    """

    times: ArrayLike
    _: KW_ONLY
    sigma: Setting | None = None
    correlation: Setting = Normal(0, 1)  # noqa: RUF009 - frozen
    levels: ArrayLike | None = None

    _kind = "ar1"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        correlation = serial_correlation(self.correlation, self._levels, self.times)
        return checked({"sigma": Unknown(self.sigma, is_sd=True), "correlation": correlation})

    @cached_property
    def _levels(self) -> EffectLevels:
        """The times that get an effect, with the whole numbers between them."""
        given = EffectLevels.of(
            self.times, what="the time", option="levels", all_levels=self.levels, positions=False
        )
        levels = _fill_gaps(given, _MOST_STEPS)
        levels.check_steps()
        return levels

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return self._rows(self.times)

    def _rows(self, given: ArrayLike) -> sparse.csr_array:
        return self._levels.projector(given)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        unit = autoregression(self._levels.gaps(), values["correlation"])
        sigma = values["sigma"]
        return MarkovBlock(unit.precision / sigma**2, unit.logdet - 2 * len(self._levels) * np.log(sigma))


@dataclass(frozen=True, eq=False, repr=False)
class RandomWalk(Effects):
    """A curve whose steps (order 1) or changes of slope (order 2) are independent. It sums to zero.

    Order 2 includes a straight line with a flat prior, unless it is cyclic. Uneven gaps are weighed as by
    Lindgren and Rue (2008).

    Args:
        times: Each row's time, as numbers or dates. There is an effect for each distinct time, and for the
            whole numbers between.
        order: 1 for independent steps, or 2 for independent changes of slope.
        sigma: The curve's typical sd; with `scale=False`, the sd of one step. By default it is estimated,
            with a prior scaled by the data.
        cyclic: The period, such as 12 for the months' numbers. True makes the first time follow the last,
            one step on.
        scale: Whether `sigma` means the same for any number and spacing of times.
        levels: All the times, in order, if some are only to be predicted.
    """

    times: ArrayLike
    _: KW_ONLY
    order: int = 1
    sigma: Setting | None = None
    cyclic: bool | float = False
    scale: bool = True
    levels: ArrayLike | None = None

    _kind = "walk"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("the order", self.order, (1, 2))
        check_positive(cyclic=self._period)

    @property
    def _period(self) -> float | None:
        """The period of the cycle, if `cyclic` gives it as a number."""
        return None if isinstance(self.cyclic, bool | np.bool_) else self.cyclic

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    def _wrap_into_period(self, given: ArrayLike) -> ArrayLike:
        """Move times into the period that starts at the first of the model's times, if there is a period."""
        if self._period is None:
            return given
        model_times = self.times if self.levels is None else self.levels
        first = finite_vector(model_times, "the time of a cycle").min()
        phases = (finite_vector(given, "the time of a cycle") - first) % self._period
        # Rounding may carry a phase up to the period itself, which is the start again.
        phases = phases.round(9) % self._period
        return (first + phases).round(9)

    @cached_property
    def _levels(self) -> EffectLevels:
        """The times that get an effect.

        Unless the user listed the times or they span too many steps, gaps between whole numbers are filled
        in. A cyclic walk whose period is a whole number then gets every time of the period.
        """
        all_levels = None if self.levels is None else self._wrap_into_period(self.levels)
        levels = EffectLevels.of(
            self._wrap_into_period(self.times),
            what="the time",
            option="levels",
            all_levels=all_levels,
            positions=False,
        )
        most_steps = _MOST_STEPS if self.order == 1 else _MOST_SECOND_ORDER_STEPS
        period = self._period
        can_be_filled = all_levels is None and levels.values.dtype.kind == "i"
        if can_be_filled and period and period % 1 == 0 and period <= most_steps:
            return replace(levels, values=levels.values[0] + np.arange(int(period)))
        return _fill_gaps(levels, most_steps)

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return self._rows(self.times)

    def _rows(self, given: ArrayLike) -> sparse.csr_array:
        return self._levels.projector(self._wrap_into_period(given))

    @property
    def _has_slope(self) -> bool:
        """Whether the walk leaves a straight line free, which then has a coefficient of its own."""
        return self.order == 2 and not self.cyclic

    @cached_property
    def _walk(self) -> Intrinsic:
        """The walk's intrinsic prior. It sums to zero, and has no trend if the slope is a coefficient."""
        times = self._levels.times().astype(float)
        self._check_times(times)
        sums = np.ones((1, len(times)))
        if self._has_slope:
            sums = np.vstack([sums, (times - times.mean()) / times.std()])
        # The walk's variance grows as this power of the time that has passed. The pin, a precision that is
        # added only to factorise the prior, is about the inverse of the variance over a tenth of the span.
        power = 2 * self.order - 1
        pin = 10**power / np.ptp(times) ** power
        walk = Intrinsic(self._structure(times), sparse.csr_array(sums), pin)
        return walk.scaled() if self.scale else walk

    def _check_times(self, times: Floats) -> None:
        """Refuse times that are too few, or so uneven that the precision would be ill conditioned."""
        fewest = self.order + 2 if self.cyclic else self.order + 1
        if len(times) < fewest:
            raise InputError(f"{len(times)} distinct times are too few for this random walk")
        step_count = np.ptp(times) / np.diff(times).min()
        most_steps = _MOST_SECOND_ORDER_STEPS if self.order == 2 else 1e9
        if step_count > most_steps:
            raise InputError(
                f"the times span {step_count:,.0f} of their least gaps, too many for a random walk of "
                f"order {self.order}: round them, or use a Smooth"
            )

    def _structure(self, times: Floats) -> sparse.csc_array:
        """The walk's precision for σ = 1.

        With the differences D over the gaps, order 1 has G = Dᵀ diag(1 / gaps) D. Each inner row of G is a
        change of slope, and order 2 weighs the square of that by 2 over the sum of the gaps beside it.
        """
        gaps = np.diff(times)
        if self.cyclic:
            closing_gap = gaps.min() if self._period is None else self._period - np.ptp(times)
            gaps = np.r_[gaps, closing_gap]
        identity = sparse.eye_array(len(times), format="csr")
        following = np.roll(np.arange(len(times)), -1)
        differences = (identity[following] - identity)[: len(gaps)]
        first_order = differences.T @ sparse.diags_array(1 / gaps) @ differences
        if self.order == 1:
            return sparse.csc_array(first_order)
        inner = slice(None) if self.cyclic else slice(1, -1)
        bends = sparse.csr_array(first_order)[inner]
        gaps_beside = (abs(differences).T @ gaps)[inner]
        return sparse.csc_array(bends.T @ sparse.diags_array(2 / gaps_beside) @ bends)

    @property
    def _coefficient_names(self) -> list[str]:
        return ["slope"] if self._has_slope else []

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The matrix from the latent variables to the effects at the times.

        Its first column is the straight line, if the walk has a free slope. The other columns are the
        identity.
        """
        line = self._walk.sums[1:].T
        return sparse.hstack([line, sparse.eye_array(len(self._levels))], format="csr")

    @property
    def _built_in_constraints(self) -> sparse.csr_array:
        return self._walk.sums_after(len(self._coefficient_names))

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return join_priors([flat(len(self._coefficient_names)), self._walk.block(values["sigma"])])
