"""Attributes that are text. Each category is a covariate of 0 or 1, named as in `rock=granite`."""

from collections.abc import Sequence

import pandas as pd

from spde_hydro.arrays import Objects
from spde_hydro.catchments.covariates import Covariate, attribute_of, is_category
from spde_hydro.io.text.names import category, column_named

_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "--", "#n/a", "?"}
_NUMBER = r"[+\-−]?[\d.,'’\s]*\d\.?([eE][+-]?\d+)?\s*%?"


def categories(texts: Objects) -> pd.Series:
    """The texts with one spelling for each category, and None where a text is missing."""
    spellings = {text: None if text.casefold() in _MISSING else category(text) for text in pd.unique(texts)}
    return pd.Series([spellings[text] for text in texts], dtype=object)


def are_words(texts: Objects) -> bool:
    """Whether over half of the texts that are not missing are words rather than numbers.

    A few words among numbers do not make a column categorical. They are reported when the numbers are parsed.
    """
    known = categories(texts).dropna()
    return len(known) > 0 and known.str.fullmatch(_NUMBER).mean() < 0.5


def fitted_as_category(column: str, fitted: Sequence[Covariate]) -> bool | None:
    """Whether a fit read this column as categories (True) or as numbers (False).

    `fitted` are the fit's covariates. The result is None if none of them comes from a column of this name.
    """
    by_attribute = {attribute_of(covariate): is_category(covariate) for covariate in fitted}
    attribute = column_named(by_attribute, column)
    return None if attribute is None else by_attribute[attribute]
