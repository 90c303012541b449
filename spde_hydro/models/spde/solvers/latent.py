"""The latent-space solver: every term's variables, for every year, in one sparse system.

The variables are the trend's coefficients, then each term's, then the gauges' effects in their own sds.
This module lays them out, and the engine solves for them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.curvature import Curvature
from spde_hydro.engine.gmrf import LatentPrior
from spde_hydro.engine.laplace import LatentMode, gaussian_posterior
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.log_posterior import Derivatives, Values
from spde_hydro.inference.tails import reweighted
from spde_hydro.linalg.backends import Factorizer
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.spde.prior.term import FieldTerm
from spde_hydro.models.spde.solvers.blend import WeightedPiece
from spde_hydro.models.spde.solvers.posterior import Design, GaugeEffects, Posterior, Problem
from spde_hydro.models.spde.solvers.predictive import PointPrediction, summarise
from spde_hydro.models.spde.solvers.sharing import Share, Sharing
from spde_hydro.models.spde.solvers.system import GaugeSystem
from spde_hydro.models.spde.space import Regions, SupportPairs, Supports

_ROWS_AT_ONCE = 20_000
_NEGLIGIBLE_EIGENVALUE = 1e-10
"""A direction of a covariance with less than this share of the largest variance gets no variable."""


def _pairs(problem: Problem, first: Supports, second: Supports | None) -> SupportPairs:
    """Pair two sets of regions, or with `second=None` each region with itself, without solving on the mesh.

    The pairs give overlaps and distances, but no Matérn covariances.
    """
    return SupportPairs(first, second, problem.domain.shifts, np.empty(0))


class _TermVariables:
    """The latent variables of one term of the model in one year. `blocks` has their prior precisions.

    If the term is a field on the mesh, they are the nodes' values in each of its Markov fields. Otherwise
    they are independent standard normals, one for each eigenvector of the term's covariance among the gauges.
    """

    def __init__(self, problem: Problem, term: FieldTerm, point: Values) -> None:
        self.problem = problem
        self.term = term
        self.point = point
        markov = term.markov(point, problem.gauges)
        if markov is not None:
            field, _ = markov
            self.blocks = field.blocks(field.numbers(), Factorizer())
            return
        covariance = term.covariance(point, _pairs(problem, problem.gauges, problem.gauges))
        eigenvalues, eigenvectors = linalg.eigh(np.atleast_2d(covariance))
        is_kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues.max()
        self._whitening = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])
        self.blocks = [MarkovBlock(sparse.eye_array(is_kept.sum(), format="csc"), 0.0)]

    def rows(self, supports: Supports) -> tuple[sparse.csr_array, Floats | float]:
        """The matrix from the variables to the term at the supports, and the variance that it misses."""
        unresolved = self.term.unresolved(self.point, supports)
        markov = self.term.markov(self.point, supports)
        if markov is not None:
            _, factors = markov
            of_one_field = supports.projector * factors[:, None]
            return sparse.hstack([of_one_field] * len(self.blocks), "csr"), unresolved
        with_gauges = self.term.covariance(self.point, _pairs(self.problem, supports, self.problem.gauges))
        variances = self.term.covariance(self.point, _pairs(self.problem, supports, second=None))
        rows = np.broadcast_to(with_gauges, (len(supports), len(self._whitening))) @ self._whitening
        return sparse.csr_array(rows), unresolved + variances - (rows**2).sum(axis=1)


class _SupportRows(NamedTuple):
    """The matrix from all the variables to some supports, with a row for each year of each in turn."""

    matrix: sparse.csr_array
    missed_yearly: Floats
    missed_lasting: Floats
    """Each support's variances that the variables do not hold."""


class _LatentSystem:
    """The sparse latent system at one value (`point`) of the hyperparameters, solved for the records.

    It uses the Cholesky factor in `curvature`, and so is valid only until that factorises another matrix.
    """

    def __init__(self, problem: Problem, point: Values, curvature: Curvature) -> None:
        self._problem = problem
        self._point = point
        self._curvature = curvature
        prior = problem.prior
        self._terms = [_TermVariables(problem, term, point) for term in prior.fields]
        self._observed = problem.records.take(problem.recorded).observed(prior, point, problem.gauges)
        self._is_known = np.isfinite(self._observed.y)
        self._tails = prior.tails(point, problem.gauges)

        self._posterior, variances, _ = reweighted(self._tails, self._solve)
        self._effect_variances, _ = variances
        penalty = sum(tails.penalty(variances[k]) for k, tails in enumerate(self._tails))
        self.log_likelihood = self._posterior.log_likelihood + self._observed.log_jacobian + penalty

    def _solve(self, effect_variances: Floats, slope_variances: Floats) -> tuple[LatentMode, list[Floats]]:
        """Solve with normal priors of these variances on the gauges' effects and on the covariates' slopes.

        It also returns the posterior mean squares of the effects and of the slopes, from which Student-t
        priors get their next variances.
        """
        is_known = self._is_known
        effect_sds = sparse.diags_array(np.sqrt(effect_variances))
        rows = self._rows(self._problem.gauges, effect_sds).matrix[is_known.ravel()]
        posterior = gaussian_posterior(
            self._latent_prior(slope_variances),
            rows,
            self._observed.y[is_known],
            self._observed.noise[is_known],
            self._curvature,
        )

        size = len(posterior.x)
        effects = np.arange(size - len(effect_variances), size)
        slopes = 1 + np.arange(len(slope_variances))  # after the intercept
        indices = np.concatenate([effects, slopes])
        squares = posterior.x[indices] ** 2
        if any(tails.df for tails in self._tails):  # only Student-t priors need the costly variances
            squares += posterior.gmrf.variances(sparse.eye_array(size, format="csr")[indices])
        effect_squares, slope_squares = np.split(squares, [len(effects)])
        return posterior, [effect_squares * effect_variances, slope_squares]

    def _latent_prior(self, slope_variances: Floats) -> LatentPrior:
        """The prior of all the variables. A yearly term has its own for each year."""
        gauge_count, year_count = self._is_known.shape
        blocks = []
        for variables in self._terms:
            copy_count = 1 if variables.term.lasting else year_count
            blocks += variables.blocks * copy_count
        ridge = self._problem.prior.trend.ridge(slope_variances)
        precisions = [block.precision for block in blocks]
        precision = sparse.block_diag(
            [sparse.diags_array(ridge), *precisions, sparse.eye_array(gauge_count)], "csc"
        )
        # The intercept's prior is flat, which counts as 2π.
        logdet = np.log(2 * np.pi) + np.log(ridge[1:]).sum() + sum(block.logdet for block in blocks)
        return LatentPrior.unconstrained(precision, logdet)

    def _rows(self, supports: Supports, effect_loadings: Floats, part: str = "all") -> _SupportRows:
        """The matrix from all the variables to the runoff of these regions, and the variances that it misses.

        A `part` of `climate` or `year` keeps only the lasting or only the yearly terms. `effect_loadings`
        (supports, gauges) are the matrix's entries for the gauges' standardised effects.
        """
        year_count = supports.covariates.shape[1]
        lasting_weight = 0.0 if part == "year" else 1.0
        yearly_weight = 0.0 if part == "climate" else 1.0
        in_every_year = np.ones((year_count, 1))

        trend = self._problem.prior.trend
        design = trend.design(self._point, supports) * np.where(trend.lasting, lasting_weight, yearly_weight)
        columns = [sparse.csr_array(design.reshape(-1, design.shape[2]))]
        missed_yearly = np.zeros(len(supports))
        missed_lasting = np.zeros(len(supports))
        for variables in self._terms:
            rows, missed = variables.rows(supports)
            if variables.term.lasting:
                missed_lasting += lasting_weight * missed
                columns.append(sparse.kron(rows, lasting_weight * in_every_year, "csr"))
            else:
                missed_yearly += yearly_weight * missed
                for in_one_year in np.eye(year_count):
                    columns.append(sparse.kron(rows, yearly_weight * in_one_year[:, None], "csr"))
        columns.append(sparse.kron(effect_loadings, in_every_year, "csr"))
        return _SupportRows(sparse.hstack(columns, "csr"), missed_yearly, missed_lasting)

    def predict(self, supports: Supports, share: Share, ask: Ask) -> PointPrediction:
        """The posterior means and variances at some regions, on the transformed scale.

        `share` has the weights with which each region takes on the lasting effects of gauges with nearly its
        catchment.
        """
        x = self._posterior.x
        gmrf = self._posterior.gmrf
        count, year_count = supports.covariates.shape[:2]
        loadings = share.weights * np.sqrt(self._effect_variances)
        shared_effects = loadings @ x[-len(self._effect_variances) :, None]

        # The shared effects are never in the mean. They are in the variances, unless `ask.balanced` asks for
        # the field alone.
        rows = self._rows(supports, np.zeros_like(loadings) if ask.balanced else loadings, ask.part)
        mean = (rows.matrix @ x).reshape(count, year_count)
        if not ask.balanced:
            mean = mean - shared_effects
        missed = rows.missed_lasting + rows.missed_yearly
        variance = gmrf.variances(rows.matrix).reshape(count, year_count) + missed[:, None]

        averaging = sparse.kron(sparse.eye_array(count), np.full((1, year_count), 1 / year_count), "csr")
        period_variance = (
            gmrf.variances(averaging @ rows.matrix) + rows.missed_lasting + rows.missed_yearly / year_count
        )
        shift = np.broadcast_to(shared_effects, mean.shape)
        if self._problem.pinned:  # a gauge's own polygon gets its very record
            shift = shift + share.weights @ self._residuals()
        return PointPrediction(mean, variance, period_variance, shift)

    def _residuals(self) -> Floats:
        """The records less their fitted values, (gauges, years); zero where there is no record."""
        fitted = self._posterior.jacobian @ self._posterior.x
        residuals = np.zeros(self._is_known.shape)
        residuals[self._is_known] = self._observed.y[self._is_known] - fitted
        return residuals


class LatentLikelihood:
    """The hyperparameters' log-likelihood from the sparse system, without derivatives.

    It keeps the symbolic analysis from one call to the next, so one thread may use it.
    """

    derivatives: Derivatives = "none"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.prior = problem.prior
        self._curvature = Curvature()

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        return Evaluation(_LatentSystem(self.problem, point, self._curvature).log_likelihood)

    def gaps(self, point: Values, dfs: Floats) -> Floats:
        """How far the variational bound for Student-t effects is below the log-likelihood, for each of `dfs`.

        This is computed in the gauges' dense system.
        """
        return GaugeSystem.of(self.problem).gaps(point, dfs)

    def afresh(self) -> "LatentLikelihood":
        """The likelihood for another search: this same object, since no value depends on earlier calls."""
        return self


@dataclass(frozen=True, eq=False)
class Latent:
    """A `Posterior` from the sparse system. What needs the gauges' dense covariance comes from `dense`."""

    problem: Problem
    design: Design
    dense: Posterior

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        """Yield the estimates for the regions, a chunk at a time.

        The system is solved once for each value of the hyperparameters in the design, and serves all the
        chunks.
        """
        problem = self.problem
        gauges = problem.gauges
        targets = problem.domain.place(regions, covariates)
        regions_at_once = max(_ROWS_AT_ONCE // covariates.shape[1], 1)
        chunks = np.array_split(np.arange(len(regions)), ceil(len(regions) / regions_at_once))
        supports = [targets.take(rows) for rows in chunks]
        sharing = Sharing(_pairs(problem, gauges, gauges), problem.prior.sharing)
        shares = [sharing.of(_pairs(problem, of_chunk, gauges)) for of_chunk in supports]

        predictions: list[list[PointPrediction]] = [[] for _ in chunks]
        curvature = Curvature()
        for point in self.design.points:
            system = _LatentSystem(problem, point, curvature)
            for k in range(len(chunks)):
                predictions[k].append(system.predict(supports[k], shares[k], ask))
        for k, rows in enumerate(chunks):
            estimate = summarise(problem, self.design, supports[k], predictions[k], shares[k], ask)
            yield WeightedPiece(rows, np.ones(len(rows)), estimate)

    @property
    def effects(self) -> GaugeEffects:
        return self.dense.effects

    @property
    def extended(self) -> Floats:
        return self.dense.extended

    @property
    def left_out(self) -> Estimate:
        return self.dense.left_out
