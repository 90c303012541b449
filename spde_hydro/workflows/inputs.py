"""The inputs that several workflows read: gauges for one month or several, and folds."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError
from spde_hydro.io.folds import read_folds
from spde_hydro.io.gauges import covariate_sources, read_gauges
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import GivenCrs, PathOrFrame, RecordsSources
from spde_hydro.io.polygons import ShapeSource
from spde_hydro.validation.folds import FoldChoice, is_table


class ReadingOptions(TypedDict, total=False):
    """The keywords that `read_gauges` and `read_hydrographs` have in common."""

    id: str | None
    value: str | None
    unit: str | None
    years: tuple[int, int] | range | None
    covariates: Sequence[PathOrFrame]
    crs: GivenCrs
    date_order: str | None
    decimal: str | None
    encoding: str | None
    timezone: str | None


class HydrographOptions(ReadingOptions, total=False):
    """The keywords of `read_hydrographs`."""

    step: str | None


class GaugeOptions(ReadingOptions, total=False):
    """The keywords of `read_gauges`. Here `month` may also be a list."""

    sd: str | None
    year_start: int
    month: int | Sequence[int] | None
    completeness: float
    transfers: PathOrFrame | None
    statistic: str
    return_period: float | Sequence[float] | None


def with_defaults(reader: Callable[..., object], options: Mapping[str, object]) -> dict[str, Any]:
    """Return all the keyword-only arguments of `reader`: the given `options`, and defaults for the rest.

    `reader` takes two positional arguments, the polygons and the records, for which None stands in here. An
    option that it does not have raises a `TypeError`.
    """
    arguments = inspect.signature(reader).bind(None, None, **options)
    arguments.apply_defaults()
    return arguments.kwargs


def read_months(
    catchments: ShapeSource, runoff: "RecordsSources | None", options: GaugeOptions
) -> dict[str, Gauges]:
    """Read the gauges once for each month in `options`, keyed by the subfolder for that month's results.

    With one month, or with whole years, the only key is "". Several months get keys such as `month-06`. They
    share one `Catchments` object, so that what it caches is computed only once.
    """
    keywords = with_defaults(read_gauges, options)
    asked = keywords.pop("month")
    is_list = isinstance(asked, Iterable) and not isinstance(asked, str)
    months = list(dict.fromkeys(asked)) if is_list else [asked]
    if not months:
        raise InputError("the list of months is empty: give some from 1 to 12, or None for whole years")

    by_month = [read_gauges(catchments, runoff, month=month, **keywords) for month in months]
    if len(months) == 1:
        return {"": by_month[0]}
    shared = by_month[0].catchments
    return {
        f"month-{int(month):02}": replace(gauges, catchments=shared)
        for month, gauges in zip(months, by_month, strict=True)
    }


def read_split(folds: FoldChoice, options: ReadingOptions, gauged: Catchments) -> FoldChoice:
    """If `folds` is a table or its path, read it with the records' encoding and other reading options.

    A number of folds, or `loo`, is returned unchanged.
    """
    if not is_table(folds):
        return folds
    spelling = Spelling(
        encoding=options.get("encoding"),
        decimal=options.get("decimal"),
        date_order=options.get("date_order"),
        timezone=options.get("timezone"),
    )
    return read_folds(folds, spelling, gauged, options.get("id"))


def other_sources(options: GaugeOptions | HydrographOptions) -> list[object]:
    """The covariates and transfers among the options, which may be files that results must not replace."""
    return [*covariate_sources(options.get("covariates")), options.get("transfers")]
