"""`spde-hydro series`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Reading, Running
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError


def command(
    *,
    catchments: o.Catchments,
    discharge: Annotated[
        Path, Argument(metavar="DISCHARGE", help="Daily or finer records: a table or a folder.")
    ],
    out: o.Out,
    targets: o.Targets = None,
    validate: Annotated[
        bool, Option("--validate", help="Predict each gauge from the others, and score that.")
    ] = False,
    variograms: Annotated[
        bool, Option("--variograms", help="Also write sample variograms by size, with a fit.")
    ] = False,
    step: Annotated[
        str | None, Option(metavar="LENGTH", help="Average onto this step, as in 1h or 1D.")
    ] = None,
    crs: o.Crs = None,
    reading: Reading,
    running: Running,
) -> None:
    """Krige hydrographs in space and time: for --targets, or else to fill the gauges' gaps."""
    with session(running):
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.plans import needing_id
        from spde_hydro.io.results import results
        from spde_hydro.io.series import read_hydrographs
        from spde_hydro.io.writers import write_csv
        from spde_hydro.models.spacetime.classes import fit_variogram, sample_variograms
        from spde_hydro.models.spacetime.model import SpaceTimeKriging
        from spde_hydro.validation.series import validate_gaps, validate_series

        if validate and targets is not None:
            raise InputError("--validate predicts the gauges, so it takes no --targets")
        with needing_id(reading.id):
            gauges = read_hydrographs(catchments, discharge, step=step, crs=crs, **vars(reading))
            shapes = None if targets is None else read_targets(targets, gauges.catchments, reading.id, crs)
        model = SpaceTimeKriging(seed=running.seed)
        with results("series", out, [catchments, discharge, targets]) as folder:
            if validate:
                found = validate_series(gauges, model)
                write_csv(found.predictions, folder / "series.csv")
                tables = {"scores": found.scores}
                if len(gauges.times) * gauges.step_hours >= 10 * 48:
                    tables["gaps"] = validate_gaps(gauges, model, seed=running.seed)
                for name, table in tables.items():
                    write_csv(table, folder / f"{name}.csv")
                    medians = table.drop(columns="id").groupby("method", sort=False).median().reset_index()
                    print(f"Medians over the gauges, of {name}.csv:")
                    print(medians.to_string(index=False, na_rep="", float_format="{:.3f}".format))
            else:
                write_csv(model.fit(gauges).predict(shapes), folder / "series.csv")
            if variograms:
                from spde_hydro.report.spacetime import plot_space_time

                samples = sample_variograms(gauges, min(3, max(len(gauges.recorded) // 3, 1)))
                write_csv(samples, folder / "variograms.csv")
                plot_space_time(samples, fit_variogram(samples, seed=running.seed)).savefig(
                    folder / "variograms.png", dpi=130
                )
        running.say(f"Wrote {out / 'series.csv'}")
