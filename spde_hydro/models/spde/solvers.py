"""The choice of solver for a runoff model."""

from collections.abc import Sequence

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import Likelihood, Values
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.posterior import Posterior
from spde_hydro.models.spde.problem import Problem
from spde_hydro.models.spde.system import System

SOLVERS = ("auto", "observation", "latent", "tiled")


def prepare(solver: str, geometry: Geometry) -> None:
    """Do the work that all folds share."""
    geometry.grams, geometry.nugget  # noqa: B018


def likelihood(solver: str, problem: Problem, geometry: Geometry, start: Values) -> tuple[Likelihood, bool]:
    """The log-likelihood, and whether it has derivatives. `start` shows which parameters there are."""
    return System.of(problem, geometry).likelihood, True


def posterior(
    solver: str, problem: Problem, geometry: Geometry, points: Sequence[Values], weights: Floats
) -> Posterior:
    return Exact(problem, geometry, points, weights)
