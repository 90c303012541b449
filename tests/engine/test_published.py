"""The examples in examples/published agree with the fits that others have published."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples" / "published"


@pytest.fixture
def run(real_data, monkeypatch):
    monkeypatch.chdir(real_data / "engine")

    def run(name):
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        summary = names["posterior"].summary()
        assert summary.converged
        return names, np.array([*summary.coefficients.values(), *summary.hyperparameters.values()])

    return run


def test_seeds_as_bugs(run):
    found = run("seeds")[1]
    means, sds = np.array([[-0.548, 0.060, 1.360, -0.834, 0.354], [0.214, 0.348, 0.308, 0.485, 0.149]])
    np.testing.assert_array_less(abs(found[:, 0] - means), 0.1 * sds)
    np.testing.assert_allclose(found[:4, 1], sds[:4], rtol=0.05)


def test_lip_cancer_as_bugs(run):
    names, found = run("lip_cancer")
    effects, table = names["posterior"].effects("besag"), names["d"]
    published = table[["effect_mean", "effect_sd"]].replace("", 0).astype(float).to_numpy()
    means, sds = np.vstack([[[-0.301, 0.116], [0.447, 0.120], [0.666, 0.120]], published]).T
    assert (sds == 0).sum() == 3
    np.testing.assert_array_less(abs(np.r_[found[:, 0], effects.mean] - means), 0.2 * sds + 1e-12)
    np.testing.assert_allclose(np.r_[found[:, 1], effects.sd], sds, rtol=0.07)


def test_cod_presence_as_glm(run):
    found = run("cod_presence")[1]
    np.testing.assert_array_less(abs(found[:, 0] - [-0.426, -31.7, -66.9]), [0.0057, 0.303, 0.409])


def test_cod_density_as_sdmtmb(run):
    posterior = run("cod_density")[0]["posterior"]
    published = {
        "likelihood.power": (1.56, 1.60),
        "likelihood.dispersion": (11.9, 13.5),
        "field.range": (9.6, 28.0),
        "field.sigma": (1.48, 2.34),
    }
    for name, (lower, upper) in published.items():
        assert lower < posterior.hyperparameters[name].mode < upper, name
    assert posterior.waic == pytest.approx(-2 * posterior.leave_one_out().log_density.sum(), rel=0.01)


def test_port_pirie_as_maximum_likelihood(run):
    names = run("port_pirie")[0]
    drawn = names["posterior"].sample()
    for name, value in {"fixed": 3.875, "likelihood.scale": 0.198, "likelihood.shape": -0.050}.items():
        assert 0.25 < (drawn[name] < value).mean() < 0.75, name
    assert 0.25 < names["level"].exceedance(4.69)[0] < 0.75


@pytest.mark.slow
def test_cod_biomass_follows_the_mean_catch(run):
    names = run("cod_biomass")[0]
    plain = names["d"].groupby("year")["density"].mean() * len(names["grid"]) * 4 / 1000
    found = np.array(list(names["tonnes"].values()))
    assert np.corrcoef(found[:, 0], plain)[0, 1] > 0.8 and 0.8 < found[:, 0].sum() / plain.sum() < 1.25
