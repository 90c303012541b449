"""A fractional power as a sum of simple fractions with positive terms (Bolin, Simas and Xiong, 2024).

Each term is then the covariance of a Markov field, and the Matérn field is their sum.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from spde_hydro.arrays import Floats

_POLES = 3
_SPECTRUM = np.geomspace(1, 1e5, 100)
"""1 + λ/κ², for meshes with up to some 200 edges to a range."""
_LARGEST_LOG = 30
"""Bounds the logarithms of the coefficients in the search."""


class Fractions(NamedTuple):
    """The function `constant + Σ residues / (x + poles)`. All its coefficients are positive."""

    constant: float
    residues: Floats
    poles: Floats

    @classmethod
    def from_logs(cls, logs: Floats) -> "Fractions":
        """From the logarithms of the constant, the residues and the poles, in one vector."""
        coefficients = np.exp(logs)
        return cls(float(coefficients[0]), coefficients[1 : 1 + _POLES], coefficients[1 + _POLES :])

    def at(self, x: Floats) -> Floats:
        return self.constant + (self.residues / (x[:, None] + self.poles)).sum(axis=1)


@lru_cache(maxsize=64)
def fractions(nu: float) -> Fractions:
    """Approximate x^-f by c + Σ r / (x + p), with positive coefficients, for the fractional part f of ν.

    The Matérn spectrum x^-(ν+1) is then about x^-n times that sum, with n the whole part of ν + 1. The
    logarithms of the coefficients are fitted by least squares. The relative error at each x is weighted by
    the square root of the share of the field's variance that its decade holds.
    """
    x = _SPECTRUM
    whole_part = int(nu)
    f = nu % 1
    weights = x ** (f - (whole_part + f) / 2)

    def errors(logs: Floats) -> Floats:
        return weights * (Fractions.from_logs(logs).at(x) - x**-f)

    # Start from the quadrature of x^-f = sin(πf)/π ∫ p^-f / (x + p) dp.
    # Each interval of p, up to one of these edges, gives one fraction, and all p beyond the last edge give
    # the constant. The edges, and the poles' places below them, only set where the fit starts.
    edges = np.geomspace(2, 2000 / 10**whole_part, _POLES)
    constant = np.sinc(f) * edges[-1] ** -f
    residues = np.sinc(f) * f / (1 - f) * np.diff(edges ** (1 - f), prepend=0)
    poles = edges / 4
    start = np.log([constant, *residues, *poles]).clip(1 - _LARGEST_LOG, _LARGEST_LOG - 1)
    fit = least_squares(
        errors, start, bounds=(-_LARGEST_LOG, _LARGEST_LOG), ftol=1e-13, xtol=1e-13, gtol=1e-13
    )
    return Fractions.from_logs(fit.x)
