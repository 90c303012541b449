"""The sampling errors of a record's L-moment ratios: their bias and their covariance, by simulation."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.frequency import SHORTEST, Curves, Extremes, LMoments, standard_gev

SCALE, SHAPE, DRY, LEVEL = range(4)
"""The columns of errors: of the log L-CV, the L-skewness, the angle arcsin √(dry share), and the mean."""

_L_SKEWS = np.array([-0.5, -0.3, -0.15, 0, 0.1, 0.17, 0.24, 0.3, 0.35, 0.4, 0.45])
_LENGTHS = np.array([5, 7, 10, 15, 22, 33, 50, 100])
_RECORDS = 2048


class SamplingErrors(NamedTuple):
    """The bias and the covariance of the errors in each gauge's ratios."""

    bias: Floats
    """Shape (gauges, 3)."""
    covariances: Floats
    """Shape (gauges, 4, 4). The mean's error is relative."""


def sampling_errors(extremes: Extremes, curves: Curves) -> SamplingErrors:
    """The bias and covariance of each gauge's L-moment ratios, if `curves` are its true growth curves.

    They depend on the record's length, and are interpolated from simulated records of the standard GEV. With
    τ the L-CV and z such a record's L-moments, the mean has the relative error τ z₁, and the log L-CV has the
    error ln z₂ - τ z₁ + τ² z₁² / 2. `jacobian` holds the linear parts of those errors. Low flows are mirrored
    floods, so their signs are reversed.
    """
    sign = -1 if extremes.is_low else 1
    lengths = np.maximum(extremes.flowing_counts, SHORTEST)
    l_skews = np.clip(sign * curves.l_skew, _L_SKEWS[0], _L_SKEWS[-1])
    log_lengths = np.log(np.minimum(lengths, _LENGTHS[-1]))
    interpolate = _simulated_moments()
    moments = interpolate(np.column_stack([l_skews, log_lengths])) / lengths[:, None, None]
    bias_of_z = moments[:, 0]
    covariance_of_z = moments[:, 1:]

    jacobian = np.zeros((len(lengths), 4, 3))
    jacobian[:, SCALE, 0] = -sign * curves.l_cv
    jacobian[:, SCALE, 1] = 1
    jacobian[:, SHAPE, 2] = sign
    jacobian[:, LEVEL, 0] = sign * curves.l_cv
    covariances = jacobian @ covariance_of_z @ jacobian.transpose(0, 2, 1)
    covariances[:, DRY, DRY] = 1 / (4 * np.maximum(extremes.counts, SHORTEST))
    bias = np.zeros((len(lengths), 3))
    bias[:, SCALE] = bias_of_z[:, 1] + covariances[:, LEVEL, LEVEL] / 2
    bias[:, SHAPE] = sign * bias_of_z[:, 2]
    return SamplingErrors(bias, covariances)


@cache
def _simulated_moments() -> Callable[[Floats], Floats]:
    """Simulate records of the standard GEV, and return an interpolator of the errors in their L-moments z.

    It takes rows of (L-skewness, log n) for records of n years, and gives a 4 × 3 matrix for each. The first
    row is n times the bias of (z₁, ln z₂, z₃ / z₂), and the other three are n times their covariance.
    """
    from scipy.interpolate import RegularGridInterpolator  # slow to load, and every map imports this module
    from scipy.stats import qmc

    table = np.empty((len(_L_SKEWS), len(_LENGTHS), 4, 3))
    uniform = qmc.Sobol(_LENGTHS[-1], rng=0).random(_RECORDS).clip(1e-9, 1 - 1e-9)
    for i, l_skew in enumerate(_L_SKEWS):
        records = standard_gev(l_skew, uniform)
        for j, length in enumerate(_LENGTHS):
            mean, scale, third = LMoments.of(records[:, :length])
            errors = np.array([mean, np.log(scale), third / scale - l_skew])
            table[i, j, 0] = length * errors.mean(axis=1)
            table[i, j, 1:] = length * np.cov(errors)
    return RegularGridInterpolator((_L_SKEWS, np.log(_LENGTHS)), table)
