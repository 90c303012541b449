"""What an editor, a type checker and the prompt show of the public names."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spde_hydro as sh
from spde_hydro.text import number

SCRIPT = """import spde_hydro as sh

fit = sh.Adaptive(refinement=2).fit(sh.read_gauges("c.gpkg", "q.csv", years=(2001, 2010)))
share: float = fit.climate_share
sh.LatentModel([sh.IID([0, 1], sigma=sh.Uniform(0, 1))], sh.Poisson()).fit([1, 2]).waic + 1
sh.Adaptive(transform="no")
fit.predict(levle=0.9)
sh.read_gauges("c.gpkg", years=2001)
sh.Adaptve()
"""


def test_a_type_checker_finds_the_wrong_lines_only(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    options = ["--follow-imports=silent", "--ignore-missing-imports", "--no-site-packages", "script.py"]
    environment = os.environ | {"MYPYPATH": str(Path(sh.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert re.findall(r"script.py:(\d+): error", done.stdout) == ["6", "7", "8", "9"], done.stdout


def test_importing_loads_no_numerical_library():
    code = "import sys, spde_hydro; print({'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", sh.__all__)
def test_a_docstring_explains_each_argument(name):
    thing = getattr(sh, name)
    text = inspect.getdoc(thing)
    assert text and not text.startswith(f"{name}(")
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        arguments = set(inspect.signature(thing).parameters) - {"args", "kwargs", "name", "constraints"}
        assert arguments == set(re.findall(r"^    (\w+): ", text, re.M))


def test_reprs_are_short(fit, rivers):
    mesh = sh.Mesh.around(np.random.default_rng(0).random((500, 2)), max_edge=0.3)
    matern = sh.Matern(mesh, range=1, sigma=1)
    model = sh.LatentModel([sh.Field(matern, np.eye(len(mesh.nodes)))], sh.Poisson(np.ones(len(mesh.nodes))))
    posterior, hydrographs = model.fit(np.ones(len(mesh.nodes))), sh.simulate_hydrographs(3, 50)
    things = [
        fit,
        fit.gauges,
        fit.gauges.catchments,
        rivers,
        hydrographs,
        sh.TopKriging().fit(fit.gauges),
        mesh,
        matern,
    ]
    things += [
        model,
        model.likelihood,
        *model.components,
        posterior,
        posterior.predictor,
        sh.predict_grid(fit, 20),
    ]
    assert [repr(own) for own in [*things, sh.validate(fit.gauges, "mean")] if len(repr(own)) > 220] == []
    assert repr(fit).startswith("<Fit: Adaptive(integration='mode') to <Gauges: 40 catchments")


def test_the_summary_says_what_to_check(fit):
    table, text = fit.gauge_table(), " ".join(repr(fit.summary()).split())
    assert f"runoff of 2015–2020, in mm/yr, from {table['n_years'].sum()} values at 40 gauges" in text
    assert table["suspect"].any() and all(
        own in text.partition("What to check")[2] for own in table["id"][table["suspect"]]
    )
    assert "only 5 gauges" in sh.RegionalMean().fit(fit.gauges.take(np.arange(5))).summary()


@pytest.mark.parametrize(
    ("value", "text"),
    [(2113.4, "2,113"), (-0.012345, "-0.0123"), (99.96, "100"), (0, "0"), (3e7, "30,000,000")],
)
def test_numbers_have_sensible_digits(value, text):
    assert number(value) == text


def test_the_engine_is_also_where_the_reference_of_b4c00b3_had_it():
    from spde_hydro.inference.latent.components.base import Component
    from spde_hydro.inference.latent.posterior import LatentPosterior

    from spde_hydro.engine import posterior

    assert LatentPosterior is posterior.LatentPosterior and Component is sh.Component
