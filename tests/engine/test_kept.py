"""What was fitted is what is kept: inputs are copied, labels mean the same, and all can be stored."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import spde_hydro as sh

ROWS = 48
CODES = np.arange(ROWS) % 6
PLACES = np.random.default_rng(0).random((ROWS, 2))
MESH = sh.Mesh.around(PLACES, max_edge=0.6, extension=0.3)
MATERN = sh.Matern(MESH, range=0.7, sigma=0.5)
INTERCEPT = sh.FixedEffects({"intercept": 1})
COUNTS = np.random.default_rng(1).poisson(np.exp(1 + np.sin(CODES)))

IN_TIME = {
    "positions": CODES,
    "years": 1990 + CODES,
    "nullable years": pd.array(1990 + CODES, "Int64"),
    "halves": CODES / 2,
    "dates": pd.date_range("2001", periods=6, freq="MS")[CODES],
    "zoned dates": pd.Series(pd.date_range("2001", periods=6, tz="Europe/Oslo")[CODES]),
    "calendar days": [day.date() for day in pd.date_range("2001", periods=6)[CODES]],
    "months": pd.Series(pd.period_range("2001-10", periods=6, freq="M")[CODES]),
    "quarters": pd.period_range("2001Q3", periods=6, freq="Q")[CODES],
    "durations": pd.to_timedelta(CODES, unit="D"),
}
LABELS = IN_TIME | {
    "site numbers": np.array([7, 310, 512, 880, 1040, 3025])[CODES],
    "text": pd.Series(list("fædcba"), dtype="string")[CODES],
    "bytes": np.array(list("fedcba"), "S")[CODES],
    "categories": pd.Categorical.from_codes(CODES, list("zyxwvut")),
    "bins": pd.cut(CODES, 6),
    "pairs": pd.Series([(code // 2, "ab"[code % 2]) for code in CODES]),
}
COMPONENTS = {
    "iid": (LABELS, sh.IID),
    "copies": (LABELS, lambda labels: sh.Field(MATERN, MESH.point_projector(PLACES), replicate=labels)),
    "slope": (LABELS, lambda labels: sh.VaryingSlope(sh.IID(labels, sigma=1), PLACES[:, 0])),
    "shared": (LABELS, lambda labels: sh.Shared(sh.IID(labels, sigma=1), PLACES[:, 0] > 0.5, factor=0.5)),
    "factor": (LABELS, lambda labels: sh.FixedEffects({"kind": pd.Categorical(labels)}, sd={"kind": 2})),
    "ar1": (IN_TIME, lambda labels: sh.AR1(labels, sigma=1)),
    "walk": (IN_TIME, lambda labels: sh.RandomWalk(labels, order=2)),
    "smooth": ({"series": pd.Series(PLACES[:, 0] ** 3)}, sh.Smooth),
    "bym2": ({"positions": CODES}, lambda labels: sh.BYM2(np.eye(6, k=1) + np.eye(6, k=-1), labels, sigma=1)),
}
LIKELIHOODS = {
    "gaussian": (sh.Gaussian(sd=1, scale=pd.Series(1 + PLACES[:, 1])), COUNTS),
    "student": (sh.StudentT(scale=2, df=5), COUNTS),
    "gamma": (sh.Gamma(shape=3), COUNTS + 0.5),
    "tweedie": (sh.Tweedie(power=1.4, dispersion=1), COUNTS),
    "poisson": (sh.Poisson(exposure=pd.Series(1 + PLACES[:, 1])), pd.Series(COUNTS)),
    "negative binomial": (sh.NegativeBinomial(), COUNTS),
    "binomial": (sh.Binomial(trials=list(COUNTS + 3)), COUNTS),
    "beta": (sh.Beta(precision=10), (COUNTS + 1) / (COUNTS + 5)),
    "censored": (sh.Censored(sh.Gaussian(sd=1), below=pd.Series(COUNTS <= 1)), COUNTS.clip(1)),
    "by rows": (sh.ByRows({1: sh.Poisson(), 2: sh.Gamma(shape=3)}, pd.Series(1 + CODES % 2)), COUNTS + 1),
}


def reopened(posterior):
    with tempfile.TemporaryDirectory() as folder:
        sh.save_posterior(posterior, Path(folder) / "posterior.zip")
        return sh.load_posterior(Path(folder) / "posterior.zip")


@st.composite
def choices(draw):
    component = draw(st.sampled_from(list(COMPONENTS)))
    return component, draw(st.sampled_from(list(COMPONENTS[component][0])))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(choices(), st.sampled_from(list(LIKELIHOODS)), st.booleans())
@example(("iid", "bins"), "gaussian", False)
@example(("ar1", "months"), "poisson", True)
def test_whatever_is_fitted_opens_with_the_same_results(choice, likelihood, is_weighted):
    kinds, build = COMPONENTS[choice[0]]
    family, y = LIKELIHOODS[likelihood]
    model = sh.LatentModel([INTERCEPT, build(kinds[choice[1]])], family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = model.fit(y, weights=1 + CODES % 2 if is_weighted else None)
        loaded = reopened(posterior)
        for figure in ("mean", "sd", "upper"):
            expected = getattr(posterior.predictor, figure)
            np.testing.assert_allclose(getattr(loaded.predictor, figure), expected, atol=1e-5)
    assert loaded.hyperparameters == posterior.hyperparameters
    assert loaded.waic == pytest.approx(posterior.waic, abs=1e-3)


@pytest.mark.parametrize("kind", LABELS)
def test_groups_mean_the_same_whatever_their_labels(kind):
    def fitted(groups):
        return sh.LatentModel([INTERCEPT, sh.IID(groups)], sh.Poisson()).fit(COUNTS)

    posterior = reopened(fitted(LABELS[kind]))
    expected = fitted(CODES).predictor
    np.testing.assert_allclose(posterior.predictor.sd, expected.sd, rtol=1e-3)
    again = posterior.predict([{"intercept": 1}, LABELS[kind]])
    np.testing.assert_allclose(again.mean, expected.mean, atol=1e-3)


def test_nothing_that_is_changed_after_the_fit_reaches_it():
    table = pd.DataFrame({"intercept": 1.0, "depth": PLACES[:, 0]})
    groups = CODES.copy()
    exposure = np.ones(ROWS)
    y = COUNTS.astype(float)
    posterior = sh.LatentModel([sh.FixedEffects(table), sh.IID(groups)], sh.Poisson(exposure=exposure)).fit(y)
    expected = posterior.effects("fixed").mean
    table["depth"] *= 3
    groups[:10] = 0
    exposure *= 2
    y += 1
    np.testing.assert_allclose(reopened(posterior).effects("fixed").mean, expected, atol=1e-6)


def test_an_adjacency_table_is_read_by_its_labels():
    names = np.array(list("abcdef"))
    chain = np.eye(6, k=1) + np.eye(6, k=-1)
    table = pd.DataFrame(chain, names, names).loc[list("cfadbe"), list("ebfcad")]
    by_labels, by_positions = (
        sh.LatentModel([INTERCEPT, sh.Besag(graph, regions, sigma=0.2)], sh.Poisson()).fit(COUNTS)
        for graph, regions in ((table, names[CODES]), (chain, CODES))
    )
    np.testing.assert_allclose(reopened(by_labels).predictor.mean, by_positions.predictor.mean, atol=1e-6)
