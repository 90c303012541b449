"""`spde-hydro series`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Reading, Running, folds_file, parse_folds, parse_years, settings
from spde_hydro.cli.session import loading_libraries, session
from spde_hydro.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from spde_hydro.catchments.hydrographs import Hydrographs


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
    with session(running) as notes:
        with loading_libraries():
            from spde_hydro.cli.series_results import FILE_NAMES, check_format, write_flows
            from spde_hydro.errors import check_level
            from spde_hydro.io.catchments import read_targets
            from spde_hydro.io.plans import needing_id
            from spde_hydro.io.results import results
            from spde_hydro.io.series import read_hydrographs
            from spde_hydro.models.daily.fit import DailyFit
            from spde_hydro.models.series.flows import Stretch
            from spde_hydro.models.series_methods import choose
            from spde_hydro.models.store import save_fit
            from spde_hydro.report.series_page import write_series_page
            from spde_hydro.validation.gaps import has_room_for_gaps, validate_gaps
            from spde_hydro.validation.series import quick_scores, validate_series

        if validate and targets is not None:
            raise InputError("--validate predicts the gauges, so it takes no --targets")
        if folds is not None and not validate:
            raise InputError("--folds is for --validate: add that, or leave it out")
        check_level(level)
        with needing_id(reading.id) as plans:
            gauges = read_hydrographs(
                catchments,
                discharge,
                step=step,
                crs=crs,
                years=parse_years(years),
                covariates=covariates or (),
                **vars(reading),
            )
            shapes = read_targets(targets, gauges.catchments, reading.id, crs)
            split = None if folds is None else parse_folds(folds, reading, gauges.catchments)
        model, reason = choose(method, gauges, shapes, running.seed)
        if reason:
            running.say(f"Chose the method {model.name}, as {reason}")
        check_format(format, len(shapes), len(gauges.times))
        if gauges.covariates:
            gauges.yearly().covariates_of(shapes)  # refuse targets that lack them before the fit, not after

        inputs = [catchments, discharge, targets, folds_file(folds), *(covariates or ())]
        with results("series", out, inputs) as folder:
            if validate:
                validation = validate_series(gauges, model, folds=split, level=level, seed=running.seed)
                shapes = gauges.catchments.take(validation.trials.rows)
                stretches = iter([Stretch(shapes.ids, validation.trials.flows)])
                scores = validation.scores
                parameters = []
                _write_scores(scores, folder / "scores.csv")
                if has_room_for_gaps(gauges):
                    _write_scores(validate_gaps(gauges, model, seed=running.seed), folder / "gaps.csv")
            else:
                fit = model.fit(gauges)
                stretches = fit.stretches(shapes, level)
                scores = quick_scores(fit, level)
                parameters = fit.parameter_rows()
                if isinstance(fit, DailyFit):
                    save_fit(fit, folder / "fit.spde")
            overview = write_flows(folder, stretches, shapes, gauges.times, level, format)
            if variograms:
                _write_variograms(gauges, folder, running.seed)
            write_series_page(
                folder / "report.html",
                gauges,
                overview,
                method=model.name,
                reason=reason,
                level=level,
                scores=scores,
                is_validation=validate,
                parameters=parameters,
                settings=settings(
                    reading,
                    catchments=catchments,
                    discharge=discharge,
                    targets=targets,
                    method=method,
                    covariates=covariates,
                    folds=None if folds is None else Path(folds),
                    years=years,
                    step=step,
                    crs=crs,
                    seed=running.seed,
                ),
                notes=notes,
                plans=plans,
            )
        running.say(f"Wrote {out / FILE_NAMES[format]}, {out / 'report.html'} and the files beside them")


def _write_scores(table: "pd.DataFrame", path: Path) -> None:
    """And print their medians."""
    from spde_hydro.io.writers import write_csv
    from spde_hydro.validation.series_scores import median_scores

    write_csv(table, path)
    print(f"Medians over the gauges, of {path.name}:")
    print(median_scores(table).to_string(index=False, na_rep="", float_format="{:.3f}".format))
    print(f"On average over the gauges, the intervals cover {table['coverage'].mean():.3f}")


def _write_variograms(gauges: "Hydrographs", folder: Path, seed: int) -> None:
    from spde_hydro.io.writers import write_csv
    from spde_hydro.models.spacetime.classes import fit_variogram, sample_variograms
    from spde_hydro.report.spacetime import plot_space_time

    class_count = min(3, max(len(gauges.recorded) // 3, 1))
    samples = sample_variograms(gauges, class_count)
    write_csv(samples, folder / "variograms.csv")
    plot_space_time(samples, fit_variogram(samples, seed=seed)).savefig(folder / "variograms.png", dpi=130)
