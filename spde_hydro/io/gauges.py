"""Gauges from a user's polygons and records."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.consistency import warn_of_contradictions
from spde_hydro.catchments.covariates import AreaCovariate, Covariate
from spde_hydro.catchments.frequency import SHORTEST, Extremes
from spde_hydro.catchments.gauges import COMPLETENESS, Gauges
from spde_hydro.catchments.statistics import checked_periods, is_low
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.catchments import column_numbers, join_key_of, read_catchments, stated_areas
from spde_hydro.io.covariates import read_covariates
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import GivenCrs, PathOrFrame, RecordsSources
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.polygons import ShapeSource
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.peeking import peek_join_key
from spde_hydro.io.records.periods import Calendar
from spde_hydro.io.records.years import read_years
from spde_hydro.io.transfers import read_transfers
from spde_hydro.io.units import MM_A_DAY_OF_M3S, Unit
from spde_hydro.limits import check_limit, refusing_what_does_not_fit


@refusing_what_does_not_fit()
def read_gauges(
    catchments: ShapeSource,
    runoff: "RecordsSources | None" = None,
    *,
    id: str | None = None,
    value: str | None = None,
    sd: str | None = None,
    unit: str | None = None,
    years: tuple[int, int] | range | None = None,
    year_start: int = 1,
    month: int | None = None,
    completeness: float = COMPLETENESS,
    covariates: Sequence[PathOrFrame] = (),
    transfers: PathOrFrame | None = None,
    crs: GivenCrs = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    statistic: str = "mean",
    return_period: float | Sequence[float] | None = None,
    timezone: str | None = None,
) -> Gauges:
    """Join polygons with their records, as a depth of runoff in mm for each year.

    Args:
        catchments: Polygons of all that drains to each gauge: a vector file (`file.gpkg:layer` for a layer)
            or a GeoDataFrame.
        runoff: The gauges' records at any time step: a file, a folder, a list of those, or an object of
            pandas or xarray. Without it, the polygons' column `value` has one value for each, which keeps
            its own unit unless `unit` is given.
        id: The column of ids, if it has no usual name. It need fit only one of the files.
        value: The column of values, or the parameter or sensor, if there are several.
        sd: The column of the yearly values' known errors.
        unit: The unit of values that do not state theirs, such as `mm` or `m3/s`.
        years: The first and the last year of the period, or a range.
        year_start: The first month of a year, which is named for the calendar year in which it ends.
        month: One calendar month to work on, in mm/month.
        completeness: The share of its days that a year needs.
        covariates: Columns of the polygons, tables by id, rasters, or `area`.
        transfers: A table of known diversions: `from, to, discharge_m3s`.
        crs: The coordinate system of polygons that state none, as in `EPSG:25833`.
        date_order: The order of a date's parts, `dmy`, `mdy` or `ymd`, where the dates do not show it.
        decimal: The decimal mark, `point` or `comma`, where the numbers do not show it.
        encoding: The encoding of text files that are not UTF-8 or cp1252.
        statistic: The statistic to take of each year's daily flows: `mean`; or `max`, `min7` or one such as
            `q95`, in mm/day.
        return_period: Maps the flood or low flow with this return period, in years. A list shares one fit.
        timezone: The rivers' time zone, as in `Europe/Paris`, for times that are given in another.

    Returns:
        The gauges, with `ids`, `years`, and `observed` of shape (gauges, years).

    Example:
        `read_gauges("catchments.gpkg", "runoff.csv", years=(2006, 2015))`
    """
    spelling = Spelling(
        encoding=encoding, decimal=decimal, date_order=date_order, timezone=timezone, year_start=year_start
    )
    calendar = Calendar(year_start=year_start, month=month, completeness=completeness, statistic=statistic)
    choices = RecordChoices.checked(id=id, value=value, sd=sd, unit=unit, statistic=calendar.statistic)
    period = period_of(years)
    periods = () if return_period is None else checked_periods(return_period, calendar.statistic)
    if runoff is None and value is None:
        raise InputError("give a file of records, or name the polygons' column of values with --value")
    if runoff is None and (period or month):
        raise InputError("one value for each catchment has no years or months: give a file of records")
    sources = covariate_sources(covariates)
    named = [source for source in sources if isinstance(source, str)]

    with checking_id_is_used(id):
        if runoff is None:
            shapes = read_catchments(catchments, id, crs, values=[value, sd, *named])
            gauges = _gauges_from_column(shapes, str(value), sd, choices.unit, decimal, calendar.statistic)
        else:
            shapes = read_catchments(
                catchments,
                id,
                crs,
                peek_records=partial(peek_join_key, runoff, spelling, choices),
                values=named,
            )
            table = read_years(runoff, spelling, choices._replace(polygon_key=join_key_of(shapes)), calendar)
            gauges = _gauges_from_records(shapes, table, period, calendar)
        given = [
            covariate for source in sources for covariate in read_covariates(source, spelling, id, shapes)
        ]
    if periods:
        gauges = _to_return_levels(gauges, periods)
    gauges = with_covariates(gauges, given)
    if transfers is not None:
        gauges = replace(gauges, transfers=read_transfers(transfers, spelling, shapes, gauges.years))
    warn_of_contradictions(gauges)
    return gauges


def covariate_sources(
    covariates: Sequence[PathOrFrame] | PathOrFrame | None,
) -> list[PathOrFrame]:
    """A list of the sources, which may have been given as a single one."""
    sources = list(covariates) if isinstance(covariates, list | tuple | set | pd.Index) else [covariates]
    return [source for source in sources if source is not None]


def with_covariates(gauges: Gauges, given: Sequence[Covariate]) -> Gauges:
    """Attach the covariates to the gauges, and warn of covariates that have gaps or are constant.

    For a statistic other than the mean, the logarithm of the catchment's area is added as a covariate.
    """
    gauges = replace(gauges, covariates=_with_area(list(given), gauges.statistic))
    gauges.warn_of_gaps(gauges.given_covariates, gauges.catchments)
    gauges.warn_of_constants()
    return gauges


def period_of(years: object) -> tuple[int, int] | None:
    """Return (first, last) from `years`: a pair, a run of consecutive years, or one year. None stays None."""
    if years is None:
        return None
    given = list(years) if isinstance(years, Iterable) and not isinstance(years, str) else [years]
    whole = [int(year) for year in given if isinstance(year, Integral | float) and float(year).is_integer()]
    are_years = 0 < len(whole) == len(given)
    has_holes = len(whole) > 2 and (np.diff(whole) != 1).any()
    if not are_years or has_holes or whole[0] > whole[-1]:
        raise InputError(
            f"years must be the first and the last, as in (2006, 2015), or a range, not {years!r}"
        )
    return whole[0], whole[-1]


def _with_area(covariates: list[Covariate], statistic: str) -> tuple[Covariate, ...]:
    """Add the logarithm of the area to the covariates, unless the statistic is the mean.

    That covariate is called `area`, or `log_area` if the user has another one called `area`. Covariates that
    share a name are refused.
    """
    log_area = AreaCovariate()
    if statistic != "mean" and log_area not in covariates:
        covariates = [*covariates, log_area]
    if any(covariate.name == "area" and covariate != log_area for covariate in covariates):
        renamed = AreaCovariate("log_area")
        covariates = [renamed if covariate == log_area else covariate for covariate in covariates]
    names = [covariate.name for covariate in covariates]
    if len(set(names)) < len(names):
        raise InputError(f"covariates need different names, not {listed(names)}")
    return tuple(covariates)


def _to_return_levels(gauges: Gauges, periods: tuple[float, ...]) -> Gauges:
    """Turn the gauges' yearly extremes into one value per gauge: the flow of the first return period.

    The yearly extremes and any further `periods` are kept with the gauges. Records with fewer than `SHORTEST`
    years are hidden, with a warning.
    """
    lengths = gauges.known.sum(axis=1)
    if lengths.max() < SHORTEST:
        raise InputError(f"a return period needs records of {SHORTEST} years or more, and there is none")
    is_short = (lengths > 0) & (lengths < SHORTEST)
    if is_short.any():
        warn(
            f"gauges {listed(gauges.ids[is_short])} have under {SHORTEST} years, too few for a return period"
        )
    extremes = Extremes(gauges.observed, gauges.years, is_low(gauges.statistic)).hide(is_short[:, None])
    several = periods if len(periods) > 1 else ()
    gauges = replace(
        gauges, return_period=periods[0], return_periods=several, given_unit=None, given_factors=None
    )
    return gauges.with_extremes(extremes)


def _gauges_from_records(
    shapes: Catchments, table: pd.DataFrame, period: tuple[int, int] | None, calendar: Calendar
) -> Gauges:
    """Build gauges with a depth of runoff for each year of the period, from the table of `read_years`.

    That table has a row for each gauge and year, in m³/s or in mm/day. Discharges are divided by the
    catchment's area. Means become totals in mm for the year or month, while extremes stay in mm/day. If all
    records came in one unit, the gauges also keep that unit and the factors that converted it.
    """
    earliest = int(table["year"].min())
    latest = int(table["year"].max())
    first, last = period or (earliest, latest)
    table = table[table["year"].between(first, last)]
    if table.empty:
        raise InputError(
            f"there are no values from {first} to {last}: the records run from {earliest} to {latest}"
        )
    check_limit("years", last - first + 1, f"the period is {first} to {last}; narrow --years")
    twice = table[table.duplicated(["row", "year"])]
    if len(twice):
        raise InputError(
            f"{twice['id'].iloc[0]} has both a discharge and a depth for {twice['year'].iloc[0]}: keep one"
        )

    rows = table["row"].to_numpy()
    years = table["year"].to_numpy()
    is_discharge = table["discharge"].to_numpy()
    areas_km2 = stated_areas(shapes, rows[is_discharge])[rows]
    to_depth = np.where(is_discharge, MM_A_DAY_OF_M3S / areas_km2, 1)
    unit = "mm/day"
    usual_days = 1.0
    if calendar.statistic == "mean":
        to_depth *= calendar.days(years)
        unit = "mm/yr" if calendar.month is None else "mm/month"
        leap_cycle = np.arange(2001, 2005)  # any four years with one leap day would do
        usual_days = calendar.days(leap_cycle).mean()
    panels = np.full((3, len(shapes), last - first + 1), np.nan)
    panels[:, rows, years - first] = table[["mean", "sd", "factor"]].to_numpy().T * to_depth
    values, sds, factors = panels
    is_empty = np.isnan(values).all(axis=1)
    if is_empty.any():
        warn(f"catchments {listed(shapes.ids[is_empty])} have no values from {first} to {last}")

    gauges = Gauges(
        catchments=shapes,
        observed=values,
        years=np.arange(first, last + 1),
        unit=unit,
        m3s_per_km2=1 / (MM_A_DAY_OF_M3S * usual_days),
        variances=sds**2 if np.isfinite(sds).any() else None,
        statistic=calendar.statistic,
    )
    given_units = table["unit"].unique()
    if len(given_units) > 1:
        return gauges
    return replace(gauges, given_unit=given_units[0], given_factors=factors)


def _gauges_from_column(
    shapes: Catchments, value: str, sd: str | None, unit: Unit | None, decimal: str | None, statistic: str
) -> Gauges:
    """Build gauges with a single value each, from the polygons' column `value` and its errors in `sd`.

    With a `unit`, the values are converted to mm/yr, or to mm/day if the statistic is not the mean. Without
    one, they are taken to be some quantity other than runoff, and stay as they are.
    """
    days, depth_unit = (365.25, "mm/yr") if statistic == "mean" else (1, "mm/day")
    factors = np.ones(len(shapes))
    if unit is not None:
        factors *= days * unit.per_time(days)
        if unit.is_flow:
            factors *= MM_A_DAY_OF_M3S / stated_areas(shapes)
    return Gauges(
        catchments=shapes,
        observed=(column_numbers(shapes, value, decimal) * factors)[:, None],
        years=np.array([0]),
        unit=value if unit is None else depth_unit,
        m3s_per_km2=None if unit is None else 1 / (MM_A_DAY_OF_M3S * days),
        variances=None if sd is None else (column_numbers(shapes, sd, decimal) * factors)[:, None] ** 2,
        statistic=statistic,
    )
