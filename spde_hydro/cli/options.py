"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spde_hydro.models.registry import METHODS

Catchments = Annotated[Path, Argument(metavar="CATCHMENTS", help="Polygons of the gauged catchments.")]
Runoff = Annotated[
    Path | None, Argument(metavar="[RUNOFF]", help="Their records: a table, or a folder with a file a gauge.")
]
Out = Annotated[Path, Option(metavar="DIR", help="Folder for the results.")]
Targets = Annotated[
    Path | None, Option(metavar="FILE", help="Polygons to predict; a network if it has next_down.")
]
StoredFit = Annotated[Path, Argument(metavar="FIT", help="A stored fit.spde.")]
Grid = Annotated[float | None, Option(metavar="KM", help="Also write runoff.tif, with cells of this size.")]
Level = Annotated[float, Option(metavar="SHARE", help="Probability of the interval from lower to upper.")]
SeriesFormat = Annotated[
    str, Option("--format", metavar="csv|netcdf", help="Write hydrographs as series.csv or as series.nc.")
]
METHOD_HELP = f"Of {', '.join(METHODS)}."
Set = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="NAME=VALUE", help="A setting of the method, as in varying=precip_mm. Repeatable."
    ),
]
Sd = Annotated[str | None, Option(metavar="COLUMN", help="The column of the values' known errors.")]
OneMonth = Option(metavar="M", min=1, max=12, help="The mean of this calendar month alone.")
Years = Annotated[str | None, Option(metavar="FIRST:LAST", help="The period, as in 2006:2015.")]
Covariates = Annotated[
    list[str] | None,
    Option("--covariate", metavar="COLUMN|FILE", help="A column, table or raster, or 'area'. Repeatable."),
]
Transfers = Annotated[Path | None, Option(metavar="FILE", help="Table of known diversions and karst flows.")]
Id = Annotated[str | None, Option("--id", metavar="COLUMN", help="The column of ids.")]
Value = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of values: in RUNOFF, or without it in CATCHMENTS.")
]
Unit = Annotated[str | None, Option(metavar="NAME", help="Such as mm, m3/s, L/s/km2, ft3/s or ML/day.")]
YearStart = Annotated[
    int, Option(metavar="MONTH", min=1, max=12, help="First month of the hydrological year.")
]
Month = Annotated[str | None, Option(metavar="M[,M...]", help="Calendar months to work on, each on its own.")]
Statistic = Annotated[str, Option(metavar="mean|max|min7|qP", help="Of each year's daily flows, as in q95.")]
ReturnPeriod = Annotated[
    str | None, Option(metavar="YEARS[,YEARS...]", help="Map the flood or low flow of each rarity.")
]
Completeness = Annotated[float, Option(metavar="SHARE", help="Share of its days that a year needs.")]
DateOrder = Annotated[
    str | None, Option(metavar="dmy|mdy|ymd", help="How to read a date such as 03/04/2010.")
]
Decimal = Annotated[str | None, Option(metavar="point|comma", help="How to read a number such as 1,234.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Encoding of text files, as in cp1252.")]
Timezone = Annotated[str | None, Option(metavar="NAME", help="The rivers' time zone, as in Europe/Paris.")]
Crs = Annotated[str | None, Option(metavar="CODE", help="CRS of polygons that have none, as in EPSG:25833.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="Seed of all that is drawn at random.")]
Jobs = Annotated[int | None, Option(metavar="N", min=1, help="Local threads. Default: all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run the tasks on this Dask scheduler.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
