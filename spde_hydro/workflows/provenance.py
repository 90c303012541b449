"""What a report says of how it was made. It is the same from Python and from the command line."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from pyproj import CRS

from spde_hydro.io.gauges import period_of
from spde_hydro.io.plans import ReadingPlan
from spde_hydro.models.base import Model
from spde_hydro.models.series.base import SeriesModel

_SOURCES = {"catchments", "runoff", "discharge", "targets", "covariates", "transfers", "folds"}


class Provenance(NamedTuple):
    """The settings of a run as text, its warnings, and the plans by which its files were read."""

    settings: Mapping[str, str]
    notes: Sequence[str]
    plans: Sequence[ReadingPlan]


def describe_settings(**settings: object) -> dict[str, str]:
    """Turn a run's settings into text for its report, leaving out those that are None or empty."""
    texts = {}
    for name, value in settings.items():
        if value is None:
            continue
        if name in _SOURCES:
            text = _source_text(value)
        elif name == "years":
            text = ":".join(map(str, period_of(value) or ()))
        else:
            text = _text(value)
        if text:
            texts[name.replace("_", " ")] = text
    return texts


def method_settings(models: Sequence[Model | SeriesModel]) -> dict[str, list[str]]:
    """Describe the models as the command line would give them, for a report.

    `method` lists their names. `set` lists NAME=VALUE for each of their settings that is not the default.
    """
    assignments = []
    for model in models:
        for setting in dataclasses.fields(model):
            value = getattr(model, setting.name)
            if not setting.init or value == setting.default:
                continue
            if setting.name == "fixed":
                assignments += [f"fixed.{name}={_text(held)}" for name, held in dict(value).items()]
            else:
                assignments.append(f"{setting.name}={_text(value)}")
    return {"method": [model.name for model in models], "set": list(dict.fromkeys(assignments))}


def _source_text(source: object) -> str:
    """Describe an input for a report. A file goes by its name alone, to keep its folders private."""
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    if isinstance(source, list | tuple | set | pd.Index):
        return ", ".join(map(_source_text, source))
    if isinstance(source, int):
        return str(source)
    return f"a {type(source).__name__}"


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, CRS):
        return value.to_string()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ", ".join(map(_text, value))
    return str(value)
