"""Likelihoods made of others: censored, without zeros, or a different one for different rows."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spde_hydro.arrays import Bools, Floats, floats
from spde_hydro.engine.components.levels import labels
from spde_hydro.engine.likelihoods.base import (
    Derivatives,
    Family,
    Likelihood,
    Parameters,
    ProbabilityJump,
    TailProbabilities,
    family_of,
    require,
)
from spde_hydro.engine.likelihoods.counts import NegativeBinomial, Poisson
from spde_hydro.engine.likelihoods.links import Link
from spde_hydro.errors import InputError, check_choice, listed
from spde_hydro.fields.unknowns import Setting, Unknown
from spde_hydro.lazy import cached_property

_STEP = 0.02
_FIVE_POINTS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
"""The weights that give a value and its first two derivatives from five points, one step apart."""


class _CensoringLimits(NamedTuple):
    """What is known of each row's true value, if that is not y itself."""

    is_at_most_y: Bools
    is_at_least_y: Bools
    upper: Floats
    """Its upper limit, or infinity."""

    @property
    def is_censored(self) -> Bools:
        return self.is_at_most_y | self.is_at_least_y


class _RowKind(NamedTuple):
    """One kind of data among a model's rows."""

    name: str
    family: Family
    has_row: Bools

    def data(self, y: Floats) -> Floats:
        """The data as this kind sees them, with the other kinds' rows unobserved."""
        return np.where(self.has_row, y, np.nan)

    def parameters(self, of_all_kinds: Parameters) -> Parameters:
        """This kind's parameters, without its name before theirs."""
        prefix = f"{self.name}."
        return {
            key.removeprefix(prefix): value for key, value in of_all_kinds.items() if key.startswith(prefix)
        }


@dataclass(frozen=True, eq=False)
class _Wrapped(Family):
    """A likelihood that changes the density of another, and has that one's parameters and link."""

    likelihood: Likelihood

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.likelihood, ByRows):
            raise InputError(f"put the {type(self).__name__} inside the ByRows, not around it")
        object.__setattr__(self, "link", self._inner.link)
        object.__setattr__(self, "discrete", self._inner.discrete)

    @cached_property
    def _inner(self) -> Family:
        return family_of(self.likelihood)

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {name: unknown.setting for name, unknown in self._unknowns(y).items()}

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        return self._inner._unknowns(y)

    def _start(self, y: Floats) -> Floats:
        return self._inner._start(y)

    def _link_of(self, response: bool | str, are_model_rows: bool) -> Link:
        return self._inner._link_of(response, are_model_rows)


@dataclass(frozen=True, eq=False)
class Censored(_Wrapped):
    """A likelihood for data of which some are only limits, such as flows that topped the gauge.

    Args:
        likelihood: The likelihood of the true values.
        below: True in each row whose true value is at most its y.
        above: True in each row whose true value is at least its y.
        upper: In each row whose true value lies from its y to an upper limit, that limit; else NaN.
    """

    _: KW_ONLY
    below: ArrayLike = False
    above: ArrayLike = False
    upper: ArrayLike = np.nan

    @property
    def _uncensored(self) -> Family:
        return self._inner

    def _limits(self, y: Floats) -> _CensoringLimits:
        """Read from `below`, `above` and `upper` on which sides each row is censored, and its upper limit."""
        is_at_most_y = np.broadcast_to(floats(self.below), y.shape) == 1
        is_above = np.broadcast_to(floats(self.above), y.shape) == 1
        given_upper = np.broadcast_to(floats(self.upper), y.shape)
        is_interval = given_upper > y
        upper = np.select([is_at_most_y, is_interval], [y, given_upper], np.inf)
        return _CensoringLimits(is_at_most_y, is_above | is_interval, upper)

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        """Check that the censoring limits are valid, and return the parameters of the inner likelihood."""
        for name, given in (("below", self.below), ("above", self.above)):
            require(y, np.isin(_one_or_each(given, name, y), (0, 1)), f"true or false in `{name}`")
        require(y, ~(_one_or_each(self.upper, "upper", y) < y), "a limit in `upper` of at least y")
        limits = self._limits(y)
        require(y, ~(limits.is_at_most_y & limits.is_at_least_y), "only one kind of limit")
        return self._inner._unknowns(y)

    def _tails_at_limits(
        self, y: Floats, limits: _CensoringLimits, eta: Floats, parameters: Parameters
    ) -> tuple[TailProbabilities, TailProbabilities]:
        """The tail probabilities at both ends of the interval in which each row's true value lies.

        The first result is for just below the lower limit, and the second is for the upper limit. A row
        without a lower limit is treated as having -∞, and a row without an upper limit as having +∞.
        """
        has_lower = limits.is_at_least_y
        start = self._inner._tails(np.where(has_lower, self._inner._just_below(y), np.nan), eta, parameters)
        has_upper = np.isfinite(limits.upper)
        end = self._inner._tails(np.where(has_upper, limits.upper, np.nan), eta, parameters)
        return (
            TailProbabilities(np.where(has_lower, start.below, 0), np.where(has_lower, start.above, 1)),
            TailProbabilities(np.where(has_upper, end.below, 1), np.where(has_upper, end.above, 0)),
        )

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η.

        A censored row has the log probability of its interval. Its derivatives are five-point finite
        differences, whose step is a small share of the width of the uncensored likelihood, 1 / √curvature.
        """
        limits = self._limits(y)

        def log_probability(eta: Floats) -> Floats:
            start, end = self._tails_at_limits(y, limits, eta, parameters)
            # The smaller tails give the more precise difference.
            probability = np.where(end.below < start.above, end.below - start.below, start.above - end.above)
            return np.log(probability.clip(1e-300))

        _, _, curvature = self._inner.log_density(y, self._start(y), parameters)
        width = abs(curvature) ** -0.5
        if self.link != "identity":
            width = np.fmin(width, 1)
        step = _STEP * width
        around = [log_probability(eta + k * step) for k in range(-2, 3)]
        censored = _FIVE_POINTS @ around / step ** np.arange(3)[:, None]
        uncensored = self._inner.log_density(y, eta, parameters)
        value, first, second = np.where(limits.is_censored, censored, uncensored)
        return value, first, second

    def _cdf_jump(self, y: Floats, eta: Floats, parameters: Parameters) -> ProbabilityJump:
        """The distribution function at the ends of a censored row's interval, or around an exact y."""
        limits = self._limits(y)
        start, end = self._tails_at_limits(y, limits, eta, parameters)
        uncensored = self._inner._cdf_jump(y, eta, parameters)
        return ProbabilityJump(
            np.where(limits.is_censored, start.below, uncensored.before),
            np.where(limits.is_censored, end.below, uncensored.after),
        )


def _one_or_each(given: ArrayLike, name: str, y: Floats) -> Floats:
    """Read a setting that must be one value, or one for each row."""
    values = floats(given)
    if values.shape not in ((), y.shape):
        raise InputError(f"{name} must have a value for each of the {len(y)} rows")
    return values


@dataclass(frozen=True, eq=False)
class WithoutZeros(_Wrapped):
    """A likelihood of counts, given that they are not zero."""

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η) - log P(Y > 0 | η), and its first and second derivatives by η."""
        value, first, second = self._inner.log_density(y, eta, parameters)
        zeros = 0 * y  # NaN where y is
        log_at_zero, first_at_zero, second_at_zero = self._inner.log_density(zeros, eta, parameters)
        at_zero = np.exp(log_at_zero)
        above_zero = np.clip(self._inner._tails(zeros, eta, parameters).above, 1e-300, 1)
        # This is the derivative of -log P(Y > 0).
        rise = at_zero * first_at_zero / above_zero
        second = second + rise * (first_at_zero + rise) + at_zero * second_at_zero / above_zero
        return value - np.log(above_zero), first + rise, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        above_y = self._inner._tails(y.clip(0), eta, parameters).above
        above_zero = self._inner._tails(0 * y, eta, parameters).above
        above = above_y / above_zero
        return TailProbabilities(1 - above, above)

    def _above_zero(self, eta: Floats, parameters: dict[str, Any], are_model_rows: bool) -> Floats:
        """P(Y > 0) under the likelihood that still has its zeros.

        `eta` has the shape (draws, rows), and each parameter (draws, 1). New rows, for which `are_model_rows`
        is False, have an exposure of 1.
        """
        whole = self._inner
        if not are_model_rows and isinstance(whole, Poisson | NegativeBinomial):
            whole = replace(whole, exposure=1.0)
        return whole._tails(np.zeros(eta.shape[-1]), eta, parameters).above


@dataclass(frozen=True, eq=False)
class ByRows(Family):
    """Several kinds of data in one model. Their parameters are named as in `likelihood.counts.size`.

    An exposure, a number of trials or a limit is given for all the model's rows, with anything in the
    others'.

    Args:
        likelihoods: The likelihood of each kind of data, by the kind's name.
        kinds: The name of each row's kind.

    Example:
        `ByRows({"depth": Gamma(), "wet": Binomial()}, ["depth"] * 40 + ["wet"] * 200)`
    """

    likelihoods: Mapping[Any, Likelihood]
    kinds: Sequence[str | int] | np.ndarray

    @cached_property
    def _row_kinds(self) -> list[_RowKind]:
        """Each kind with its likelihood and its rows. A row whose kind has no likelihood is refused."""
        if not isinstance(self.likelihoods, Mapping):
            raise InputError("ByRows takes a dict of likelihoods, and each row's key")
        kind_of_row = labels(self.kinds, "the kind").astype(str)
        names = labels(list(self.likelihoods), "the kind").astype(str)
        unknown = np.setdiff1d(kind_of_row, names)
        if len(unknown):
            raise InputError(f"the kinds {listed(unknown)} have no likelihood; there are {listed(names)}")
        by_name = dict(zip(names.tolist(), self.likelihoods.values(), strict=True))
        return [
            _RowKind(name, family_of(likelihood), kind_of_row == name) for name, likelihood in by_name.items()
        ]

    def _merge_kinds(self, by_kind: Sequence[ArrayLike]) -> Floats:
        """Merge one array for each kind into one array, taking each row from the array of its own kind.

        The rows are along the last axis.
        """
        return np.select([kind.has_row for kind in self._row_kinds], [np.array(part) for part in by_kind])

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {name: unknown.setting for name, unknown in self._unknowns(y).items()}

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        """Check that every kind has an observed row, and list all their parameters as `kind.parameter`."""
        if len(self.kinds) != len(y):
            raise InputError(f"kinds must have a name for each of the {len(y)} rows, not {len(self.kinds)}")
        unobserved = [kind.name for kind in self._row_kinds if np.isnan(kind.data(y)).all()]
        if unobserved:
            raise InputError(f"no row of the kinds {listed(unobserved)} is observed")
        unknowns = {}
        for kind in self._row_kinds:
            for name, unknown in kind.family._unknowns(kind.data(y)).items():
                unknowns[f"{kind.name}.{name}"] = unknown
        return unknowns

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        by_kind = [
            kind.family.log_density(kind.data(y), eta, kind.parameters(parameters))
            for kind in self._row_kinds
        ]
        value, first, second = self._merge_kinds(by_kind)
        return value, first, second

    def _cdf_jump(self, y: Floats, eta: Floats, parameters: Parameters) -> ProbabilityJump:
        by_kind = [
            kind.family._cdf_jump(kind.data(y), eta, kind.parameters(parameters)) for kind in self._row_kinds
        ]
        before, after = self._merge_kinds(by_kind)
        return ProbabilityJump(before, after)

    def _start(self, y: Floats) -> Floats:
        return self._merge_kinds([kind.family._start(kind.data(y)) for kind in self._row_kinds])

    def _spread(self, y: Floats) -> float:
        return max(kind.family._spread(kind.data(y)) for kind in self._row_kinds)

    def _link_of(self, response: bool | str, are_model_rows: bool) -> Link:
        """The link of each of the model's rows if `response` is True, or else of the kind that it names.

        New rows have no kind of their own, so for them `response` must be a name.
        """
        kinds = self._row_kinds
        if response is True and are_model_rows:
            links = [kind.family._link_of(response=True, are_model_rows=True) for kind in kinds]
            return np.select([kind.has_row for kind in kinds], links, "")
        families = {kind.name: kind.family for kind in kinds}
        check_choice("for new rows, `response`", str(response), families)
        return families[str(response)]._link_of(response=True, are_model_rows=False)

    @property
    def _has_counts(self) -> bool:
        return any(kind.family._has_counts for kind in self._row_kinds)

    @property
    def _is_quadratic(self) -> bool:
        return all(kind.family._is_quadratic for kind in self._row_kinds)
