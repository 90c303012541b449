"""What a term of the model is. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.matern import Matern
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.inference.hyper import Hyperparameter, Values
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Spectrum, SupportPairs, Supports

STEP = 1e-7


@dataclass(frozen=True)
class Quantity(Hyperparameter):
    """A parameter with the words for it. If its bounds are equal, it is held there."""

    meaning: str = ""
    unit: str | None = ""
    """None for the values' own. `km` is for a length in metres, which users see and give in km."""

    @classmethod
    def sd(cls, name: str, meaning: str, spread: float, start: float, bound: float = 1.0) -> "Quantity":
        """A standard deviation. `start`, and the `bound` that it is unlikely to pass, are in `spread`s."""
        prior = PCSigma(bound * spread, 0.1)
        return cls(name, prior, start * spread, 1e-3 * spread, 30 * spread, meaning, None)

    @classmethod
    def factor_along(cls, name: str, subject: str, covariate: str) -> "Quantity":
        meaning = f"Factor on {subject} where {covariate} is one sd higher"
        return cls(name, LogNormal(1.0, 0.4), 1.0, 0.2, 5.0, meaning)

    @property
    def factor(self) -> float:
        return 1000.0 if self.unit == "km" else 1.0


def moved(point: Values, name: str) -> Values:
    """With the logarithm of one parameter raised by `STEP`."""
    return point | {name: point[name] * np.exp(STEP)}


def slope(function: Callable[[Values], Any], point: Values, name: str) -> Any:
    """By the logarithm of a parameter."""
    return (function(moved(point, name)) - function(point)) / STEP


class Term(ABC):
    """One summand of the model, on the transformed scale. It is `lasting`, or drawn anew each year."""

    lasting: bool
    parameters: Sequence[Quantity]


class FieldTerm(Term):
    """A part of true runoff."""

    @abstractmethod
    def covariance(self, point: Values, pairs: SupportPairs) -> Floats | float:
        """In any shape that broadcasts to the pairs'."""

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        """Of the covariance, by the logarithm of each parameter."""
        return {p.name: slope(lambda at: self.covariance(at, pairs), point, p.name) for p in self.parameters}

    def spectra(self, point: Values) -> list[Spectrum]:
        """Those that `covariance` gives to `pairs.matern`."""
        return []

    def unresolved(self, point: Values, supports: Supports) -> Floats | float:
        """Variance that `covariance` lacks, and that no gauge says anything about."""
        return 0.0

    def markov(self, point: Values, supports: Supports) -> tuple[Matern, Floats] | None:
        """If it is a field on the mesh times a number for each support: those two."""
        return None


class EffectTerm(Term):
    """A lasting departure of each gauge from true runoff."""

    lasting = True

    @abstractmethod
    def variance(self, point: Values, supports: Supports) -> Floats:
        """For each support; with heavy tails, the squared scale."""

    def df(self, point: Values) -> float | None:
        """The degrees of freedom of Student's t, or None for a normal."""
        return None


class NoiseTerm(Term):
    """A gauge's error in each year."""

    lasting = False

    @abstractmethod
    def variance(self, point: Values, runoff: Floats, transform: Power) -> Floats | float:
        """For records of about `runoff` (supports, years), which may have gaps."""
