"""Effects in time: AR(1) series and random walks."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Ints
from spde_hydro.engine.components.base import Effects, independent, side_by_side, vector
from spde_hydro.engine.components.intrinsic import Intrinsic
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.errors import InputError, check_choice, check_positive
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.priors import Normal
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer

_SECOND_ORDER_STEPS = 2_000
"""The precision's condition number grows as the fourth power of the span over the least gap."""
_STEPS = 100_000


def autoregression(gaps: Ints, correlation: float) -> MarkovBlock:
    """Of a series of variance 1, at times so many steps apart. A correlation of 0 keeps its entries."""
    r, at = correlation**gaps, np.arange(len(gaps) + 1)
    off, extra = -r / (1 - r * r), r * r / (1 - r * r)
    data = np.r_[1 + np.r_[extra, 0] + np.r_[0, extra], off, off]
    places = np.r_[at, at[1:], at[:-1]], np.r_[at, at[:-1], at[1:]]
    return MarkovBlock(sparse.csc_array((data, places)), -np.log1p(-r * r).sum())


def serial(setting: Setting, levels: EffectLevels, times: Any) -> Unknown:
    """A correlation. At 0 the likelihood is flat in it, unless some of the `times` are one step apart."""
    apart = np.diff(np.r_[0, np.cumsum(levels.gaps())][np.unique(levels.index(times))])
    return Unknown(setting, -1, 1, usual=0, start=0.5 ** (1 / apart.min()) if len(apart) else None)


def _filled(levels: EffectLevels, most: int) -> EffectLevels:
    """With the whole numbers between, unless they are too many."""
    values = levels.values
    if levels.is_listed or values.dtype.kind != "i" or np.ptp(values) >= most:
        return levels
    return replace(levels, values=np.arange(values[0], values[-1] + 1))


@dataclass(frozen=True, eq=False, repr=False)
class AR1(Effects):
    """A stationary series in which times k steps apart have the correlation `correlation`^k.

    Args:
        times: Each row's time: whole numbers such as years, or dates, whose step is the longest that they
            share. There is an effect for each distinct time, and for the whole numbers between.
        sigma: The sd of the series. By default it is estimated, with a prior scaled by the data.
        correlation: A number, or a prior; a `Normal` is for its atanh.
        levels: All the times, in order, if some are only to be predicted.
    """

    times: Any
    _: KW_ONLY
    sigma: Setting | None = None
    correlation: Setting = Normal(0, 1)  # noqa: RUF009 - frozen
    levels: Any = None

    _kind = "ar1"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        correlation = serial(self.correlation, self._levels, self.times)
        return checked({"sigma": Unknown(self.sigma, is_sd=True), "correlation": correlation})

    @cached_property
    def _levels(self) -> EffectLevels:
        found = _filled(
            EffectLevels.of(self.times, "the time", "levels", self.levels, positions=False), _STEPS
        )
        found.gaps()
        return found

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.times)

    def _rows(self, given: Any) -> sparse.csr_array:
        return self._levels.projector(given)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        unit, sigma = autoregression(self._levels.gaps(), values["correlation"]), values["sigma"]
        return MarkovBlock(unit.precision / sigma**2, unit.logdet - 2 * len(self._levels) * np.log(sigma))


@dataclass(frozen=True, eq=False, repr=False)
class RandomWalk(Effects):
    """A curve whose steps (order 1) or changes of slope (order 2) are independent. It sums to zero.

    Order 2 includes a straight line with a flat prior, unless it is cyclic. Uneven gaps are weighed as by
    Lindgren and Rue (2008).

    Args:
        times: Each row's time, as numbers or dates. There is an effect for each distinct time, and for the
            whole numbers between.
        order: 1 or 2.
        sigma: The curve's typical sd; with `scale=False`, the sd of one step. By default it is estimated,
            with a prior scaled by the data.
        cyclic: The period, such as 12 for the months' numbers. True makes the first time follow the last,
            one step on.
        scale: Whether `sigma` means the same for any number and spacing of times.
        levels: All the times, in order, if some are only to be predicted.
    """

    times: Any
    _: KW_ONLY
    order: int = 1
    sigma: Setting | None = None
    cyclic: bool | float = False
    scale: bool = True
    levels: Any = None

    _kind = "walk"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("the order", self.order, (1, 2))
        check_positive(cyclic=self._period)

    @property
    def _period(self) -> float | None:
        return None if isinstance(self.cyclic, bool | np.bool_) else self.cyclic

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    def _wrapped(self, given: Any) -> Any:
        """Into the period that starts at the first of the model's times."""
        if self._period is None:
            return given
        first = vector(self.times if self.levels is None else self.levels, "the time of a cycle").min()
        return (
            first + ((vector(given, "the time of a cycle") - first) % self._period).round(9) % self._period
        ).round(9)

    @cached_property
    def _levels(self) -> EffectLevels:
        every = None if self.levels is None else self._wrapped(self.levels)
        found = EffectLevels.of(self._wrapped(self.times), "the time", "levels", every, positions=False)
        period, most = self._period, _STEPS if self.order == 1 else _SECOND_ORDER_STEPS
        if period and period % 1 == 0 and period <= most and found.values.dtype.kind == "i" and every is None:
            return replace(found, values=found.values[0] + np.arange(int(period)))
        return _filled(found, most)

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.times)

    def _rows(self, given: Any) -> sparse.csr_array:
        return self._levels.projector(self._wrapped(given))

    @cached_property
    def _walk(self) -> Intrinsic:
        times, size = self._levels.times().astype(float), len(self._levels)
        if size < self.order + 1 + bool(self.cyclic):
            raise InputError(f"{size} distinct times are too few for this random walk")
        gaps, span = np.diff(times), np.ptp(times)
        if span / gaps.min() > (_SECOND_ORDER_STEPS if self.order == 2 else 1e9):
            raise InputError(
                f"the times span {span / gaps.min():,.0f} of their least gaps, too many for a random walk of "
                f"order {self.order}: round them, or use a Smooth"
            )
        if self.cyclic:
            gaps = np.r_[gaps, gaps.min() if self._period is None else self._period - span]
        each = sparse.eye_array(size, format="csr")
        steps = (each[np.roll(np.arange(size), -1)] - each)[: len(gaps)]
        structure, sums = steps.T @ sparse.diags_array(1 / gaps) @ steps, np.ones((1, size))
        if self.order == 2:
            inner = slice(None) if self.cyclic else slice(1, -1)
            bends = sparse.csr_array(structure)[inner]
            structure = bends.T @ sparse.diags_array(2 / (abs(steps).T @ gaps)[inner]) @ bends
            sums = sums if self.cyclic else np.vstack([sums, (times - times.mean()) / times.std()])
        pin = 10 ** (2 * self.order - 1) / span ** (2 * self.order - 1)
        found = Intrinsic(sparse.csc_array(structure), sparse.csr_array(sums), pin)
        return found.scaled() if self.scale else found

    @property
    def _coefficients(self) -> list[str]:
        return ["slope"] * (self.order == 2 and not self.cyclic)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        return sparse.hstack([self._walk.sums[1:].T, sparse.eye_array(len(self._levels))], format="csr")

    @property
    def _sums(self) -> sparse.csr_array:
        sums = self._walk.sums
        return sparse.hstack([sparse.csr_array((sums.shape[0], len(self._coefficients))), sums], format="csr")

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return side_by_side([independent(len(self._coefficients), None), self._walk.block(values["sigma"])])
