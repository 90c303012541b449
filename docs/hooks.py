"""What MkDocs adds to the plain pages: the reference, and the terms' meanings as tooltips."""

import re
from pathlib import Path

from typer.testing import CliRunner

import spde_hydro as sh
from spde_hydro.cli.app import app

_ENGINE = ("engine", "fields", "mesh")
# The classes that public names return, with those of their members that are promised; by default, all.
_RETURNED = {
    "runoff": {
        "catchments.gauges.Gauges": "ids years observed known",
        "models.base.Fit": (
            "summary concerns predict predict_annual parameters gauge_table contributions for_return_period"
        ),
        "models.spde.fit.SpdeFit": (
            "fields draws leave_out site tiles climate_share log_marginal_likelihood converged"
        ),
        "models.topkriging.fit.TopKrigingFit": "point_variogram semivariances sample_variogram weights draws",
        "models.series.base.SeriesFit": "predict duration",
        "models.daily.fit.DailyFit": "annual parameters",
        "models.spacetime.fit.SpaceTimeFit": "variograms",
        "workflows.running.Written": "files scores remark",
    },
    "engine": {
        "engine.posterior.LatentPosterior": "",
        "engine.hurdle.HurdlePosterior": "",
        "engine.distribution.Distribution": "",
        "engine.distribution.HyperDistribution": "density",
    },
}


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("reference/"):
        markdown += "\n" + (_commands() if page.file.name == "commands" else _names(page.file.name))
    terms = re.findall(
        r"^\| \*\*(.+?)\*\* \| (.+) \|$", Path(__file__).with_name("terms.md").read_text("utf-8"), re.M
    )
    return (
        markdown
        + "\n"
        + "".join(f"\n*[{term}]: {meaning}" for term, meaning in terms if page.file.name != "terms")
    )


def _commands():
    def page(name):
        shown = CliRunner().invoke(app, [name, "--help"], prog_name="spde-hydro", terminal_width=88).stdout
        return f"## {name}\n\n```text\n{shown}```\n"

    return "\n".join(page(command.name) for command in app.registered_commands)


def _names(page):
    modules = {name: getattr(sh, name).__module__ for name in sorted(sh.__all__, key=str.casefold)}
    own = [
        f"{module}.{name}"
        for name, module in modules.items()
        if (module.split(".")[1] in _ENGINE) == (page == "engine")
    ]
    entries = [
        f"::: {path}\n" + "    options: {inherited_members: false}\n" * (".components." in path)
        for path in own
    ]
    for path, members in _RETURNED[page].items():
        entries.append(
            f"::: spde_hydro.{path}\n" + f"    options: {{members: {members.split()}}}\n" * bool(members)
        )
    return "\n".join(entries)
