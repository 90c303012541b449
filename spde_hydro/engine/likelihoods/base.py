"""What a likelihood is: the protocol for a user's own, and the base of ours."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from spde_hydro.arrays import Floats, floats
from spde_hydro.engine.likelihoods.links import LINKS
from spde_hydro.errors import InputError, check_choice, listed
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.given import Normalising
from spde_hydro.text import Brief

Derivatives = tuple[Floats, Floats, Floats]
Parameters = dict[str, float]


class Likelihood(Protocol):
    """What a likelihood of your own needs. In `y`, NaN is an unobserved row, whose result is unused.

    For results on the response scale it also needs a `link`: `identity`, `log` or `logit`. For PIT values
    and censoring it needs `cdf(y, eta, parameters)`, and for counts `discrete = True`.
    """

    def parameters(self, y: Floats) -> Mapping[str, Setting]:
        """Each parameter, as a number or a prior. Refuse impossible data here too."""

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η."""


class Family(Normalising, Brief, ABC):
    """A `Likelihood` with all that the results need."""

    link: Any = "identity"
    discrete = False
    _bounds: Mapping[str, tuple[float, float]] = {}
    """Of the parameters that are not just positive."""

    @abstractmethod
    def parameters(self, y: Floats) -> dict[str, Setting]:
        """Each parameter, as a number or a prior. Impossible data are refused."""

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η."""

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        usual = self._spread(y)
        return checked(
            {
                name: Unknown(
                    setting, *self._bounds.get(name, (0, np.inf)), usual=0 if name in self._bounds else usual
                )
                for name, setting in self.parameters(y).items()
            }
        )

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """P(Y <= y) and P(Y > y), each precise where it is small."""
        raise InputError(f"a {type(self).__name__} has no distribution function, for censoring or PIT values")

    def _just_below(self, y: Floats) -> Floats:
        return y - 1 if self.discrete else np.nextafter(y, -np.inf)

    def _step(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """The distribution function before and after what was observed."""
        return self._tails(self._just_below(y), eta, parameters)[0], self._tails(y, eta, parameters)[0]

    def _start(self, y: Floats) -> Floats:
        """A predictor that suits each row."""
        return y if self.link == "identity" else np.log((y + (np.nanmean(y) or 0.1)) / 2)

    def _spread(self, y: Floats) -> float:
        """How much the predictor may be expected to vary."""
        return (float(np.nanstd(y)) or 1.0) if self.link == "identity" else 1.0

    def _row_sizes(self, weights: Floats) -> Floats:
        """How much each row counts when a covariate's spread is taken."""
        return weights

    def _link_of(self, response: bool | str, are_own_rows: bool) -> Any:
        """One name, or one for each row."""
        return self.link

    @property
    def _has_counts(self) -> bool:
        return self.discrete

    @property
    def _is_quadratic(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class _UsersLikelihood(Family):
    own: Any

    def __post_init__(self) -> None:
        vars(self).update(link=getattr(self.own, "link", None), discrete=getattr(self.own, "discrete", False))

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return self.own.parameters(y)

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        return self.own.log_density(y, eta, parameters)

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        return checked({name: Unknown.of(setting) for name, setting in self.parameters(y).items()})

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        if not hasattr(self.own, "cdf"):
            raise InputError(f"censoring and PIT values need a method `cdf` of {type(self.own).__name__}")
        return (below := self.own.cdf(y, eta, parameters)), 1 - below

    def _start(self, y: Floats) -> Floats:
        return y if self.link == "identity" else np.zeros(len(y))

    def _link_of(self, response: bool | str, are_own_rows: bool) -> Any:
        check_choice(f"for the response scale, the `link` of {type(self.own).__name__}", self.link, LINKS)
        return self.link


def family_of(likelihood: Any) -> Family:
    if isinstance(likelihood, type):
        raise InputError(f"give a likelihood, not its class: write {likelihood.__name__}()")
    if not (hasattr(likelihood, "parameters") and hasattr(likelihood, "log_density")):
        raise InputError(f"{likelihood!r} is no likelihood: give one such as Gaussian(), or see Likelihood")
    return likelihood if isinstance(likelihood, Family) else _UsersLikelihood(likelihood)


def name_of(likelihood: Any) -> str:
    return type(getattr(likelihood, "own", likelihood)).__name__


def require(y: Floats, allowed: Any, what: str) -> None:
    if len(bad := np.flatnonzero(~np.isnan(y) & ~allowed)):
        raise InputError(f"rows {listed(bad)} (counted from 0) must have {what}")


def per_row(given: Any, y: Floats, name: str) -> Floats:
    """Numbers that are positive wherever y is observed."""
    if np.shape(given) not in ((), y.shape):
        raise InputError(f"{name} must be one number, or one for each of the {len(y)} rows")
    values = np.broadcast_to(floats(given), y.shape)
    require(y, (values > 0) & np.isfinite(values), f"a positive {name}")
    return values
