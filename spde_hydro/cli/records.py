"""`spde-hydro records`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Reading, Running, parse_years
from spde_hydro.cli.session import session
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
        from spde_hydro.io.annual import Calendar, annual_means
        from spde_hydro.io.notes import needing_id
        from spde_hydro.io.records import read_records
        from spde_hydro.io.writers import csv_text

        calendar = Calendar(year_start, month, completeness, statistic)
        spelling, period = reading.spelling(year_start), parse_years(years)
        with needing_id(reading.id):
            found = [
                r
                for f in files
                for r in read_records(
                    f,
                    spelling,
                    id=reading.id,
                    value=reading.value,
                    unit=reading.unit,
                    statistic=calendar.statistic,
                )
            ]
        for records in found:
            if not records.unit.is_flow:
                raise InputError(
                    f"{records.name} is in {records.unit.name}, which is no discharge without an area: "
                    "give it to `map` or `check` as it is"
                )
        table = annual_means(found, calendar).sort_values(["id", "year"])
        if period is not None and (table := table[table["year"].between(*period)]).empty:
            raise InputError(f"no year from {period[0]} to {period[1]} is complete: check --years")
        named = {} if calendar.statistic == "mean" else {"statistic": calendar.statistic}
        means = [float(f"{mean:.12g}") for mean in table["mean"]]
        print(csv_text(table[["id", "year"]].assign(discharge_m3s=means, **named)), end="", flush=True)
