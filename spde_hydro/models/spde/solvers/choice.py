"""The choice of solver for a runoff model."""

import numpy as np

from spde_hydro.inference.hyper import Derivatives, Evaluation, Likelihood
from spde_hydro.limits import check_limit
from spde_hydro.models.spde.solvers.blocks import Blocks
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.latent import Joint, Latent
from spde_hydro.models.spde.solvers.posterior import Design, Posterior, Problem
from spde_hydro.models.spde.solvers.system import System
from spde_hydro.models.spde.solvers.tiled import FOR_SMALL, TILE_GAUGES, Tiled
from spde_hydro.models.spde.space import Domain

SOLVERS = ("auto", "observation", "latent", "tiled")
EXACT_GAUGES = 800
"""Above this, the exact solver's time and memory grow faster than the tiles'."""


def choose(solver: str, problem: Problem) -> str:
    """By the operations in one likelihood."""
    size, years = problem.records.values.shape
    if solver == "observation":
        check_limit("gauges in one dense system", size, "use the solver auto or tiled")
    if solver != "auto":
        return solver
    if size <= EXACT_GAUGES:
        return "observation"
    if problem.domain.areal:  # a catchment would fill a dense block of the sparse system
        return "tiled"
    fields, parameters = years + (years > 1), sum(len(term.parameters) for term in problem.prior.terms)
    latent = 100 * (fields * len(problem.domain.parts.mesh.nodes)) ** 1.5 * np.sqrt(fields) * parameters
    return "latent" if latent < 2 * size / TILE_GAUGES * (years + 30) * FOR_SMALL.nearest**3 else "tiled"


def prepare(solver: str, domain: Domain) -> None:
    """Do the work that all folds share."""
    if solver in ("auto", "observation") and len(domain.polygons) <= EXACT_GAUGES:
        domain.grams, domain.parts.covered  # noqa: B018


def likelihood(solver: str, problem: Problem) -> tuple[Likelihood, Derivatives]:
    """The log-likelihood, and what it gives of its derivatives."""
    if (chosen := choose(solver, problem)) == "latent":
        return lambda point, *_: Evaluation(Joint(problem, point).log_likelihood), "none"
    return Blocks.tiled(problem) if chosen == "tiled" else Blocks([[System.of(problem)]]), "information"


def posterior(solver: str, problem: Problem, design: Design) -> Posterior:
    if (chosen := choose(solver, problem)) == "latent":
        other = Exact.of if len(problem.domain.polygons) <= EXACT_GAUGES else Tiled
        return Latent(problem, design, other(problem, design))
    return Tiled(problem, design) if chosen == "tiled" else Exact.of(problem, design)


def dense(solved: Posterior) -> Exact | Tiled:
    """For what needs covariances between targets."""
    found = solved.dense if isinstance(solved, Latent) else solved
    assert isinstance(found, Exact | Tiled)
    return found
