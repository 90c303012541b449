"""The documented code runs, and the docs name all that is public."""

import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import spde_hydro as sh
from spde_hydro.limits import LIMITS
from tests.manual import DOCS, blocks, compare, follow

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *DOCS.rglob("*.md")]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(page):
    code, names = (
        "".join(code for kind, code in blocks((DOCS / page).read_text("utf-8")) if kind == "python"),
        {},
    )
    exec(code, names)
    return code, names


def test_the_tutorial_gives_what_it_shows(tmp_path):
    follow((DOCS / "tutorial.md").read_text("utf-8"))
    assert {path.name for path in tmp_path.glob("*.png")} == {
        path.name for path in DOCS.glob("images/tutorial*")
    }


def test_each_recipe_gives_what_it_shows_on_its_own():
    opening, *recipes = (DOCS / "recipes.md").read_text("utf-8").split("\n## ")
    names = follow(opening)
    for recipe in recipes:
        assert [kind for kind, _ in blocks(recipe)] == ["python", "text"]
        follow(recipe, dict(names))


@pytest.mark.parametrize("printed", ["It is 110 mm", "It was 100 mm"])
def test_a_stale_result_in_the_manual_is_noticed(printed):
    with pytest.raises(AssertionError):
        compare("It is 100 mm", printed)


def test_from_polygons_to_a_posterior_in_under_30_lines():
    code, names = run("engine.md")
    truth, found = 2 + np.sin(names["x"] / 2) * np.cos(names["y"] / 3), names["posterior"].predictor
    assert code.count("\n") < 30 and np.mean((found.lower < truth) & (truth < found.upper)) > 0.9


def test_the_python_page():
    names = run("python.md")[1]
    assert names["draws"].shape == (200, 20, 5) and sh.load_fit("fit.spde").model == names["fit"].model


@pytest.mark.slow
def test_the_series_page():
    names = run("series.md")[1]
    np.testing.assert_allclose(names["filled"]["mean"], names["hydrographs"].discharge_m3s.ravel())
    assert len(names["curves"]) == 15 * 27


@pytest.mark.parametrize(
    ("example", "holds"),
    [
        ("own_component", lambda n: n["total"].lower < np.exp(n["truth"]).sum() < n["total"].upper),
        ("map_a_network", lambda n: 0.9 < n["covered"] < 0.995),
        ("rain_gauges_and_catchments", lambda n: n["fixed"].lower[1] < 450 < n["fixed"].upper[1]),
        (
            "disease_mapping",
            lambda n: np.std(n["estimate"] / n["risk"]) < np.std(n["cases"] / n["population"] / n["risk"]),
        ),
    ],
)
def test_examples(example, holds):
    assert holds(runpy.run_path(str(ROOT / "examples" / f"{example}.py")))


def test_every_public_name_loads_and_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [
        name for name in sh.__all__ if not (getattr(sh, name).__doc__ and re.search(rf"\b{name}\b", text))
    ] == []
    assert [what for what, limit in LIMITS.items() if f"{limit:,}" not in text] == []


def test_links_lead_somewhere():
    links = [
        page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []


def test_a_new_term_is_one_class_that_every_solver_takes():
    rng, made = np.random.default_rng(0), sh.simulate_rivers(4, 100, 1)
    centres = made.units.centroid
    shapes = made.units[["geometry"]].set_geometry(centres.buffer(np.exp(rng.uniform(6, 9, 100)), 2))
    shapes["q"] = (
        800 + 60 * np.log(shapes.area / 1e8) + (centres.x - centres.x.mean()) / 300 + rng.normal(0, 5, 100)
    )
    gauges, rest = sh.read_gauges(shapes[::2], value="q"), shapes[1::2]
    settings = {"integration": "mode", "max_edge_km": 5, "transform": False, "fixed": {"climate_nu": 1}}
    fit = run("architecture.md")[1]["WithSize"](**settings).fit(gauges)
    found, plain = fit.predict(rest), sh.Adaptive(**settings).fit(gauges).predict(rest)
    assert np.std(found["mean"] - rest["q"].to_numpy()) < np.std(plain["mean"] - rest["q"].to_numpy()) / 3
    assert 30 < fit.parameters()["value"]["size_sd"] < 120
    for solver in ("latent", "tiled"):
        other = replace(fit.model, solver=solver).restore(gauges, fit.state).predict(rest)
        np.testing.assert_allclose(other[["mean", "sd"]], found[["mean", "sd"]], rtol=2e-3)
