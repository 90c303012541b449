"""`spde-hydro validate`."""

from typing import Annotated

from typer import Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Inputs, Reading, Running
from spde_hydro.cli.parsing import parse_folds
from spde_hydro.cli.session import loading_libraries, session
from spde_hydro.text import number

_SHOWN = "method rmse crps coverage coverage_80 coverage_50 ane r2 nse kge bias n_negative"
_OF_RETURN_PERIODS = "exceeded expected quantile_score"


def command(
    *,
    inputs: Inputs,
    out: o.Out,
    method: Annotated[str, Option(metavar="NAME[,NAME...]|all", help=o.METHOD_HELP)] = "adaptive",
    assignments: o.Set = None,
    folds: Annotated[
        str, Option(metavar="K|loo|FILE", help="Random folds, one gauge at a time, or a table.")
    ] = "10",
    scenario: Annotated[
        str | None,
        Option(
            metavar="ungauged|partial|neighbours", help="Default: ungauged, or partial with a record length."
        ),
    ] = None,
    record_length: Annotated[
        int | None, Option(metavar="N", min=0, help="Years in a short record. Default: 1.")
    ] = None,
    long_term: Annotated[
        bool, Option("--long-term", help="Score the mean over the period, not single years.")
    ] = False,
    no_refit: Annotated[
        bool, Option("--no-refit", help="Estimate the parameters once, from all gauges.")
    ] = False,
    level: o.Level = 0.95,
    reading: Reading,
    running: Running,
) -> None:
    """Score methods by predicting gauges that are held out."""
    with session(running):
        with loading_libraries():
            from spde_hydro.cli.methods import build_models
            from spde_hydro.workflows.validating import run_validate

        written = run_validate(
            inputs.catchments,
            inputs.runoff,
            out=out,
            method=build_models(method, assignments),
            folds=parse_folds(folds),
            scenario=scenario,
            record_length=record_length,
            long_term=long_term,
            refit=not no_refit,
            level=level,
            seed=running.seed,
            **inputs.options(reading),
        )
        for path, scores in written.scores.items():
            if path.parent != out:
                print(path.parent.relative_to(out).as_posix())
            shown = scores.filter(_SHOWN.split() + _OF_RETURN_PERIODS.split())
            print(shown.to_string(index=False, float_format=_four_digits))


def _four_digits(value: float) -> str:
    return number(value, 4).replace(",", "")
