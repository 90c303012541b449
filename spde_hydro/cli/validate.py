"""`spde-hydro validate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Inputs, Reading, Running, folds_file, parse_folds, period_folder, settings
from spde_hydro.cli.session import session
from spde_hydro.text import number

if TYPE_CHECKING:
    import pandas as pd

    from spde_hydro.catchments.gauges import Gauges
    from spde_hydro.validation.run import Validation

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
    with session(running) as notes:
        from spde_hydro.cli.methods import build_models
        from spde_hydro.io.plans import needing_id
        from spde_hydro.io.results import results
        from spde_hydro.report.validation_page import write_validation_page
        from spde_hydro.validation.run import validate

        models = build_models(method, assignments)
        chosen: dict[str, Any] = {
            "scenario": scenario or ("partial" if record_length else "ungauged"),
            "record_length": record_length,
            "long_term": long_term,
            "refit": not no_refit,
            "level": level,
            "seed": running.seed,
        }
        given = settings(inputs, reading, method=method, set=assignments, folds=Path(folds), **chosen)
        with needing_id(reading.id) as plans:
            months = inputs.by_month(reading)
            split = parse_folds(folds, reading, next(iter(months.values())).catchments)
        with results("validate", out, [*inputs.paths, folds_file(folds)]) as folder:
            for month, gauges in months.items():
                of_all_periods = validate(gauges, models, folds=split, **chosen)
                for period in gauges.return_periods or [gauges.return_period]:
                    name = Path(month, period_folder(gauges, period))
                    of_period = gauges.for_return_period(period) if period else gauges
                    validation = of_all_periods.for_return_period(period) if period else of_all_periods
                    _write_tables(folder / name, of_period, validation)
                    write_validation_page(
                        folder / name / "report.html",
                        of_period,
                        validation,
                        settings=given,
                        notes=notes,
                        plans=plans,
                    )
                    if name.parts:
                        print(name.as_posix())
                    _print_scores(validation.scores)


def _write_tables(folder: Path, gauges: "Gauges", validation: "Validation") -> None:
    from spde_hydro.io.writers import write_csv
    from spde_hydro.models.spde.tile_scores import scores_by_tile

    folder.mkdir(parents=True, exist_ok=True)
    write_csv(validation.predictions, folder / "predictions.csv")
    write_csv(validation.scores, folder / "scores.csv")
    by_tile = scores_by_tile(gauges, validation.predictions)
    if by_tile is not None:
        write_csv(by_tile, folder / "tile_scores.csv")


def _print_scores(scores: "pd.DataFrame") -> None:
    shown = scores.filter(_SHOWN.split() + _OF_RETURN_PERIODS.split())
    print(shown.to_string(index=False, float_format=lambda value: number(value, 4).replace(",", "")))
