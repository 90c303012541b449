"""The Matérn correlation of smoothness 3/2, for fields that need no mesh."""

import numpy as np

from spde_hydro.arrays import Floats


def matern_3_2(x: Floats, variance: float = 1.0) -> Floats:
    """The covariance σ² (1 + x) exp(-x), where x is √3 times the distance over the correlation length."""
    return variance * (1 + x) * np.exp(-x)
