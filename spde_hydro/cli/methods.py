"""Models from their names and settings on the command line."""

import ast
from dataclasses import fields

from spde_hydro.errors import InputError, listed
from spde_hydro.models.base import Model
from spde_hydro.models.registry import model_classes

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False, "none": None}


def build_models(names: str, assignments: list[str] | None) -> list[Model]:
    """Build the models that `--method` names, as a comma-separated list or as `all`.

    `assignments` are the NAME=VALUE texts of `--set`. Each is passed to every model that has such a setting.
    """
    classes = model_classes(names)
    annotations = {setting.name: setting.type for kind in classes for setting in fields(kind)}
    values = _parse_assignments(assignments or [], annotations)
    models = []
    for kind in classes:
        known = {setting.name for setting in fields(kind)}
        models.append(kind(**{name: value for name, value in values.items() if name in known}))
    return models


def _parse_assignments(assignments: list[str], annotations: dict[str, object]) -> dict[str, object]:
    """Parse the NAME=VALUE texts of `--set` into a dictionary of settings.

    `annotations` has the type of each setting that exists; any other name is refused. NAME.KEY=VALUE sets one
    entry of a setting that is itself a dictionary.
    """
    values: dict[str, object] = {}
    for assignment in assignments:
        target, equals, text = assignment.partition("=")
        name, _, key = target.replace("-", "_").partition(".")
        if not equals or name not in annotations:
            options = listed(sorted(annotations), 40) or "none"
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}; the settings here are {options}")
        value = _parse_value(text)
        if annotations[name] == str | None and isinstance(value, int | float):
            value = text  # such as a covariate that is called 2020
        earlier = values.get(name, {})
        if key and isinstance(earlier, dict):
            value = earlier | {key: value}
        values[name] = value
    return values


def _parse_value(text: str) -> object:
    """Parse a text as a word such as `yes` or `none`, or as a Python literal. Other text stays text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
