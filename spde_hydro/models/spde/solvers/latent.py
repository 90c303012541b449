"""The latent-space solver: every term's variables, for every year, in one sparse system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.inference.hyper import Derivatives, Evaluation, Values
from spde_hydro.inference.tails import settled
from spde_hydro.linalg.backends import Factorizer, factorize
from spde_hydro.models.estimate import Ask, Estimate
from spde_hydro.models.spde.prior.term import FieldTerm
from spde_hydro.models.spde.solvers.blend import WeightedPiece
from spde_hydro.models.spde.solvers.posterior import Design, Posterior, Problem
from spde_hydro.models.spde.solvers.predictive import PointPrediction, summarise
from spde_hydro.models.spde.solvers.sharing import Share, Sharing
from spde_hydro.models.spde.solvers.system import GaugeSystem
from spde_hydro.models.spde.space import Regions, SupportPairs, Supports

_ROWS_AT_ONCE = 20_000


def _pairs(problem: Problem, first: Supports, second: Supports | None) -> SupportPairs:
    """For terms that need no solves."""
    return SupportPairs(first, second, problem.domain.shifts, np.empty(0))


class _Variables:
    """Of one term in one year: its Markov fields, or else white noise on a root of its gauges' covariance."""

    def __init__(self, problem: Problem, term: FieldTerm, point: Values) -> None:
        self.problem, self.term, self.point = problem, term, point
        if markov := term.markov(point, problem.gauges):
            self.blocks = markov[0].blocks(markov[0].numbers(), Factorizer())
            return
        covariance = term.covariance(point, _pairs(problem, problem.gauges, problem.gauges))
        values, vectors = linalg.eigh(np.atleast_2d(covariance))
        kept = values > 1e-10 * values.max()
        self.root = vectors[:, kept] / np.sqrt(values[kept])
        self.blocks = [MarkovBlock(sparse.eye_array(kept.sum(), format="csc"), 0.0)]

    def at(self, supports: Supports) -> tuple[sparse.csr_array, Floats | float]:
        """The rows to the supports, and the variance that they lack."""
        term, point, rest = self.term, self.point, self.term.unresolved(self.point, supports)
        if markov := term.markov(point, supports):
            return sparse.hstack([supports.projector * markov[1][:, None]] * len(self.blocks), "csr"), rest
        cross, own = (
            term.covariance(point, _pairs(self.problem, supports, s)) for s in (self.problem.gauges, None)
        )
        rows = np.broadcast_to(cross, (len(supports), len(self.root))) @ self.root
        return sparse.csr_array(rows), rest + own - (rows**2).sum(axis=1)


class _Solved(NamedTuple):
    """The gauges' effects are the last variables, in their own sds."""

    mean: Floats
    gmrf: GMRF
    residuals: Floats
    size: float
    """Of the mean, in the prior's precision."""


class Joint:
    """The model at one point, given the records."""

    def __init__(self, problem: Problem, point: Values) -> None:
        self.prior, self.point, gauges = problem.prior, point, problem.gauges
        self.pinned = problem.pinned
        self.terms = [_Variables(problem, term, point) for term in self.prior.fields]
        y, _, noise, log_jacobian = problem.records.take(problem.recorded).observed(self.prior, point, gauges)
        known, trend = np.isfinite(y), self.prior.trend
        blocks = [block for v in self.terms for block in v.blocks * (1 if v.term.lasting else y.shape[1])]
        others = [*(block.precision for block in blocks), sparse.eye_array(len(y))]

        def solve(effects: Floats, slopes: Floats) -> tuple[_Solved, list[Floats]]:
            precision = sparse.block_diag([sparse.diags_array(trend.ridge(slopes)), *others], "csc")
            rows = self.rows(gauges, sparse.diags_array(np.sqrt(effects)))[0][known.ravel()]
            weighed = rows.T / noise[known]
            gmrf = GMRF(factorize(precision + weighed @ rows), sparse.csr_array((0, rows.shape[1])))
            mean, residuals = gmrf.solve(weighed @ y[known]), np.zeros(y.shape)
            residuals[known] = y[known] - rows @ mean
            wanted = np.r_[len(mean) - len(effects) : len(mean), 1 : 1 + len(slopes)]
            squares = mean[wanted] ** 2
            if any(own.df for own in tails):
                squares += gmrf.variances(sparse.eye_array(len(mean), format="csr")[wanted])
            found = _Solved(mean, gmrf, residuals, mean @ precision @ mean)
            return found, [squares[: len(effects)] * effects, squares[len(effects) :]]

        tails = self.prior.tails(point, gauges)
        self.solved, variances, _ = settled(tails, solve)
        self.effect_variances, (_, gmrf, residuals, size) = variances[0], self.solved
        logdet = (
            sum(block.logdet for block in blocks)
            + np.log(trend.ridge(variances[1])[1:]).sum()
            - gmrf.logdet()
        )
        misfit = (residuals[known] ** 2 / noise[known] + np.log(2 * np.pi * noise[known])).sum()
        gaussian = (logdet + np.log(2 * np.pi) - misfit - size) / 2
        self.log_likelihood = (
            gaussian + log_jacobian + sum(own.penalty(variances[k]) for k, own in enumerate(tails))
        )

    def rows(self, supports: Supports, effects: Floats, part: str = "all") -> tuple[sparse.csr_array, Floats]:
        """For all years of each support in turn; and the yearly and the lasting variance that they lack."""
        trend, years, rest = self.prior.trend, supports.covariates.shape[1], np.zeros((2, len(supports)))
        wanted, every = np.array([part != "climate", part != "year"]), np.ones((years, 1))
        design = trend.design(self.point, supports) * wanted[trend.lasting.astype(int)]
        columns = [sparse.csr_array(design.reshape(-1, design.shape[2]))]
        for variables in self.terms:
            (rows, lacking), lasting = variables.at(supports), int(variables.term.lasting)
            rest[lasting] += lacking * wanted[lasting]
            by_year = [every] if lasting else np.eye(years)[..., None]
            columns += [sparse.kron(rows, own * wanted[lasting], "csr") for own in by_year]
        return sparse.hstack([*columns, sparse.kron(effects, every, "csr")], "csr"), rest

    def at(self, supports: Supports, share: Share, ask: Ask) -> PointPrediction:
        (x, gmrf, residuals, _), (size, years) = self.solved, supports.covariates.shape[:2]
        loadings = share.weights * np.sqrt(self.effect_variances)
        rows, (yearly, lasting) = self.rows(supports, loadings * (not ask.balanced), ask.part)
        period = sparse.kron(sparse.eye_array(size), np.full((1, years), 1 / years), "csr") @ rows
        effects = loadings @ x[-len(residuals) :, None]
        return PointPrediction(
            (rows @ x).reshape(size, years) - effects * (not ask.balanced),
            gmrf.variances(rows).reshape(size, years) + (lasting + yearly)[:, None],
            gmrf.variances(period) + lasting + yearly / years,
            effects + share.weights @ residuals * self.pinned,
        )


class LatentLikelihood:
    """A `Likelihood` without derivatives."""

    derivatives: Derivatives = "none"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.prior = problem.prior

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        return Evaluation(Joint(self.problem, point).log_likelihood)

    def gaps(self, point: Values, dfs: Floats) -> Floats:
        """These need the gauges' dense covariance."""
        return GaugeSystem.of(self.problem).gaps(point, dfs)

    def afresh(self) -> "LatentLikelihood":
        return self


@dataclass(frozen=True, eq=False)
class Latent:
    """A `Posterior`. What needs the gauges' dense covariance comes from the `dense` one."""

    problem: Problem
    design: Design
    dense: Posterior

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        problem = self.problem
        gauges = self.problem.gauges
        targets = self.problem.domain.place(regions, covariates)
        count = -(-len(regions) // max(_ROWS_AT_ONCE // covariates.shape[1], 1))
        sharing = Sharing(_pairs(problem, gauges, gauges), problem.prior.sharing)
        chunks = np.array_split(np.arange(len(regions)), count)
        supports = [targets.take(rows) for rows in chunks]
        shares = [sharing.of(_pairs(problem, some, gauges)) for some in supports]
        joints = (Joint(problem, point) for point in self.design.points)
        by_point = [
            [joint.at(*chunk, ask) for chunk in zip(supports, shares, strict=True)] for joint in joints
        ]
        for k, rows in enumerate(chunks):
            conditionals = [of_chunks[k] for of_chunks in by_point]
            estimate = summarise(problem, self.design, supports[k], conditionals, shares[k], ask)
            yield WeightedPiece(rows, np.ones(len(rows)), estimate)

    effects = property(lambda self: self.dense.effects)
    extended = property(lambda self: self.dense.extended)
    left_out = property(lambda self: self.dense.left_out)
