"""A component of one's own: effects of river reaches, each like the next one down, that sum to zero."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import spde_hydro as sh


@dataclass
class RiverWalk:
    """Each reach departs from the one that it flows into by a normal step."""

    next_down: np.ndarray
    projector: sparse.csr_array

    @property
    def constraints(self):
        return np.ones(len(self.next_down))

    def parameters(self):
        return {"step": sh.PCSigma(1, 0.05)}

    def precision(self, parameters):
        each = sparse.eye_array(len(self.next_down), format="csr")
        steps = (each - each[self.next_down])[1:] / parameters["step"]
        return steps.T @ steps


rng = np.random.default_rng(0)
next_down = np.maximum(np.arange(300) - rng.integers(1, 6, 300), 0)  # reach 0 is the mouth
truth = np.full(300, 2.0)
for reach in range(1, 300):
    truth[reach] = truth[next_down[reach]] + rng.normal(0, 0.15)
fished, reaches = rng.choice(300, 200, replace=False), sparse.eye_array(300, format="csr")
trout = rng.poisson(np.exp(truth[fished]))

model = sh.LatentModel(
    [sh.FixedEffects({"intercept": 1}), RiverWalk(next_down, reaches[fished])], sh.Poisson()
)
posterior = model.fit(trout)
print(posterior.summary())
total = posterior.total(1, [{"intercept": 1}, reaches])
print(f"Trout in all reaches: {total.lower:.0f} to {total.upper:.0f}; in truth {np.exp(truth).sum():.0f}")
