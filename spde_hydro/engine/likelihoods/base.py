"""What a likelihood is: the protocol for a user's own, and the base of ours."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from spde_hydro.arrays import Bools, Floats, floats
from spde_hydro.engine.likelihoods.links import LINKS, Link
from spde_hydro.errors import InputError, check_choice, listed
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.given import Normalising
from spde_hydro.inference.marginals import Marginals
from spde_hydro.text import Brief

Derivatives = tuple[Floats, Floats, Floats]
"""For each row, log p(y | η), and its first and second derivatives by η. Any tuple of the three will do."""
Parameters = dict[str, float]


class TailProbabilities(NamedTuple):
    """P(Y <= y) and P(Y > y) for each row, each precise where it is small."""

    below: Floats
    above: Floats

    @classmethod
    def from_zero(cls, y: Floats, below: Floats, above: Floats) -> "TailProbabilities":
        """The tails of a variable that is never negative, from formulas that hold only for y >= 0."""
        return cls(np.where(y < 0, 0.0, below), np.where(y < 0, 1.0, above))


class ProbabilityJump(NamedTuple):
    """The distribution function of each row, just before and just after what was observed."""

    before: Floats
    after: Floats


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
    """The base of the package's likelihoods of observations y, given their predictors η.

    Beside the log density it gives starting values, tail probabilities and the link to the response.
    """

    link: str = "identity"
    discrete = False
    _bounds: Mapping[str, tuple[float, float]] = {}
    """The bounds of the parameters that are not just positive."""

    @abstractmethod
    def parameters(self, y: Floats) -> dict[str, Setting]:
        """Each parameter, as a number or a prior. Impossible data are refused."""

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η."""

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        """Each parameter, with its bounds and a value to start from. Impossible data are refused."""
        spread = self._spread(y)
        unknowns = {}
        for name, setting in self.parameters(y).items():
            if name in self._bounds:
                low, high = self._bounds[name]
                unknowns[name] = Unknown(setting, low=low, high=high, usual=0)
            else:
                unknowns[name] = Unknown(setting, low=0, high=np.inf, usual=spread)
        return checked(unknowns)

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        """The probabilities of a value up to y, and of one above it."""
        raise InputError(f"a {type(self).__name__} has no distribution function, for censoring or PIT values")

    def _just_below(self, y: Floats) -> Floats:
        """The greatest possible value below each y."""
        return y - 1 if self.discrete else np.nextafter(y, -np.inf)

    def _cdf_jump(self, y: Floats, eta: Floats, parameters: Parameters) -> ProbabilityJump:
        """P(Y < y) and P(Y <= y) for each row: the distribution function on both sides of any jump at y."""
        before = self._tails(self._just_below(y), eta, parameters).below
        return ProbabilityJump(before, self._tails(y, eta, parameters).below)

    def _start(self, y: Floats) -> Floats:
        """A first guess at each row's predictor: y itself under the identity link, and else a logarithm.

        Before the logarithm is taken, y is moved halfway to its mean, to avoid log 0.
        """
        if self.link == "identity":
            return y
        mean = float(np.nanmean(y))
        if mean == 0:
            mean = 0.1
        return np.log((y + mean) / 2)

    def _spread(self, y: Floats) -> float:
        """How much the predictor may be expected to vary."""
        if self.link != "identity":
            return 1.0
        sd = float(np.nanstd(y))
        return 1.0 if sd == 0 else sd

    def _row_sizes(self, weights: Floats) -> Floats:
        """The weight of each row in a covariate's standard deviation, which scales a flat prior's density."""
        return weights

    def _link_of(self, response: bool | str, are_model_rows: bool) -> Link:
        """The link function of the rows for which a response is asked.

        Only a likelihood with several kinds of rows, `ByRows`, uses the arguments: `are_model_rows` is False
        for new rows, and `response` then names their kind.
        """
        return self.link

    def _exact_waic_terms(self, marginals: Callable[[Link], Marginals]) -> Floats | None:
        """Each row's log predictive density less its WAIC penalty, if this likelihood has its own formula.

        `marginals` gives the posterior of the rows, through the inverse of a link.
        """
        return None

    @property
    def _uncensored(self) -> "Family":
        """The likelihood of the true values."""
        return self

    @property
    def _has_counts(self) -> bool:
        return self.discrete

    @property
    def _is_quadratic(self) -> bool:
        """Whether the log density is quadratic in η, so that Laplace's approximation is exact."""
        return False


class _UsersLikelihood(Family):
    """An adapter that gives a user's `Likelihood` the methods that the engine calls on a `Family`."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.link = getattr(likelihood, "link", None)  # type: ignore[assignment]  # `_link_of` checks it
        self.discrete = getattr(likelihood, "discrete", False)

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return dict(self.likelihood.parameters(y))

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        return self.likelihood.log_density(y, eta, parameters)

    def _unknowns(self, y: Floats) -> dict[str, Unknown]:
        return checked({name: Unknown.of(setting) for name, setting in self.parameters(y).items()})

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        if not hasattr(self.likelihood, "cdf"):
            raise InputError(f"censoring and PIT values need a method `cdf` of {name_of(self)}")
        below = self.likelihood.cdf(y, eta, parameters)
        return TailProbabilities(below, 1 - below)

    def _start(self, y: Floats) -> Floats:
        return y if self.link == "identity" else np.zeros(len(y))

    def _link_of(self, response: bool | str, are_model_rows: bool) -> Link:
        check_choice(f"for the response scale, the `link` of {name_of(self)}", self.link, LINKS)
        return self.link


def family_of(likelihood: Likelihood) -> Family:
    """Wrap a user's likelihood as a `Family`, or refuse what is no likelihood. Ours pass as they are."""
    if isinstance(likelihood, type):
        raise InputError(f"give a likelihood, not its class: write {likelihood.__name__}()")
    if not (hasattr(likelihood, "parameters") and hasattr(likelihood, "log_density")):
        raise InputError(f"{likelihood!r} is no likelihood: give one such as Gaussian(), or see Likelihood")
    return likelihood if isinstance(likelihood, Family) else _UsersLikelihood(likelihood)


def name_of(likelihood: Likelihood) -> str:
    """The name of a likelihood's class, as the user knows it."""
    if isinstance(likelihood, _UsersLikelihood):
        return type(likelihood.likelihood).__name__
    return type(likelihood).__name__


def require(y: Floats, is_allowed: Bools, what: str) -> None:
    """Refuse the rows in which y is observed and `is_allowed` is False. `what` says what they must have."""
    refused = np.flatnonzero(~np.isnan(y) & ~is_allowed)
    if len(refused):
        raise InputError(f"rows {listed(refused)} (counted from 0) must have {what}")


def positive_per_row(given: ArrayLike, y: Floats, name: str) -> Floats:
    """Broadcast one number, or one for each row, to the shape of y, and check that it is positive.

    Rows in which y is not observed may have any value. `name` is for messages.
    """
    if np.shape(given) not in ((), y.shape):
        raise InputError(f"{name} must be one number, or one for each of the {len(y)} rows")
    values = np.broadcast_to(floats(given), y.shape)
    require(y, (values > 0) & np.isfinite(values), f"a positive {name}")
    return values


def normal_log_density(error: Floats, variance: Floats | float) -> Derivatives:
    """The log density of each normal error y - η, and its first and second derivatives by η."""
    variances = np.broadcast_to(variance, error.shape)
    value = -(error**2 / variances + np.log(2 * np.pi * variances)) / 2
    return value, error / variances, -1 / variances
