"""`spde-hydro check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Inputs, Reading, Running
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError
from spde_hydro.text import number

if TYPE_CHECKING:
    from spde_hydro.catchments.gauges import Gauges


def command(
    *,
    inputs: Inputs,
    targets: o.Targets = None,
    folds: Annotated[Path | None, Option(metavar="FILE", help="A table of folds, as for validate.")] = None,
    reading: Reading,
    running: Running,
) -> None:
    """Print the plan for each file, what each gauge recorded, and which gauges contradict each other."""
    with session(running) as warnings:
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.folds import read_folds
        from spde_hydro.io.plans import alike, needing_id

        with needing_id(reading.id) as plans:
            months = inputs.by_month(reading)
            first = next(iter(months.values()))
            first.covariates_of(read_targets(targets, first.catchments, reading.id, inputs.crs))
            if folds is not None:
                read_folds(folds, reading.spelling(), first.catchments, reading.id)
        for files, lines in alike(plans):
            print("\n  ".join([files, *lines]))
        for name, gauges in months.items():
            print(f"{name}\n" * bool(name), end="")
            _print_gauges(gauges)
        others = [own for own in warnings if not own.startswith("nested gauges break")]
        print("\n  ".join([f"Repaired, dropped or odd: {len(others)}", *others]))


def _print_gauges(gauges: "Gauges") -> None:
    import numpy as np

    from spde_hydro.catchments.consistency import contradictions
    from spde_hydro.catchments.gauges import row_means
    from spde_hydro.catchments.nesting import containment

    if not len(gauges.recorded):
        raise InputError("no catchment has a value")
    shapes, values = gauges.catchments, gauges.observed[gauges.known]
    lengths, km2 = gauges.known.sum(axis=1)[gauges.recorded], shapes.areas / 1e6
    working = "" if shapes.crs == shapes.source.crs else " (worked in a local equal-area projection)"
    print(
        f"Catchments: {len(shapes)}, of {km2.min():,.1f} to {km2.max():,.1f} km², "
        f"with {len(containment(shapes)[0])} nested pairs"
    )
    print(f"CRS: {shapes.source.crs.name}{working}")
    print(
        f"Values: {len(values)} at {len(lengths)} gauges, from {number(values.min())} to "
        f"{number(values.max())} {gauges.unit}; median {number(np.median(values))}"
    )
    if gauges.has_years:
        print(
            f"Years: {gauges.years[0]} to {gauges.years[-1]}; records have {lengths.min()} to {lengths.max()}"
        )
    width = max(map(len, gauges.ids))
    for name, known, mean in zip(gauges.ids, gauges.known, row_means(gauges.observed), strict=True):
        years = gauges.years[known]
        span = (
            f"{len(years):4} years, {years[0]} to {years[-1]}, mean"
            if gauges.has_years and len(years)
            else ""
        )
        print(f"  {name:{width}} " + (f"{span} {number(mean)} {gauges.unit}" if len(years) else " no values"))
    for k, covariate in enumerate(gauges.covariates):
        column = gauges.covariate_values[..., k]
        print(f"Covariate {covariate.name}: from {number(column.min())} to {number(column.max())}")
    found = contradictions(gauges) if gauges.m3s_per_km2 is not None else []
    print("\n  ".join([f"Nested gauges that break the water balance: {len(found)}", *found]))
