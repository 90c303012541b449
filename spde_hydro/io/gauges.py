"""Gauges from a user's polygons and records."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments, find_column
from spde_hydro.catchments.consistency import warn_of_contradictions
from spde_hydro.catchments.covariates import AreaCovariate
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.ids import id_column, id_texts, match_ids
from spde_hydro.catchments.numbers import parse_numbers
from spde_hydro.catchments.published import DOWN_COLUMNS
from spde_hydro.catchments.statistics import SHORTEST, return_levels
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.annual import Calendar, annual_means
from spde_hydro.io.covariates import bridged, read_covariates
from spde_hydro.io.extras import read_transfers
from spde_hydro.io.notes import needing_id, note
from spde_hydro.io.polygons import read_network, read_shapes
from spde_hydro.io.records import Records, read_records
from spde_hydro.io.tables import Spelling
from spde_hydro.io.units import parse_unit
from spde_hydro.limits import check_limit
from spde_hydro.text import number

_AREA_TOLERANCE = 0.1


def read_gauges(
    catchments: Any,
    runoff: Any = None,
    *,
    id: str | None = None,
    value: str | None = None,
    sd: str | None = None,
    unit: str | None = None,
    years: tuple[int, int] | None = None,
    year_start: int = 1,
    month: int | None = None,
    completeness: float = 0.95,
    covariates: Sequence[Any] = (),
    transfers: Any = None,
    crs: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    statistic: str = "mean",
    return_period: float | None = None,
    timezone: str | None = None,
) -> Gauges:
    """Join polygons with their records, as a depth of runoff in mm for each year.

    Args:
        catchments: Polygons of all that drains to each gauge: a vector file (`file.gpkg:layer` for a layer)
            or a GeoDataFrame.
        runoff: Their records at any time step: a table, a folder of them, or a DataFrame. Without it, the
            polygons' column `value` has one value for each, which keeps its own unit unless `unit` is given.
        id: The column of ids, if it has no usual name. It need fit only one of the files.
        value: The column of values, or the parameter or sensor, if there are several.
        sd: The column of the yearly values' known errors.
        unit: Of values that do not state theirs, such as `mm` or `m3/s`.
        years: The first and the last of the period.
        year_start: The first month of a year, which is named for the calendar year in which it ends.
        month: One calendar month to work on, in mm/month.
        completeness: The share of its days that a year needs.
        covariates: Columns of the polygons, tables by id, rasters, or `area`.
        transfers: A table of known diversions: `from, to, discharge_m3s`.
        crs: Of polygons that state none, as in `EPSG:25833`.
        date_order: `dmy`, `mdy` or `ymd`, where the dates do not show it.
        decimal: `point` or `comma`, where the numbers do not show it.
        encoding: Of text files that are not UTF-8 or cp1252.
        statistic: Of each year's daily flows: `mean`; or `max`, `min7` or one such as `q95`, in mm/day.
        return_period: In years: maps the flood or low flow of this rarity.
        timezone: The rivers', as in `Europe/Paris`, for times that are given in another.

    Returns:
        The gauges, with `ids`, `years`, and `observed` of shape (gauges, years).

    Example:
        `read_gauges("catchments.gpkg", "runoff.csv", years=(2006, 2015))`
    """
    spelling, calendar = (
        Spelling(encoding, decimal, date_order, timezone, year_start),
        Calendar(year_start, month, completeness, statistic),
    )
    if runoff is None and value is None:
        raise InputError("give a file of records, or name the polygons' column of values with --value")
    if runoff is None and (years or month):
        raise InputError("one value for each catchment has no years or months: give a file of records")
    is_one = isinstance(covariates, str | pd.DataFrame) or not isinstance(covariates, Sequence)
    sources = [covariates] if is_one else covariates
    with needing_id(id):
        own = [name for name in (value, sd) if runoff is None] + [s for s in sources if isinstance(s, str)]
        shapes = read_catchments(catchments, id, crs, joined=runoff is not None, values=own)
        if runoff is not None:
            files = read_records(
                runoff, spelling, id=id, value=value, sd=sd, unit=unit, statistic=calendar.statistic
            )
            check_id_columns(files, shapes, id)
        given = [own for source in sources for own in read_covariates(source, spelling, id, shapes)]
    if runoff is not None:
        gauges = _of_records(shapes, annual_means(files, calendar), years, calendar)
    else:
        gauges = _of_column(shapes, str(value), sd, unit, decimal, calendar.statistic)
    if return_period is not None:
        gauges = _of_return_period(gauges, return_period)
    found = [bridged(own, gauges) for own in given]
    if gauges.statistic != "mean" and not any(own.name == "area" for own in found):
        found.append(AreaCovariate())
    gauges = replace(
        gauges,
        covariates=tuple(found),
        transfers=None if transfers is None else read_transfers(transfers, spelling, shapes, gauges.years),
    )
    if len({covariate.name for covariate in gauges.covariates}) < len(found):
        raise InputError(f"covariates need different names, not {listed(c.name for c in gauges.covariates)}")
    gauges.warn_of_gaps(gauges.given_covariates, shapes)
    warn_of_contradictions(gauges)
    return gauges


def _of_return_period(gauges: Gauges, period: float) -> Gauges:
    levels, variances = return_levels(gauges.observed, gauges.statistic, period)
    if np.isnan(levels).all():
        raise InputError(f"a return period needs records of {SHORTEST} years or more, and there is none")
    if (short := np.isnan(levels) & gauges.known.any(axis=1)).any():
        warn(f"gauges {listed(gauges.ids[short])} have under {SHORTEST} years, too few for a return period")
    single = {"observed": levels[:, None], "variances": variances[:, None], "years": np.array([0])}
    return replace(gauges, **single, return_period=float(period), given_unit=None, given_factors=None)  # type: ignore[arg-type]


def _identified(
    frame: GeoDataFrame, source: Any, id: str | None, crs: Any, joined: bool, values: Sequence[Any]
) -> Catchments:
    """`values` name columns that hold no ids."""
    name = str(source) if isinstance(source, str | Path) else "the table of polygons"
    used = [column for own in values if own and (column := find_column(frame, own))]
    roles = {
        "stated area": find_column(frame, "area_km2"),
        "network": find_column(frame, "next_down"),
        "values": used,
    }
    column = id_column(frame.drop(columns=[*used, *filter(None, [roles["stated area"]])]), id, name, joined)
    note(name, [c for c in frame if c not in (frame.geometry.name, "fid")], {"id": column} | roles)
    return Catchments.from_frame(frame, id_column=column, crs=crs)


def read_catchments(
    source: Any, id: str | None, crs: Any, joined: bool, values: Sequence[Any] = ()
) -> Catchments:
    """Of gauges: whole basins, so a column `next_down` does not make them a network."""
    frame = read_shapes(source, crs, usual="catchments")
    check_limit("gauges", len(frame), "split the region")
    frame = frame.drop(columns=[c for c in frame if str(c).casefold() in DOWN_COLUMNS])
    return _identified(frame, source, id, None, joined, values)


def read_targets(source: Any, gauged: Catchments, id: str | None, crs: Any) -> Catchments:
    """In the gauges' working CRS. `id` names their ids if they have that column. None is the gauges."""
    return (
        gauged
        if source is None
        else _identified(read_network(source, crs), source, id, gauged.crs, False, ())
    )


def check_id_columns(files: Sequence[Records], shapes: Catchments, given: str | None) -> None:
    """The polygons may have the records' column of ids too, beside an `id` that only numbers them."""
    for records in files if given is None else ():
        if records.id_column and (column := find_column(shapes.source, records.id_column)) is not None:
            names, others = records.rows["id"].unique(), pd.Series(id_texts(shapes.source[column]))
            rows = match_ids(names, shapes.ids)
            theirs = match_ids(names, others.to_numpy(object)) if others.is_unique else rows
            if ((rows >= 0) & (theirs >= 0) & (rows != theirs)).any():
                raise InputError(
                    f"the ids in {records.name} fit two columns of the polygons, in different ways: "
                    f"give --id {column}, or rename that column"
                )


def join(written: Objects, shapes: Catchments) -> Ints:
    """The polygon of each id in the records, or -1; what has no partner is reported."""
    codes, names = pd.factorize(written)
    rows = match_ids(names, shapes.ids, within_names=True)
    hint = "check --id, leading zeros" + ("" if "".join(names).isascii() else ", --encoding")
    if (rows < 0).all():
        raise InputError(
            f"no id of the records ({listed(names, 4)}) is one of the polygons ({listed(shapes.ids, 4)}): "
            f"{hint}"
        )
    if (rows < 0).any():
        warn(f"the records of {listed(names[rows < 0])} match no polygon, and are left out: {hint}")
    return rows[codes]


def stated_areas(shapes: Catchments, rows: Ints | None = None) -> Floats:
    """km², from the column `area_km2` or else the polygon. Those among `rows` that differ are reported."""
    own = shapes.areas / 1e6
    if (column := find_column(shapes.source, "area_km2")) is None:
        return own
    stated = parse_numbers(shapes.source[column], "area_km2")
    areas = np.where(stated > 0, stated, own)
    off = np.flatnonzero(abs(own / areas - 1) > _AREA_TOLERANCE)
    if len(off := off if rows is None else np.intersect1d(off, rows)):
        pairs = (f"{shapes.ids[k]} ({number(areas[k])} and {number(own[k])} km²)" for k in off)
        warn(
            "the stated area, which converts discharge, "
            f"and the polygon's differ by over 10% for {listed(pairs)}"
        )
    return areas


def _of_records(
    shapes: Catchments, means: pd.DataFrame, period: tuple[int, int] | None, calendar: Calendar
) -> Gauges:
    means = means.assign(row=join(id_texts(means["id"]), shapes)).query("row >= 0")
    span = int(means["year"].min()), int(means["year"].max())
    first, last = period or span
    means = means[means["year"].between(first, last)]
    if means.empty:
        raise InputError(
            f"there are no values from {first} to {last}: the records run from {span[0]} to {span[1]}"
        )
    check_limit("years", last - first + 1, f"the period is {first} to {last}; narrow --years")
    if len(twice := means[means.duplicated(["row", "year"], keep=False)].sort_values(["row", "year"])):
        raise InputError(
            f"records {listed(twice['id'][:2])} are both for one gauge in {twice['year'].iloc[0]}: keep one"
        )
    rows, year, discharge = (means[name].to_numpy() for name in ("row", "year", "discharge"))
    is_mean = calendar.statistic == "mean"
    factor = (calendar.days(year) if is_mean else 1) * np.where(
        discharge, 86.4 / stated_areas(shapes, rows[discharge])[rows], 1
    )
    values = np.full((3, len(shapes), last - first + 1), np.nan)
    values[:, rows, year - first] = means[["mean", "sd", "factor"]].to_numpy().T * factor
    if (empty := np.isnan(values[0]).all(axis=1)).any():
        warn(f"catchments {listed(shapes.ids[empty])} have no values from {first} to {last}")
    days = calendar.days(np.arange(2001, 2005)).mean() if is_mean else 1
    variances = values[1] ** 2 if np.isfinite(values[1]).any() else None
    unit = "mm/day" if not is_mean else "mm/yr" if calendar.month is None else "mm/month"
    gauges = Gauges(
        shapes,
        values[0],
        np.arange(first, last + 1),
        unit,
        1 / (86.4 * days),
        variances,
        statistic=calendar.statistic,
    )
    given, *others = means["unit"].unique()
    return gauges if others else replace(gauges, given_unit=given, given_factors=values[2])


def _of_column(
    shapes: Catchments, value: str, sd: str | None, unit: str | None, decimal: str | None, statistic: str
) -> Gauges:
    def numbers(name: str) -> Floats:
        if (column := find_column(shapes.source, name)) is None:
            raise InputError(
                f"the polygons have no column {name!r}, only {listed(shapes.source.columns[:-1], 20)}"
            )
        return parse_numbers(shapes.source[column], f"column {column}", decimal)[:, None] * factor

    factor: Any = 1.0
    days, name = (365.25, "mm/yr") if statistic == "mean" else (1, "mm/day")
    if unit is not None:
        known = parse_unit(unit)
        factor = days * known.per_time(days) * (86.4 / stated_areas(shapes)[:, None] if known.is_flow else 1)
    variances = None if sd is None else numbers(sd) ** 2
    gauges = Gauges(
        shapes, numbers(value), np.array([0]), name, 1 / (86.4 * days), variances, statistic=statistic
    )
    return gauges if unit is not None else replace(gauges, unit=value, m3s_per_km2=None)
