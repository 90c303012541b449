"""`spde-hydro series`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Reading, Running
from spde_hydro.cli.parsing import parse_folds, parse_years
from spde_hydro.cli.session import loading_libraries, session


def command(
    *,
    catchments: o.Catchments,
    discharge: Annotated[
        Path, Argument(metavar="DISCHARGE", help="Daily or finer records: a table or a folder.")
    ],
    out: o.Out,
    targets: o.Targets = None,
    method: Annotated[
        str, Option(metavar="auto|spde|spacetime", help="`auto` chooses by the gauges and the time step.")
    ] = "auto",
    covariates: o.Covariates = None,
    level: o.Level = 0.95,
    format: o.SeriesFormat = "csv",
    validate: Annotated[
        bool, Option("--validate", help="Predict each gauge from the others, and score that.")
    ] = False,
    folds: Annotated[
        str | None, Option(metavar="K|loo|FILE", help="For --validate. Default: every twelfth gauge.")
    ] = None,
    variograms: Annotated[
        bool, Option("--variograms", help="Also write sample variograms by size, with a fit.")
    ] = False,
    years: o.Years = None,
    step: Annotated[
        str | None, Option(metavar="LENGTH", help="Average onto this step, as in 1h or 1D.")
    ] = None,
    crs: o.Crs = None,
    reading: Reading,
    running: Running,
) -> None:
    """Predict hydrographs and duration curves: for --targets, or else to fill the gauges' gaps."""
    with session(running):
        with loading_libraries():
            from spde_hydro.validation.series_scores import median_scores
            from spde_hydro.workflows.series import run_series

        written = run_series(
            catchments,
            discharge,
            out=out,
            targets=targets,
            method=method,
            level=level,
            format=format,
            validate=validate,
            folds=None if folds is None else parse_folds(folds),
            variograms=variograms,
            seed=running.seed,
            years=parse_years(years),
            step=step,
            covariates=covariates or (),
            crs=crs,
            **asdict(reading),
        )
        if written.remark:
            running.say(written.remark)
        for path, scores in written.scores.items():
            print(f"Medians over the gauges, of {path.name}:")
            print(median_scores(scores).to_string(index=False, na_rep="", float_format="{:.3f}".format))
            print(f"On average over the gauges, the intervals cover {scores['coverage'].mean():.3f}")
        flows = written.first("series.csv", "series.nc")
        running.say(f"Wrote {flows}, {written.first('report.html')} and the files beside them")
