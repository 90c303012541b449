"""Each likelihood against SciPy's distributions, and the priors against their definitions."""

import numpy as np
import pytest
import shapely
from scipy import integrate, optimize, special, stats

import spde_hydro as sh
from spde_hydro.engine.likelihoods.composite import WithoutZeros
from spde_hydro.fields.unknowns import Unknown

RNG = np.random.default_rng(0)
N, ONE = 300, {"intercept": 1}
X = RNG.normal(size=N)
ETA = 0.5 + 0.4 * X


class Compound:
    """Tweedie, by its definition."""

    def __init__(self, mean, power, dispersion):
        self.rate, self.shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
        self.scale, counts = mean / self.rate / self.shape, np.arange(1, 60 + 2 * self.rate.max())[:, None]
        self.weights = stats.poisson.pmf(counts.round(), self.rate)
        self.amounts = stats.gamma(counts * self.shape, scale=self.scale)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)

    def logpdf(self, y):
        return np.where(
            y > 0, np.log((self.weights * self.amounts.pdf(y + (y == 0))).sum(axis=0)), -self.rate
        )

    def cdf(self, y):
        return (y >= 0) * np.exp(-self.rate) + (self.weights * self.amounts.cdf(y)).sum(axis=0)


FAMILIES = {
    "gaussian": (sh.Gaussian, {"sd": 0.7}, lambda eta: stats.norm(eta, 0.7)),
    "student": (sh.StudentT, {"scale": 0.7, "df": 4}, lambda eta: stats.t(4, eta, 0.7)),
    "gamma": (sh.Gamma, {"shape": 3}, lambda eta: stats.gamma(3, scale=np.exp(eta) / 3)),
    "lognormal": (sh.LogGaussian, {"sd": 0.6}, lambda eta: stats.lognorm(0.6, scale=np.exp(eta - 0.18))),
    "beta": (
        sh.Beta,
        {"precision": 9},
        lambda eta: stats.beta(9 * special.expit(eta), 9 * special.expit(-eta)),
    ),
    "poisson": (lambda: sh.Poisson(2), {}, lambda eta: stats.poisson(2 * np.exp(eta))),
    "binomial": (lambda: sh.Binomial(5), {}, lambda eta: stats.binom(5, special.expit(eta))),
    "negative binomial": (
        sh.NegativeBinomial,
        {"size": 2.5},
        lambda eta: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(eta))),
    ),
    "tweedie": (sh.Tweedie, {"power": 1.4, "dispersion": 2}, lambda eta: Compound(np.exp(eta), 1.4, 2)),
    "narrow tweedie": (
        lambda: sh.Tweedie(1.7),
        {"power": 1.7, "dispersion": 0.02},
        lambda eta: Compound(np.exp(eta), 1.7, 0.02),
    ),
    "heavy gev": (sh.GEV, {"scale": 0.5, "shape": 0.25}, lambda eta: stats.genextreme(-0.25, eta, 0.5)),
    "bounded gev": (sh.GEV, {"scale": 0.5, "shape": -0.3}, lambda eta: stats.genextreme(0.3, eta, 0.5)),
    "index flood": (
        lambda: sh.GEV(link="log"),
        {"scale": 0.3, "shape": 0.0},
        lambda eta: stats.gumbel_r(np.exp(eta), 0.3 * np.exp(eta)),
    ),
}


def log_density(law, y):
    return (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(y)


def check(likelihood, y, parameters, oracle):
    with np.errstate(all="ignore"):
        value, first, second = likelihood.log_density(y, ETA, parameters)
        down, up = (likelihood.log_density(y, ETA + step, parameters) for step in (-1e-5, 1e-5))
    np.testing.assert_allclose(value, oracle, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(first, (up[0] - down[0]) / 2e-5, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(second, (up[1] - down[1]) / 2e-5, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_and_their_derivatives(name):
    family, parameters, law = FAMILIES[name]
    y = law(ETA).rvs(random_state=np.random.default_rng(1)).astype(float)
    check(family(), y, parameters, log_density(law(ETA), y))


@pytest.mark.parametrize("name", FAMILIES)
def test_censored_rows_have_the_probability_of_their_interval(name):
    family, parameters, law = FAMILIES[name]
    law, kind = law(ETA), np.arange(N) % 4
    y, upper = np.sort([law.rvs(random_state=np.random.default_rng(k)) for k in (1, 2)], axis=0).astype(float)
    kind[(kind == 3) & (y == upper)] = 0
    before = law.cdf(y - 1e-13)
    chances = [np.exp(log_density(law, y)), law.cdf(y), 1 - before, law.cdf(upper) - before]
    censored = sh.Censored(
        family(), below=kind == 1, above=kind == 2, upper=np.where(kind == 3, upper, np.nan)
    )
    check(censored, y, parameters, np.log(np.choose(kind, chances)))


@pytest.mark.parametrize("name", ["poisson", "negative binomial"])
def test_counts_without_zeros(name):
    family, parameters, law = FAMILIES[name]
    y = 1.0 + np.arange(N) % 5
    check(WithoutZeros(family()), y, parameters, law(ETA).logpmf(y) - law(ETA).logsf(0))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_defaults_are_near_maximum_likelihood_and_give_uniform_pit_values(name):
    family, parameters, law = FAMILIES[name]
    y = law(ETA).rvs(random_state=np.random.default_rng(2))
    posterior = sh.LatentModel([sh.FixedEffects({"intercept": 1, "x": X})], family()).fit(y)
    summary = posterior.summary()
    rows = summary.coefficients | {key.split(".")[1]: row for key, row in summary.hyperparameters.items()}

    def misfit(values):
        given = parameters | dict(zip(rows, values, strict=True))
        return -family().log_density(y, given["intercept"] + given["x"] * X, given)[0].sum()

    start = [({"intercept": 0.5, "x": 0.4} | parameters)[key] for key in rows]
    best, found = optimize.minimize(misfit, start, method="Nelder-Mead").x, np.array(list(rows.values()))
    assert summary.converged
    np.testing.assert_array_less(abs(found[:, 3] - best), 0.3 * found[:, 1])
    assert stats.kstest(posterior.pit(), "uniform").pvalue > 0.05


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-4), (5e4, 1e3)])
@pytest.mark.slow
def test_floods_fit_in_any_unit(origin, unit):
    y = stats.genextreme(-0.2).rvs(200, random_state=1)
    first, second = (
        sh.LatentModel([sh.FixedEffects(ONE)], sh.GEV()).fit(own).return_level(100, [ONE], count=100)
        for own in (y, origin + unit * y)
    )
    assert (second.mean - origin) / unit == pytest.approx(first.mean, rel=0.002)
    assert first.mean == pytest.approx(
        stats.genextreme(*stats.genextreme.fit(y)).isf(0.01), abs=0.3 * first.sd[0]
    )


def test_a_censored_regression_is_tobit():
    y = np.maximum(ETA + np.random.default_rng(3).normal(size=N), 0.6)

    def misfit(p):
        law = stats.norm(p[0] + p[1] * X, p[2])
        return -np.where(y == 0.6, law.logcdf(y), law.logpdf(y)).sum()

    best = optimize.minimize(misfit, [0, 0, 1], method="Nelder-Mead").x
    model = sh.LatentModel([sh.FixedEffects({"a": 1, "b": X})], sh.Censored(sh.Gaussian(), below=y == 0.6))
    summary = (posterior := model.fit(y)).summary()
    for row, value in zip((summary.coefficients | summary.hyperparameters).values(), best, strict=True):
        assert abs(row.median - value) < 0.25 * row.sd
    assert stats.kstest(posterior.pit(), "uniform").pvalue > 0.05


def test_a_weight_of_two_is_the_row_twice():
    y, weights = np.random.default_rng(4).poisson(np.exp(ETA)), np.arange(N) % 3

    def fit(rows, weights=None):
        components = [sh.FixedEffects({"a": 1, "b": X[rows]}), sh.IID(rows % 7)]
        return sh.LatentModel(components, sh.NegativeBinomial()).fit(y[rows], weights=weights)

    first, second = fit(np.arange(N), weights), fit(np.repeat(np.arange(N), weights))
    np.testing.assert_allclose(first.effects("fixed"), second.effects("fixed"), rtol=1e-4)
    assert first.log_marginal_likelihood == pytest.approx(second.log_marginal_likelihood, abs=1e-3)


@pytest.mark.parametrize("counts", [False, True])
def test_a_hurdle_has_the_mean_of_all_values(counts):
    rng = np.random.default_rng(5)
    sizes = rng.poisson(np.exp(ETA)) if counts else rng.gamma(3, np.exp(ETA) / 3)
    y = sizes * (rng.random(N) < special.expit(X))
    model = sh.Hurdle([sh.FixedEffects({"a": 1, "b": X})], sh.NegativeBinomial() if counts else sh.Gamma())
    posterior = model.fit(y)
    slope, total = posterior.summary().coefficients["positive.b"], posterior.total(1)
    assert abs(slope.mean - 0.4) < 2.5 * slope.sd < 0.25
    assert abs(total.mean - special.expit(X) @ np.exp(ETA)) < 2 * total.sd < 0.2 * y.sum()
    assert posterior.predict([{"a": 1, "b": X}]).mean.sum() == pytest.approx(total.mean)
    assert stats.kstest(posterior.pit(), "uniform").pvalue > 0.05


def test_a_cox_process_agrees_with_counts_in_small_cells():
    rng, window = np.random.default_rng(6), shapely.box(0, 0, 2, 1)
    mesh = sh.Mesh.around([window], max_edge=0.1, extension=0.5)
    matern, points = sh.Matern(mesh, range=0.8, sigma=0.7), rng.random((8000, 2)) * [2, 1]
    chance = np.exp(mesh.point_projector(points) @ matern.draws()[0] + 0.5 * points[:, 0])
    points = points[rng.random(8000) < chance / chance.max()]
    cells = (np.indices((100, 50)).reshape(2, -1).T + 0.5) / 50

    def fit(at, likelihood, y):
        components = [sh.FixedEffects({"a": 1, "x": at[:, 0]}), sh.Field(matern, mesh.point_projector(at))]
        return sh.LatentModel(components, likelihood).fit(y)

    cox = sh.CoxProcess(mesh, points, window)
    counts = np.histogram2d(*points.T, (100, 50), [(0, 2), (0, 1)])[0].ravel()
    found, expected = fit(cox.locations, cox, cox.y), fit(cells, sh.Poisson(1 / 2500), counts).predictor
    at_cells = found.predict([{"a": 1, "x": cells[:, 0]}, mesh.point_projector(cells)])
    assert np.std((at_cells.mean - expected.mean) / expected.sd) < 0.3
    total = found.total(cox.areas)
    assert total.mean == pytest.approx(len(points), rel=0.01) and total.sd == pytest.approx(
        len(points) ** 0.5, rel=0.1
    )


@pytest.mark.parametrize(
    ("unknown", "cdf"),
    [
        (Unknown(sh.GammaPrecision(2, 3)), lambda sd: stats.gamma(2, scale=1 / 3).sf(sd**-2)),
        (Unknown(sh.Uniform(2, 10)), stats.uniform(2, 8).cdf),
        (Unknown(lambda sd: -2 * sd + np.log(2)), stats.expon(scale=0.5).cdf),
        (Unknown(stats.halfcauchy()), stats.halfcauchy.cdf),
        (Unknown(stats.beta(2, 3), -1, 1), stats.beta(2, 3).cdf),
        (Unknown(stats.logistic.logpdf, -np.inf), stats.logistic.cdf),
    ],
)
def test_priors_are_densities_of_their_parameter(unknown, cdf):
    prior = unknown.search("it")[0]
    mass = integrate.quad(lambda theta: np.exp(prior.log_density(theta)[0]), -25, 0.3)[0]
    assert mass == pytest.approx(cdf(unknown.value(np.exp(0.3))))
    rise = prior.log_density(0.301)[0] - prior.log_density(0.299)[0]
    assert prior.log_density(0.3)[1] == pytest.approx(rise / 0.002, abs=1e-5)


@pytest.mark.parametrize(
    "prior", [sh.GammaPrecision(1, 5e-5), sh.GammaPrecision(0.001, 0.001), sh.Uniform(0, 1e5), lambda sd: 0]
)
def test_a_vague_prior_finds_effects_of_any_size(prior):
    rng, groups = np.random.default_rng(7), np.arange(N) % 30
    y = (effects := rng.normal(0, 200, 30))[groups] + rng.normal(0, 100, N)
    posterior = sh.LatentModel([sh.FixedEffects(ONE), sh.IID(groups, sigma=prior)], sh.Gaussian()).fit(y)
    assert posterior.hyperparameters["iid.sigma"].mode == pytest.approx(effects.std(), rel=0.1)


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (sh.NegativeBinomial(), [1, -999, 2], "rows 1 .* negative"),
        (sh.Binomial(3), [1, 0.5, 2], "rows 1 .* not whole"),
        (sh.Beta(), [0.5, 0.2, 1], "rows 2 .* below 1"),
        (sh.Tweedie(), [0, -1, 2], "at least 0"),
        (sh.Tweedie(power=sh.Uniform(1, 3)), [0, 1, 2], "power must be between 1 and 2"),
        (sh.Poisson([1, 2]), [0, 1, 2], "each of the 3 rows"),
        (sh.Poisson(), [[0], [1], [2]], r"not the shape \(3, 1\)"),
        (sh.Poisson, [0, 1, 2], r"write Poisson\(\)"),
        (sh.LogNormal(1, 1), [1, 1, 2], "no likelihood"),
        (sh.Censored(sh.Gaussian(), below=[0, 2, 0]), [0, 1, 2], "true or false"),
        (sh.ByRows({"a": sh.Poisson()}, ["a", "b", "a"]), [0, 1, 2], "kinds b have no likelihood"),
    ],
)
def test_impossible_data_are_refused_by_their_cause(likelihood, y, message):
    with pytest.raises(sh.InputError, match=message):
        sh.LatentModel([sh.FixedEffects(np.ones(3))], likelihood).fit(y)
