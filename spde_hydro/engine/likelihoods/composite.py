"""Likelihoods made of others: censored, without zeros, or a different one for different rows."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from spde_hydro.arrays import Bools, Floats, floats
from spde_hydro.engine.components.levels import labels
from spde_hydro.engine.likelihoods.base import (
    Derivatives,
    Family,
    Likelihood,
    Parameters,
    family_of,
    require,
)
from spde_hydro.errors import InputError, check_choice, listed
from spde_hydro.fields.unknowns import Setting, Unknown
from spde_hydro.lazy import cached_property

_STEP = 0.02
_FIVE_POINTS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


@dataclass(frozen=True, eq=False)
class _Wrapped(Family):
    likelihood: Likelihood

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.likelihood, ByRows):
            raise InputError(f"put the {type(self).__name__} inside the ByRows, not around it")
        vars(self).update(link=self._inner.link, discrete=self._inner.discrete)

    @cached_property
    def _inner(self) -> Family:
        return family_of(self.likelihood)

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {name: unknown.setting for name, unknown in self._unknowns(y).items()}

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        return self._inner._unknowns(y)

    def _start(self, y: Floats) -> Floats:
        return self._inner._start(y)

    def _link_of(self, response: bool | str, are_own_rows: bool) -> Any:
        return self._inner._link_of(response, are_own_rows)


@dataclass(frozen=True, eq=False)
class Censored(_Wrapped):
    """A likelihood for data of which some are only limits, such as flows that topped the gauge.

    Args:
        likelihood: Of the true values.
        below: True in each row whose true value is at most its y.
        above: True in each row whose true value is at least its y.
        upper: In each row whose true value lies from its y to an upper limit, that limit; else NaN.
    """

    _: KW_ONLY
    below: Any = False
    above: Any = False
    upper: Any = np.nan

    def _limits(self, y: Floats) -> tuple[Bools, Bools, Floats]:
        """Where y is an upper limit, where it is a lower one, and the upper limit where there is one."""
        below, above, upper = (
            np.broadcast_to(floats(own), y.shape) for own in (self.below, self.above, self.upper)
        )
        return (
            below == 1,
            (above == 1) | (upper > y),
            np.where(below == 1, y, np.where(upper > y, upper, np.inf)),
        )

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        for name in ("below", "above", "upper"):
            if (own := floats(getattr(self, name))).shape not in ((), y.shape):
                raise InputError(f"{name} must have a value for each of the {len(y)} rows")
            if name == "upper":
                require(y, ~(own < y), "a limit in `upper` of at least y")
            else:
                require(y, np.isin(own, (0, 1)), f"true or false in `{name}`")
        below, above, _ = self._limits(y)
        require(y, ~(below & above), "only one kind of limit")
        return self._inner._unknowns(y)

    def _ends(self, y: Floats, above: Bools, upper: Floats, eta: Floats, parameters: Parameters) -> Floats:
        """Shape (2, 2, rows): both tails, before and after the limits."""
        before = self._inner._tails(np.where(above, self._inner._just_below(y), np.nan), eta, parameters)
        after = self._inner._tails(np.where(np.isfinite(upper), upper, np.nan), eta, parameters)
        return np.array(
            [np.where(above, before, [[0], [1]]), np.where(np.isfinite(upper), after, [[1], [0]])]
        )

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """A limit's derivatives are differenced, on the scale of the uncensored density."""
        below, above, upper = self._limits(y)

        def within(eta: Floats) -> Floats:
            before, after = self._ends(y, above, upper, eta, parameters)
            return np.log(
                np.where(after[0] < before[1], after[0] - before[0], before[1] - after[1]).clip(1e-300)
            )

        width = abs(self._inner.log_density(y, self._start(y), parameters)[2]) ** -0.5
        step = _STEP * (width if self.link == "identity" else np.fmin(width, 1))
        limits = _FIVE_POINTS @ [within(eta + k * step) for k in range(-2, 3)] / step ** np.arange(3)[:, None]
        value, first, second = np.where(below | above, limits, self._inner.log_density(y, eta, parameters))
        return value, first, second

    def _step(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        below, above, upper = self._limits(y)
        before, after = np.where(
            below | above,
            self._ends(y, above, upper, eta, parameters)[:, 0],
            self._inner._step(y, eta, parameters),
        )
        return before, after


@dataclass(frozen=True, eq=False)
class WithoutZeros(_Wrapped):
    """A likelihood of counts, given that they are not zero."""

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        value, first, second = self._inner.log_density(y, eta, parameters)
        zero, slope, bend = self._inner.log_density(0 * y, eta, parameters)
        some = np.clip(self._inner._tails(0 * y, eta, parameters)[1], 1e-300, 1)
        rise = np.exp(zero) * slope / some
        return value - np.log(some), first + rise, second + rise * (slope + rise) + np.exp(zero) * bend / some

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        above = (
            self._inner._tails(y.clip(0), eta, parameters)[1] / self._inner._tails(0 * y, eta, parameters)[1]
        )
        return 1 - above, above

    def _above_zero(self, eta: Floats, parameters: Any, are_own_rows: bool) -> Floats:
        """The probability that was cut off. New rows have an exposure of 1."""
        inner: Any = self._inner
        if not are_own_rows and hasattr(inner, "exposure"):
            inner = replace(inner, exposure=1.0)
        return inner._tails(np.zeros(eta.shape[-1]), eta, parameters)[1]


@dataclass(frozen=True, eq=False)
class ByRows(Family):
    """Several kinds of data in one model. Their parameters are named as in `likelihood.counts.size`.

    An exposure, a number of trials or a limit is given for all the model's rows, with anything in the
    others'.

    Args:
        likelihoods: By the name of each kind.
        kinds: The name of each row's kind.

    Example:
        `ByRows({"depth": Gamma(), "wet": Binomial()}, ["depth"] * 40 + ["wet"] * 200)`
    """

    likelihoods: Mapping[Any, Likelihood]
    kinds: Any

    @cached_property
    def _families(self) -> dict[str, tuple[Family, Bools]]:
        if not isinstance(self.likelihoods, Mapping):
            raise InputError("ByRows takes a dict of likelihoods, and each row's key")
        kinds, names = (labels(own, "the kind").astype(str) for own in (self.kinds, list(self.likelihoods)))
        if len(unknown := np.setdiff1d(kinds, names)):
            raise InputError(f"the kinds {listed(unknown)} have no likelihood; there are {listed(names)}")
        given = zip(names.tolist(), self.likelihoods.values(), strict=True)
        return {name: (family_of(own), kinds == name) for name, own in given}

    def _each(self, y: Floats, parameters: Parameters) -> Iterator[tuple[str, Family, Floats, Parameters]]:
        """Each kind sees the other rows as unobserved."""
        for name, (family, rows) in self._families.items():
            own = {
                key.removeprefix(f"{name}."): v for key, v in parameters.items() if key.startswith(f"{name}.")
            }
            yield name, family, np.where(rows, y, np.nan), own

    def _joined(self, parts: list[Any]) -> Any:
        return np.select([rows for _, rows in self._families.values()], [np.array(part) for part in parts])

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {name: unknown.setting for name, unknown in self._unknowns(y).items()}

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        if len(self.kinds) != len(y):
            raise InputError(f"kinds must have a name for each of the {len(y)} rows, not {len(self.kinds)}")
        if empty := [name for name, _, own, _ in self._each(y, {}) if np.isnan(own).all()]:
            raise InputError(f"no row of the kinds {listed(empty)} is observed")
        each = self._each(y, {})
        return {
            f"{name}.{key}": u for name, family, own, _ in each for key, u in family._unknowns(own).items()
        }

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        return self._joined(
            [f.log_density(own, eta, values) for _, f, own, values in self._each(y, parameters)]
        )

    def _step(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        return self._joined([f._step(own, eta, values) for _, f, own, values in self._each(y, parameters)])

    def _start(self, y: Floats) -> Floats:
        return self._joined([family._start(own) for _, family, own, _ in self._each(y, {})])

    def _spread(self, y: Floats) -> float:
        return max(family._spread(own) for _, family, own, _ in self._each(y, {}))

    def _link_of(self, response: bool | str, are_own_rows: bool) -> Any:
        if response is True and are_own_rows:
            links = [family._link_of(True, True) for family, _ in self._families.values()]
            return np.select([rows for _, rows in self._families.values()], links, "")
        check_choice("for new rows, `response`", str(response), self._families)
        return self._families[str(response)][0]._link_of(True, False)

    @property
    def _has_counts(self) -> bool:
        return any(family._has_counts for family, _ in self._families.values())

    @property
    def _is_quadratic(self) -> bool:
        return all(family._is_quadratic for family, _ in self._families.values())
