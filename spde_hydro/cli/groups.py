"""Options that travel together, as dataclasses that a command takes in place of each of them."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spde_hydro.cli import options as o
from spde_hydro.errors import InputError

if TYPE_CHECKING:
    from spde_hydro.catchments.catchments import Catchments
    from spde_hydro.catchments.gauges import Gauges
    from spde_hydro.io.opening.spelling import Spelling


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: with a parameter for each field of its dataclass parameters."""
    own = inspect.signature(command).parameters
    groups = {
        name: p.annotation
        for name, p in own.items()
        if isinstance(p.annotation, type) and is_dataclass(p.annotation)
    }

    @wraps(command)
    def call(**values: Any) -> None:
        built = {
            name: kind(**{f.name: values.pop(f.name) for f in fields(kind)}) for name, kind in groups.items()
        }
        command(**built, **values)

    parameters = [
        p.replace(kind=p.KEYWORD_ONLY)
        for name, parameter in own.items()
        for p in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in parameters}
    return call


@dataclass(frozen=True)
class Running:
    seed: o.Seed = 0
    jobs: o.Jobs = None
    scheduler: o.Scheduler = None
    quiet: o.Quiet = False

    def say(self, message: str) -> None:
        if not self.quiet:
            print(message, file=sys.stderr)


@dataclass(frozen=True)
class Reading:
    """How to read a table."""

    id: o.Id = None
    value: o.Value = None
    unit: o.Unit = None
    date_order: o.DateOrder = None
    decimal: o.Decimal = None
    encoding: o.Encoding = None
    timezone: o.Timezone = None

    def spelling(self, year_start: int = 1) -> "Spelling":
        from spde_hydro.io.opening.spelling import Spelling

        return Spelling(self.encoding, self.decimal, self.date_order, self.timezone, year_start)


@dataclass(frozen=True)
class Inputs:
    """The gauges."""

    catchments: o.Catchments
    runoff: o.Runoff = None
    years: o.Years = None
    year_start: o.YearStart = 1
    month: o.Month = None
    completeness: o.Completeness = 0.95
    covariates: o.Covariates = None
    transfers: o.Transfers = None
    sd: o.Sd = None
    crs: o.Crs = None
    statistic: o.Statistic = "mean"
    return_period: o.ReturnPeriod = None

    @property
    def paths(self) -> list[Any]:
        return [self.catchments, self.runoff, self.transfers, *(self.covariates or ())]

    def by_month(self, reading: Reading) -> "dict[str, Gauges]":
        """By the folder for their results: several months have one each, and share their catchments."""
        from spde_hydro.io.gauges import read_gauges

        found: dict[str, Gauges] = {}
        months = parse_months(self.month)
        for month in months:
            given: dict[str, Any] = (
                vars(self) | vars(reading) | {"years": parse_years(self.years), "month": month}
            )
            given["return_period"] = parse_return_periods(self.return_period)
            given["covariates"] = self.covariates or ()
            gauges = read_gauges(**given)
            shared = next(iter(found.values()), gauges).catchments
            found[f"month-{month:02}" if len(months) > 1 else ""] = replace(gauges, catchments=shared)
        return found


def parse_years(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.replace("-", ":").split(":")]
    if len(parts) > 2 or not all(map(str.isdecimal, parts)) or int(parts[0]) > int(parts[-1]):
        raise InputError(f"--years must be the first and the last, as in 2006:2015, not {text!r}")
    return int(parts[0]), int(parts[-1])


def parse_months(text: str | None) -> list[int | None]:
    if text is None:
        return [None]
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and 1 <= int(part) <= 12 for part in parts):
        raise InputError(f"--month must be numbers from 1 to 12, as in 6 or 6,7,8, not {text!r}")
    return list(dict.fromkeys(map(int, parts)))


def parse_return_periods(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--return-period must be years, as in 100 or 2,10,100, not {text!r}") from None


def period_folder(gauges: "Gauges", period: float | None) -> str:
    """Where the results for one of the gauges' return periods go. Only several have a folder each."""
    return f"return-period-{period:.10g}" if gauges.return_periods else ""


def parse_folds(text: str, reading: Reading, gauged: "Catchments") -> Any:
    """A number of folds, `loo`, or the table in a file."""
    from spde_hydro.io.folds import read_folds

    if folds_file(text) is not None:
        return read_folds(text, reading.spelling(), gauged, reading.id)
    return int(text) if text.isdecimal() else "loo"


def folds_file(text: str | None) -> str | None:
    """The value of --folds, if it names a file."""
    if text is None or text.isdecimal() or text.lower() == "loo":
        return None
    return text


def settings(*groups: Any, **more: Any) -> dict[str, str]:
    """What was given, for a report. Files go by their names, so that a page shows no one's folders."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(Path(item).name for item in value)
        return value.name if isinstance(value, Path) else str(value)

    given = {name: value for group in groups for name, value in vars(group).items()} | more
    return {name.replace("_", " "): text(value) for name, value in given.items() if value is not None}
