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
    """Sentences on what needs attention, the gravest first. `table` is that of `fit.gauge_table()`."""
    sentences = []
    suspects = table[table["suspect"]].sort_values("effect", key=abs, ascending=False)["id"]
    if not converged:
        sentences.append("The search for the parameters did not converge, so do not rely on the intervals.")
    if len(gauges.recorded) < FEW_GAUGES:
        sentences.append(f"With only {len(gauges.recorded)} gauges, the uncertainty is itself uncertain.")
    if len(suspects):
        sentences.append(
            f"{counted(len(suspects), 'gauge')} {'is' if len(suspects) == 1 else 'are'} suspect, far from "
            f"what the others imply ({listed(suspects, 5)}): look for diversions, karst or a wrong area."
        )
    if gauges.has_years and np.median(table["n_years"][gauges.recorded]) < _SHORT_YEARS:
        sentences.append(
            f"Most records have under {_SHORT_YEARS} years, so the mean is for those years, "
            "not for the climate."
        )
    unsettled = parameters.index[parameters["note"].str.contains("Hessian")]
    if len(unsettled):
        sentences.append(f"The gauges do not settle {listed(unsettled)}, whose intervals are rough.")
    return sentences


def summary(
    method: str, gauges: Gauges, parameters: pd.DataFrame, findings: list[str], to_check: list[str]
) -> Text:
    """The text of `fit.summary()`: what was fitted, the parameters, the findings, and what to check."""
    lines = textwrap.wrap(_opening(method, gauges), 100)
    if len(parameters):
        lines += ["", "What the gauges say:"]
    for row in parameters.itertuples():
        line = f"  {row.meaning}: {number(row.value)} {row.unit}".rstrip()
        if np.isfinite(row.lower):
            line += f" ({number(row.lower, 2)} to {number(row.upper, 2)})"
        if row.note:
            line += f"; {row.note}"
        lines.append(line)
    for sentence in findings:
        lines += ["", *textwrap.wrap(sentence, 100)]
    lines += ["", "What to check:"]
    for sentence in [*to_check, "validate(gauges) shows how large the errors are where there is no gauge."]:
        lines += textwrap.wrap(sentence, 100, initial_indent="  - ", subsequent_indent="    ")
    return Text("\n".join(lines))


def _opening(method: str, gauges: Gauges) -> str:
    """The sentences that say what the method was fitted to."""
    subject = gauges.subject
    if gauges.has_years:
        subject += f" of {gauges.period}"
    values = counted(int(gauges.known.sum()), "value")
    text = (
        f"The method {method} was fitted to the {subject}, in {gauges.unit}, "
        f"from {values} at {len(gauges.recorded):,} gauges."
    )
    if gauges.covariates:
        text += f" The covariates are {listed(covariate.name for covariate in gauges.covariates)}."
    return text
