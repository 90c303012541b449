"""The published areal model without a mesh: the dense methods that the package is measured against."""

from collections import namedtuple

import numpy as np
import shapely
from scipy import linalg, sparse, special
from scipy.spatial.distance import pdist, squareform

from spde_hydro.catchments.cells import discretise
from spde_hydro.catchments.distances import LAGS, distance_histograms
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.kriging import Targets, moments
from spde_hydro.inference.marginals import mixture_marginals
from spde_hydro.inference.replicated import Replicated
from spde_hydro.inference.years import Years
from spde_hydro.parallel import run_tasks

FIELDS = ("climate", "year")
Plain = namedtuple("Plain", "covariates")


def matern(distances, point, name):
    x = np.sqrt(8) / point[f"{name}_range"] * distances
    return point[f"{name}_sd"] ** 2 * x * special.k1(x)


def observed(problem, point):
    """Every gauge must have a value."""
    return problem.records.observed(problem.prior, point, Plain(problem.records.covariates))


class Textbook:
    """Each catchment is the points of a common grid; the covariance of all the records is one matrix."""

    def __init__(self, catchments, problem, spacing):
        west, south, east, north = shapely.total_bounds(catchments.polygons)
        grid = (
            np.mgrid[west + spacing / 2 : east : spacing, south + spacing / 2 : north : spacing]
            .reshape(2, -1)
            .T
        )
        rows, columns = shapely.STRtree(shapely.points(grid)).query(catchments.polygons, "contains")
        used, columns = np.unique(columns, return_inverse=True)
        self.weights = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, columns)))
        self.distances, self.problem = pdist(grid[used]), problem

    def covariances(self, point):
        """A field on each core."""
        return list(run_tasks(Textbook._covariance, self, [(point, name) for name in FIELDS]))

    def _covariance(self, task):
        point, name = task
        points = squareform(matern(self.distances, point, name))
        np.fill_diagonal(points, point[f"{name}_sd"] ** 2)
        return self.weights @ (self.weights @ points).T

    def likelihood(self, point, *_):
        (lasting, yearly), (y, _, noise, _) = self.covariances(point), observed(self.problem, point)
        gauge, year = np.nonzero(np.isfinite(self.problem.records.values))
        square = np.ix_(gauge, gauge)
        covariance = lasting[square] + (yearly[square] + point["year_intercept_sd"] ** 2) * (
            year[:, None] == year
        )
        lower = linalg.cholesky(covariance + np.diag(noise[gauge, year]), lower=True)
        z, one = linalg.solve_triangular(lower, np.c_[y[gauge, year], np.ones(len(year))], lower=True).T
        square = z @ z - (z @ one) ** 2 / (one @ one)
        return Evaluation(
            -np.log(lower.diagonal()).sum()
            - (np.log(one @ one) + square + (len(z) - 1) * np.log(2 * np.pi)) / 2
        )


class Histograms:
    """Pair distances are binned once. It shares the package's solver, gradients and Newton steps."""

    def __init__(self, catchments, problem, cells):
        self.cells, self.count = discretise(catchments.polygons, cells), cells
        self.problem, size = problem, len(catchments)
        rows, columns = np.tril_indices(size)
        self.histograms, self.index = (
            distance_histograms(self.cells, self.cells, rows, columns),
            np.empty((size, size), int),
        )
        self.index[rows, columns] = self.index[columns, rows] = np.arange(len(rows))

    def covariances(self, point):
        return [(self.histograms @ matern(LAGS, point, name))[self.index] for name in FIELDS]

    def model(self, point):
        (lasting, yearly), (y, design, noise, _) = self.covariances(point), observed(self.problem, point)
        years = Years(
            np.where(np.isfinite(self.problem.records.values), y, np.nan),
            design,
            yearly + point["year_intercept_sd"] ** 2,
            noise,
        )
        return Replicated(years, lasting, np.zeros(1))

    def likelihood(self, point, names, informed):
        model = self.model(point)
        if not names:
            return Evaluation(model.log_likelihood())
        by, changes, weights = model.gradient, {}, model.weights[..., 0]
        for name in FIELDS:
            x, sd = np.sqrt(8) / point[f"{name}_range"] * LAGS, point[f"{name}_sd"]
            both = self.histograms @ np.c_[2 * matern(LAGS, point, name), (sd * x) ** 2 * special.k0(x)]
            changes[f"{name}_sd"], changes[f"{name}_range"] = (own[self.index] for own in both.T)
        changes["year_intercept_sd"] = np.full(self.index.shape, 2 * point["year_intercept_sd"] ** 2)
        noise = np.nan_to_num(2 * (0.025 * point["noise_factor"] * self.problem.records.values) ** 2)
        lasting = [name for name in names if name.startswith("climate")]
        assert list(names[: len(lasting)]) == lasting
        slopes = {
            name: np.vdot(model.lasting_gradient if name in lasting else by.yearly, own)
            for name, own in changes.items()
        }
        slopes["noise_factor"], information = np.vdot(by.noise, noise), None
        if informed:
            yearly = [
                changes[name] @ weights if name in changes else noise * weights
                for name in names[len(lasting) :]
            ]
            information = (
                model.squares([changes[name] @ model.site_weights[:, 0] for name in lasting], yearly) / 2
            )
        return Evaluation(model.log_likelihood(), np.array([slopes[name] for name in names]), information)

    def predict(self, targets, points, weights):
        """The marginals of the period's mean."""
        cells, own, size = discretise(targets.polygons, self.count), np.arange(len(targets)), len(self.index)
        cross = distance_histograms(cells, self.cells, own.repeat(size), np.tile(np.arange(size), len(own)))
        shared = self, cross, distance_histograms(cells, cells, own, own)
        means, _, variances = map(np.array, zip(*run_tasks(_moments, shared, points), strict=True))
        return mixture_marginals(weights, means.mean(axis=2), variances)


def _moments(shared, point):
    dense, cross, within = shared
    tables, intercept = [matern(LAGS, point, name) for name in FIELDS], point["year_intercept_sd"] ** 2
    lasting, yearly = ((cross @ table).reshape(within.shape[0], -1) for table in tables)
    targets = Targets(
        lasting, yearly + intercept, np.ones((len(lasting), dense.problem.records.values.shape[1], 1))
    )
    found = moments(dense.model(point), targets, within @ tables[0], within @ tables[1] + intercept, False)
    return found._replace(mean=found.mean + dense.problem.prior.centre)
