"""`spde-hydro map`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Inputs, Reading, Running, period_folder, settings
from spde_hydro.cli.session import loading_libraries, session
from spde_hydro.errors import InputError

if TYPE_CHECKING:
    from spde_hydro.catchments.catchments import Catchments
    from spde_hydro.catchments.gauges import Gauges
    from spde_hydro.models.base import Fit, Model
    from spde_hydro.models.estimate import Ask
    from spde_hydro.models.prediction import Prediction


def command(
    *,
    inputs: Inputs,
    out: o.Out,
    targets: o.Targets = None,
    grid: o.Grid = None,
    level: o.Level = 0.95,
    rivers: Annotated[Path | None, Option(metavar="FILE", help="River lines, to draw the map on.")] = None,
    method: Annotated[str, Option(metavar="NAME", help=o.METHOD_HELP)] = "adaptive",
    karst: Annotated[
        list[str] | None, Option(metavar="ID", help="A gauge whose shortfall goes underground. Repeatable.")
    ] = None,
    assignments: o.Set = None,
    reading: Reading,
    running: Running,
) -> None:
    """Fit a method to gauges, and map runoff with its uncertainty."""
    with session(running) as notes:
        with loading_libraries():
            from spde_hydro.cli.methods import build_models
            from spde_hydro.cli.results import write_fit, write_prediction
            from spde_hydro.io.catchments import read_targets
            from spde_hydro.io.opening.spelling import Spelling
            from spde_hydro.io.plans import needing_id
            from spde_hydro.io.polygons import read_shapes
            from spde_hydro.io.results import results
            from spde_hydro.io.transfers import read_transfers
            from spde_hydro.io.writers import write_csv
            from spde_hydro.models.estimate import Ask
            from spde_hydro.models.grid import cell_corners
            from spde_hydro.models.hydrostochastic.karst import karst_transfers
            from spde_hydro.parallel import run_tasks

        ask, (model, *more) = Ask([level]), build_models(method, assignments)
        if more:
            raise InputError("a map is made by one --method; `validate` compares several")
        with needing_id(reading.id) as plans:
            months = inputs.by_month(reading)
            shapes = read_targets(targets, next(iter(months.values())).catchments, reading.id, inputs.crs)
        losses = {name: karst_transfers(gauges, karst, model) for name, gauges in months.items() if karst}
        for month, table in losses.items():
            gauges = months[month]
            transfers = read_transfers(table, Spelling(), gauges.catchments, gauges.years)
            months[month] = gauges.with_transfers(transfers)
        first = model.usable(next(iter(months.values())))
        lines = None if rivers is None else read_shapes(rivers, inputs.crs, "Line")
        first.covariates_of(shapes)
        if grid is not None:
            cell_corners(shapes, grid)
        given = settings(inputs, reading, targets=targets, karst=karst, method=method, set=assignments)
        with results("map", out, [*inputs.paths, targets, rivers]) as folder:
            shared = model, shapes, ask
            if len(months) == 1:
                mapped = iter([_mapped(shared, first)])
            else:
                model.prepare(first)
                mapped = run_tasks(_mapped, shared, list(months.values()), "Mapping the months")
            written = []
            for month, by_period in zip(months, mapped, strict=True):
                for fit, prediction in by_period:
                    name = Path(month, period_folder(first, fit.gauges.return_period))
                    write_prediction(folder / name, fit, prediction, grid)
                    if karst:
                        write_csv(losses[month], folder / name / "karst.csv")
                    write_fit(
                        folder / name,
                        fit,
                        prediction,
                        running.seed,
                        rivers=lines,
                        settings=given | settings(seed=running.seed, month=month[-2:] or given.get("month")),
                        notes=notes,
                        plans=plans,
                    )
                    written.append(name)
        running.say(f"Wrote {out / written[0] / 'report.html'} and the files beside it")


def _mapped(shared: "tuple[Model, Catchments, Ask]", gauges: "Gauges") -> "list[tuple[Fit, Prediction]]":
    """For each return period, or else once."""
    model, targets, ask = shared
    return model.fit(gauges).predictions(targets, ask)
