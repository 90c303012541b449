"""Variograms of instantaneous runoff at a point (Skøien and Blöschl, 2006, eqs. 9 to 12).

Distances h_s are in km, time lags h_t in hours, and semivariances in (m³/s/km²)².
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from spde_hydro.arrays import Floats


class Span(NamedTuple):
    """Where a fit looks for a parameter."""

    low: float
    high: float
    kind: Literal["linear", "log", "variance"] = "log"
    """A `variance` is logarithmic too, in multiples of the mean sample semivariance."""

    def at(self, share: float, mean_semivariance: float) -> float:
        """The value that lies this `share` of the way from `low` to `high`."""
        if self.kind == "linear":
            return self.low + share * (self.high - self.low)
        value = self.low * (self.high / self.low) ** share
        return value * mean_semivariance if self.kind == "variance" else value


_SILL = Span(1e-2, 1e3, "variance")
_PARTIAL_SILL = Span(1e-4, 1e3, "variance")
_LENGTH_KM = Span(0.1, 3e3)
_DURATION_HOURS = Span(0.1, 1e4)


@dataclass(frozen=True, kw_only=True)
class Fractal:
    """γ = a_s h_s^α + a_t h_t^β, with α and β between 0 and 2. The other models add to it."""

    space_scale: float = 0.0
    space_power: float = 1.0
    time_scale: float = 0.0
    time_power: float = 1.0

    spans: ClassVar[dict[str, Span]] = {
        "space_scale": Span(1e-6, 1e2, "variance"),
        "space_power": Span(0.01, 1.9, "linear"),
        "time_scale": Span(1e-6, 1e2, "variance"),
        "time_power": Span(0.01, 1.9, "linear"),
    }

    def __call__(self, km: Floats, hours: Floats) -> Floats:
        """γ at distances and lags that are not negative, broadcast together."""
        fractal = self.space_scale * km**self.space_power + self.time_scale * hours**self.time_power
        return fractal + self._stationary(km, hours)

    def _stationary(self, km: Floats, hours: Floats) -> Floats | float:
        """The part of γ that levels off at a sill. This model has none."""
        return 0.0


@dataclass(frozen=True, kw_only=True)
class Exponential(Fractal):
    """γ = a (1 - exp(-((c h_t + h_s) / d)^e)), plus the fractal part.

    The paper lets e reach 2, but above 1 some weighted sums get a negative variance, so fits stop at 1.
    """

    sill: float
    speed_kmh: float
    length_km: float
    power: float = 1.0

    spans: ClassVar[dict[str, Span]] = Fractal.spans | {
        "sill": _SILL,
        "speed_kmh": Span(1e-3, 1e2),
        "length_km": _LENGTH_KM,
        "power": Span(0.1, 1, "linear"),
    }

    def _stationary(self, km: Floats, hours: Floats) -> Floats:
        return _rise(self.speed_kmh * hours + km, self.length_km, self.power) * self.sill


@dataclass(frozen=True, kw_only=True)
class CressieHuang(Fractal):
    """γ = a (1 - exp(-b² h_s² / s) / s^1.5) with s = c h_t + 1, plus the fractal part.

    `length_km` is 1 / b, and `duration_hours` is 1 / c.
    """

    sill: float
    length_km: float
    duration_hours: float

    spans: ClassVar[dict[str, Span]] = Fractal.spans | {
        "sill": _SILL,
        "length_km": _LENGTH_KM,
        "duration_hours": _DURATION_HOURS,
    }

    def _stationary(self, km: Floats, hours: Floats) -> Floats:
        s = hours / self.duration_hours + 1
        return self.sill * (1 - np.exp(-((km / self.length_km) ** 2) / s) / s**1.5)


@dataclass(frozen=True, kw_only=True)
class ProductSum(Fractal):
    """γ = γ_s + γ_t - k γ_s γ_t, each a (1 - exp(-(h / d)^e)) with e up to 2, plus the fractal part.

    The two a are `joint_sill` plus `space_sill` or `time_sill`, and k is `joint_sill` over their product.
    That covers just the valid models, and has no kink for a fit to stop at.
    """

    space_sill: float
    length_km: float
    space_shape: float = 1.0
    time_sill: float
    duration_hours: float
    time_shape: float = 1.0
    joint_sill: float

    spans: ClassVar[dict[str, Span]] = Fractal.spans | {
        "space_sill": _PARTIAL_SILL,
        "length_km": _LENGTH_KM,
        "space_shape": Span(0.1, 2, "linear"),
        "time_sill": _PARTIAL_SILL,
        "duration_hours": _DURATION_HOURS,
        "time_shape": Span(0.1, 2, "linear"),
        "joint_sill": _SILL,
    }

    def _stationary(self, km: Floats, hours: Floats) -> Floats:
        space = _rise(km, self.length_km, self.space_shape)
        time = _rise(hours, self.duration_hours, self.time_shape)
        return (
            self.space_sill * space + self.time_sill * time + self.joint_sill * (space + time - space * time)
        )


def _rise(lag: Floats, scale: float, power: float) -> Floats:
    """1 - exp(-(lag / scale)^power), which rises from 0 to 1."""
    return -np.expm1(-((lag / scale) ** power))


POINT_MODELS: dict[str, type[Fractal]] = {
    "exponential": Exponential,
    "cressie-huang": CressieHuang,
    "product-sum": ProductSum,
    "fractal": Fractal,
}
