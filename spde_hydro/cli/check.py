"""`spde-hydro check`."""

from collections.abc import Iterable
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
        from spde_hydro.io.plans import alike, checking_id_is_used
        from spde_hydro.workflows.inputs import read_months, read_split

        options = inputs.options(reading)
        with checking_id_is_used(reading.id) as plans:
            months = read_months(inputs.catchments, inputs.runoff, options)
            first = next(iter(months.values()))
            # These are read only for their plans, warnings and refusals.
            first.covariates_of(read_targets(targets, first.catchments, reading.id, inputs.crs))
            if folds is not None:
                read_split(folds, options, first.catchments)
        for files, lines in alike(plans):
            _print_list(files, lines)
        for month, gauges in months.items():
            if month:
                print(month)
            _print_overview(gauges)
            _print_records(gauges)
            _print_covariates(gauges)
            _print_contradictions(gauges)
        others = [warning for warning in warnings if not warning.startswith("nested gauges break")]
        _print_list(f"Repaired, dropped or odd: {len(others)}", others)


def _print_list(heading: str, lines: Iterable[str]) -> None:
    print(heading)
    for line in lines:
        print(f"  {line}")


def _print_overview(gauges: "Gauges") -> None:
    """Print the catchments' number, sizes and CRS, and the ranges of the gauges' values and years."""
    import numpy as np

    from spde_hydro.catchments.nesting import containment

    if not len(gauges.recorded):
        raise InputError("no catchment has a value")
    shapes = gauges.catchments
    areas_km2 = shapes.areas / 1e6
    print(
        f"Catchments: {len(shapes)}, of {areas_km2.min():,.1f} to {areas_km2.max():,.1f} km², "
        f"with {len(containment(shapes).inner)} nested pairs"
    )
    working = "" if shapes.crs == shapes.source.crs else " (worked in a local equal-area projection)"
    print(f"CRS: {shapes.source.crs.name}{working}")
    values = gauges.observed[gauges.known]
    print(
        f"Values: {len(values)} at {len(gauges.recorded)} gauges, from {number(values.min())} to "
        f"{number(values.max())} {gauges.unit}; median {number(np.median(values))}"
    )
    if gauges.has_years:
        lengths = gauges.known.sum(axis=1)[gauges.recorded]
        print(
            f"Years: {gauges.years[0]} to {gauges.years[-1]}; records have {lengths.min()} to {lengths.max()}"
        )


def _print_records(gauges: "Gauges") -> None:
    """Print a line for each gauge, with its years and its mean."""
    from spde_hydro.catchments.gauges import row_means

    width = max(map(len, gauges.ids))
    for name, known, mean in zip(gauges.ids, gauges.known, row_means(gauges.observed), strict=True):
        years = gauges.years[known]
        if not len(years):
            record = " no values"
        elif gauges.has_years:
            record = f"{len(years):4} years, {years[0]} to {years[-1]}, mean {number(mean)} {gauges.unit}"
        else:
            record = f" {number(mean)} {gauges.unit}"
        print(f"  {name:{width}} {record}")


def _print_covariates(gauges: "Gauges") -> None:
    for k, covariate in enumerate(gauges.covariates):
        values = gauges.covariate_values[..., k]
        print(f"Covariate {covariate.name}: from {number(values.min())} to {number(values.max())}")


def _print_contradictions(gauges: "Gauges") -> None:
    """Print the nested gauges that break the water balance. Only runoff is checked for that."""
    from spde_hydro.catchments.consistency import contradictions

    is_runoff = gauges.m3s_per_km2 is not None
    sentences = contradictions(gauges) if is_runoff else []
    _print_list(f"Nested gauges that break the water balance: {len(sentences)}", sentences)
