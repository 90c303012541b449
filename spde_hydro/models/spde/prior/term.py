"""What a term of the model is. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.matern import Matern
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.inference.log_posterior import Hyperparameter, Values
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Spectrum, SupportPairs, Supports

STEP = 1e-7
"""Of a parameter's logarithm, for derivatives by differences."""


@dataclass(frozen=True)
class Quantity(Hyperparameter):
    """A hyperparameter with a description and a unit for users. If its bounds are equal, it is held there."""

    meaning: str = ""
    unit: str | None = ""
    """None for the values' own. `km` is for a length in metres, which users see and give in km."""

    @classmethod
    def sd(cls, name: str, meaning: str, spread: float, start: float, bound: float = 1.0) -> "Quantity":
        """A parameter that is a standard deviation, scaled by the `spread` of the gauges' values.

        Its search starts at `start` times the spread. Its prior gives a probability of 0.1 to more than
        `bound` times the spread. Its unit is that of the values.
        """
        prior = PCSigma(bound=bound * spread, probability=0.1)
        return cls(
            name=name,
            prior=prior,
            start=start * spread,
            lower=1e-3 * spread,
            upper=30 * spread,
            meaning=meaning,
            unit=None,
        )

    @classmethod
    def factor_along(cls, name: str, subject: str, covariate: str) -> "Quantity":
        """A factor near one, by which the `subject` grows for each sd of a covariate."""
        meaning = f"Factor on {subject} where {covariate} is one sd higher"
        return cls(
            name=name,
            prior=LogNormal(median=1.0, log_sd=0.4),
            start=1.0,
            lower=0.2,
            upper=5.0,
            meaning=meaning,
        )

    @property
    def factor(self) -> float:
        """What turns a value in the unit that users see into one in the model's."""
        return 1000.0 if self.unit == "km" else 1.0


class ScaledField(NamedTuple):
    """A field on the mesh, and the number that it is multiplied by in each support."""

    field: Matern
    factors: Floats


def moved(point: Values, name: str) -> Values:
    """The same parameters, with the logarithm of one raised by `STEP`."""
    return point | {name: point[name] * np.exp(STEP)}


def slope(function: Callable[[Values], Floats | float], point: Values, name: str) -> Floats | float:
    """The function's derivative by the logarithm of one parameter, by a forward difference."""
    return (function(moved(point, name)) - function(point)) / STEP


class Term(ABC):
    """One summand of the model, on the transformed scale. It is `lasting`, or drawn anew each year."""

    lasting: bool
    parameters: Sequence[Quantity]


class FieldTerm(Term):
    """A random part of true runoff, given by its covariance between regions ("supports").

    Its methods take a `point`: the hyperparameters' values by name.
    """

    @abstractmethod
    def covariance(self, point: Values, pairs: SupportPairs) -> Floats | float:
        """The term's covariance for the pairs, in any shape that broadcasts to theirs."""

    def slopes(self, point: Values, pairs: SupportPairs) -> dict[str, Floats | float]:
        """The covariance's derivative by the logarithm of each parameter, by its name."""

        def covariance(at: Values) -> Floats | float:
            return self.covariance(at, pairs)

        return {parameter.name: slope(covariance, point, parameter.name) for parameter in self.parameters}

    def spectra(self, point: Values) -> list[Spectrum]:
        """The (range, ν) of each Matérn field that `covariance` asks `pairs.matern` for."""
        return []

    def unresolved(self, point: Values, supports: Supports) -> Floats | float:
        """The variance of each support that `covariance` lacks, and that no gauge says anything about."""
        return 0.0

    def markov(self, point: Values, supports: Supports) -> ScaledField | None:
        """The term as a field on the mesh, for the latent solver; None if it is no such field."""
        return None


class EffectTerm(Term):
    """A lasting departure of each gauge from true runoff."""

    lasting = True

    @abstractmethod
    def variance(self, point: Values, supports: Supports) -> Floats:
        """The effect's variance in each support; with heavy tails, its squared scale."""

    def df(self, point: Values) -> float | None:
        """The degrees of freedom of Student's t, or None for a normal."""
        return None


class NoiseTerm(Term):
    """A gauge's error in each year."""

    lasting = False

    @abstractmethod
    def variance(self, point: Values, runoff: Floats, transform: Power) -> Floats | float:
        """The error's variance for records of about `runoff` (supports, years), which may have gaps."""
