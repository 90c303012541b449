"""`spde-hydro records`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Reading, Running
from spde_hydro.cli.parsing import parse_years
from spde_hydro.cli.session import loading_libraries, session
from spde_hydro.errors import InputError


def command(
    *,
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Discharge files, or folders of them.")],
    years: o.Years = None,
    year_start: o.YearStart = 1,
    month: Annotated[int | None, o.OneMonth] = None,
    completeness: o.Completeness = 0.95,
    statistic: o.Statistic = "mean",
    reading: Reading,
    quiet: o.Quiet = False,
) -> None:
    """Print each gauge's mean or other statistic in each complete year, as id,year,discharge_m3s."""
    with session(Running(quiet=quiet)):
        with loading_libraries():
            from spde_hydro.io.plans import checking_id_is_used
            from spde_hydro.io.records.asked import RecordChoices
            from spde_hydro.io.records.periods import Calendar
            from spde_hydro.io.records.years import read_years
            from spde_hydro.io.writers import csv_text

        calendar = Calendar(
            year_start=year_start, month=month, completeness=completeness, statistic=statistic
        )
        period = parse_years(years)
        choices = RecordChoices.checked(
            id=reading.id, value=reading.value, unit=reading.unit, statistic=calendar.statistic
        )
        with checking_id_is_used(reading.id):
            table = read_years(
                files, reading.spelling(year_start), choices._replace(as_discharge=True), calendar
            )
        table = table.sort_values(["id", "year"])
        if period is not None:
            first, last = period
            table = table[table["year"].between(first, last)]
            if table.empty:
                raise InputError(f"no year from {first} to {last} is complete: check --years")
        without_rounding_noise = [float(f"{mean:.12g}") for mean in table["mean"]]
        printed = table[["id", "year"]].assign(discharge_m3s=without_rounding_noise)
        if calendar.statistic != "mean":
            printed["statistic"] = calendar.statistic
        print(csv_text(printed), end="", flush=True)
