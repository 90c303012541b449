"""Models from their names and settings on the command line."""

import ast
from dataclasses import fields
from typing import Any

from spde_hydro.errors import InputError, listed
from spde_hydro.models.base import Model
from spde_hydro.models.registry import METHODS, model_class


def build_models(names: str, assignments: list[str] | None) -> list[Model]:
    """`names` is a comma list, or `all`. Each NAME=VALUE goes to the models that have that setting."""
    given = list(METHODS) if names == "all" else [name.strip().lower() for name in names.split(",")]
    kinds = [model_class(name) for name in dict.fromkeys(given)]
    known = [{field.name for field in fields(kind)} for kind in kinds]
    values: dict[str, Any] = {}
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        name, _, key = name.replace("-", "_").partition(".")
        if not equals or not any(name in own for own in known):
            options = listed(sorted(set().union(*known)), 40) or "none"
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}; the settings here are {options}")
        is_text = any(own.name == name and own.type == str | None for kind in kinds for own in fields(kind))
        value = text if is_text and isinstance(_literal(text), int | float) else _literal(text)
        values[name] = (
            values.get(name, {}) | {key: value} if key and isinstance(values.get(name, {}), dict) else value
        )
    return [
        kind(**{n: v for n, v in values.items() if n in own}) for kind, own in zip(kinds, known, strict=True)
    ]


def _literal(text: str) -> Any:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False, "none": None}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
