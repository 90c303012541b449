"""Options that travel together, as dataclasses that a command takes in place of each of them."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, cast

from spde_hydro.cli import options as o
from spde_hydro.cli.parsing import parse_months, parse_return_periods, parse_years

if TYPE_CHECKING:
    from spde_hydro.io.opening.spelling import Spelling
    from spde_hydro.workflows.inputs import GaugeOptions


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that each of its dataclass parameters becomes one parameter per field.

    Typer makes one option from each parameter, and does not understand dataclasses. The wrapper takes the
    separate options, builds the dataclasses from them, and calls the command.
    """
    groups = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def call(**values: object) -> None:
        gathered = {}
        for name, group in groups.items():
            gathered[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**gathered, **values)

    by_keyword = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    call.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return call


@dataclass(frozen=True)
class Running:
    """The options that every computing command has: the seed, the workers, and `--quiet`."""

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

        return Spelling(
            encoding=self.encoding,
            decimal=self.decimal,
            date_order=self.date_order,
            timezone=self.timezone,
            year_start=year_start,
        )


@dataclass(frozen=True)
class Inputs:
    """The gauges' files, and what to take from them."""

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

    def options(self, reading: Reading) -> "GaugeOptions":
        """These options and those of `reading`, parsed into the keywords of `read_gauges`."""
        parsed: GaugeOptions = {
            "years": parse_years(self.years),
            "year_start": self.year_start,
            "month": parse_months(self.month),
            "completeness": self.completeness,
            "covariates": self.covariates or (),
            "transfers": self.transfers,
            "sd": self.sd,
            "crs": self.crs,
            "statistic": self.statistic,
            "return_period": parse_return_periods(self.return_period),
        }
        return parsed | cast("GaugeOptions", asdict(reading))
