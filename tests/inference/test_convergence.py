"""When a search that cannot step any further says that it has converged."""

import numpy as np
import pytest

from spde_hydro.inference.climbing import Evaluation, climb


@pytest.mark.parametrize(("error", "converged"), [(2, True), (200, False)])
def test_a_slope_is_judged_by_the_curvature(error, converged):
    def function(theta):
        return Evaluation(-50 * theta @ theta, error - 100 * theta, 100 * np.eye(2))

    peak = climb(function, np.zeros(2), function(np.zeros(2)), np.full(2, -9), np.full(2, 9))
    assert peak.converged == converged
