"""A fit in plain words."""

import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import listed
from spde_hydro.text import Text, counted, number

FEW_GAUGES = 12
"""Fewer cannot tell a field's smoothness."""
_SHORT_YEARS = 5


class Parameter(NamedTuple):
    """An estimated quantity, in words that a report can show."""

    name: str
    value: float
    unit: str
    meaning: str
    lower: float = np.nan
    upper: float = np.nan
    note: str = ""


def concerns(gauges: Gauges, table: pd.DataFrame, parameters: pd.DataFrame, converged: bool) -> list[str]:
    """Sentences on what needs attention, the gravest first. `table` is the gauges'."""
    found, suspects = [], table[table["suspect"]].sort_values("effect", key=abs, ascending=False)["id"]
    if not converged:
        found.append("The search for the parameters did not converge, so do not rely on the intervals.")
    if len(gauges.recorded) < FEW_GAUGES:
        found.append(f"With only {len(gauges.recorded)} gauges, the uncertainty is itself uncertain.")
    if len(suspects):
        found.append(
            f"{counted(len(suspects), 'gauge')} {'is' if len(suspects) == 1 else 'are'} suspect, far from "
            f"what the others imply ({listed(suspects, 5)}): look for diversions, karst or a wrong area."
        )
    if gauges.has_years and np.median(table["n_years"][gauges.recorded]) < _SHORT_YEARS:
        found.append(
            f"Most records have under {_SHORT_YEARS} years, so the mean is for those years, "
            "not for the climate."
        )
    if len(flat := parameters.index[parameters["note"].str.contains("Hessian")]):
        found.append(f"The gauges do not settle {listed(flat)}, whose intervals are rough.")
    return found


def summary(
    method: str, gauges: Gauges, parameters: pd.DataFrame, findings: list[str], to_check: list[str]
) -> Text:
    covariates = f" The covariates are {listed(own.name for own in gauges.covariates)}." * bool(
        gauges.covariates
    )
    opening = (
        f"The method {method} was fitted to the {gauges.subject}{gauges.period and f' of {gauges.period}'}, "
        f"in {gauges.unit}, from {counted(int(gauges.known.sum()), 'value')} at {len(gauges.recorded):,} "
        f"gauges.{covariates}"
    )
    lines = [*textwrap.wrap(opening, 100), *["", "What the gauges say:"] * bool(len(parameters))]
    for row in parameters.itertuples():
        interval = f" ({number(row.lower, 2)} to {number(row.upper, 2)})" * bool(np.isfinite(row.lower))
        lines.append(
            f"  {row.meaning}: {number(row.value)} {row.unit}".rstrip()
            + interval
            + f"; {row.note}" * bool(row.note)
        )
    for sentence in findings:
        lines += ["", *textwrap.wrap(sentence, 100)]
    lines += ["", "What to check:"]
    for sentence in [*to_check, "validate(gauges) shows how large the errors are where there is no gauge."]:
        lines += textwrap.wrap(sentence, 100, initial_indent="  - ", subsequent_indent="    ")
    return Text("\n".join(lines))
