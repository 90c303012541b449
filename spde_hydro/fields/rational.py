"""A fractional power as a sum of simple fractions with positive terms (Bolin, Simas and Xiong, 2024).

Each term is then the covariance of a Markov field, and the Matérn field is their sum.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from spde_hydro.arrays import Floats

_POLES = 3
_SPECTRUM = np.geomspace(1, 1e5, 100)
"""1 + λ/κ², for meshes with up to some 200 edges to a range."""


@lru_cache(maxsize=64)
def fractions(nu: float) -> tuple[float, Floats, Floats]:
    """k, r and p such that x^-(ν+1) ≈ x^-n (k + Σ r / (x + p)), with n the whole part of ν + 1.

    The error is weighed by the root of each decade's share of the variance.
    """
    x, whole, part = _SPECTRUM, int(nu), nu % 1
    weights = x ** (part - (whole + part) / 2)

    def errors(logs: Floats) -> Floats:
        k, r, p = np.exp(logs[0]), np.exp(logs[1 : 1 + _POLES]), np.exp(logs[1 + _POLES :])
        return weights * (k + (r / (x[:, None] + p)).sum(axis=1) - x**-part)

    # Start from the quadrature of x^-f = sin(πf)/π ∫ p^-f / (x + p) dp.
    edges = np.geomspace(2, 2000 / 10**whole, _POLES)
    poles = edges / 4
    residues = np.sinc(part) * part / (1 - part) * np.diff(edges ** (1 - part), prepend=0)
    start = np.log([np.sinc(part) * edges[-1] ** -part, *residues, *poles])
    found = np.exp(
        least_squares(errors, start.clip(-29, 29), bounds=(-30, 30), ftol=1e-13, xtol=1e-13, gtol=1e-13).x
    )
    return float(found[0]), found[1 : 1 + _POLES], found[1 + _POLES :]
