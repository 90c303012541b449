"""Numbers as people write them."""

import re
import unicodedata

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats
from spde_hydro.errors import InputError, listed, warn

_ALWAYS = (
    -999.0,
    -999.9,
    -999.99,
    -9999.0,
    -9999.9,
    -9999.99,
    -99999.0,
    -999999.0,
    -32768.0,
    -32767.0,
    -(2.0**31),
)
_IF_APART = (
    -99.0,
    -99.9,
    -99.99,
    999.9,
    999.99,
    9999.0,
    9999.9,
    99999.0,
    999999.0,
    32767.0,
    65535.0,
    2.0**31 - 1,
)
BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "<na>", "#div/0!"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
_SPACING = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \xa0\u202f\u2009'’")})


def stand_ins(values: np.ndarray) -> Bools:
    """Where the values are codes for a missing one. Those that could be true must be far from the rest."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    found = np.isin(rounded, np.array(_ALWAYS, np.float32)) | (abs(rounded) >= 1e20)
    doubtful = np.isin(rounded, np.array(_IF_APART + (255,) * (values.dtype == np.uint8), np.float32))
    if doubtful.any():
        rest = rounded[~found & ~doubtful & ~np.isnan(rounded)]
        reach = (2 if values.dtype == np.uint8 else 3) * abs(rest).max() if len(rest) else 9998
        found |= doubtful & ((abs(rounded) > reach) | ((rounded < 0) & (len(rest) > 4) & (rest >= 0).all()))
    return found


def parse_numbers(column: pd.Series, name: str, decimal: str | None = None, separator: str = "") -> Floats:
    """Words and the likes of -999 are missing, and reported. `name` and the index place a fault."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        values = _from_text(column, name, decimal, separator)
    if (marked := stand_ins(values)).any():
        marks = listed(f"{value:g}" for value in np.unique(values[marked]))
        warn(f"{name}: {marked.sum()} values of {marks} are taken to be missing")
        values[marked] = np.nan
    return values


def _from_text(column: pd.Series, name: str, decimal: str | None, separator: str) -> Floats:
    codes, written = pd.factorize(column.astype(object).where(column.notna(), ""))
    texts = [unicodedata.normalize("NFKC", str(text)).translate(_SPACING) for text in written]
    mark, group = ",." if (decimal or _decimal(texts, name, separator)) == "comma" else ".,"
    values, words = np.full(len(texts), np.nan), []
    for k, text in enumerate(texts):
        if text.casefold() in BLANKS:
            continue
        if not any(map(str.isdigit, text)):
            words.append(k)
            continue
        whole, point, fraction = text.partition(mark)
        try:
            values[k] = float(
                (whole.replace(group, "") if _GROUPED.fullmatch(whole) else whole)
                + "." * len(point)
                + fraction
            )
        except ValueError:
            line = column.index[np.argmax(codes == k)]
            raise InputError(
                f"{name}, line {line}: {written[k]!r} is not a number: correct it, or leave it empty"
            ) from None
    if words:
        warn(
            f"{name}: {np.isin(codes, words).sum()} values of {listed(map(repr, written[words]))} are "
            "taken to be missing"
        )
    return values[codes]


def _decimal(texts: list[str], name: str, separator: str) -> str:
    """From any number that can be read in only one way; else from the file's separator, if that is safe."""
    marked = [text for text in texts if ("," in text or "." in text) and text[-1:].isdigit()]
    for text in marked:
        if "," in text and "." in text:
            return "comma" if text.rfind(",") > text.rfind(".") else "point"
    for mark, meaning in ((",", "comma"), (".", "point")):
        if any(mark in text and not _GROUPED.fullmatch(text) for text in marked):
            return meaning
    for mark, meaning in ((",", "point"), (".", "comma")):
        if any(text.count(mark) > 1 for text in marked):
            return meaning
    commas = any("," in text for text in marked)
    like_thousands = any(map(str.isdigit, texts)) or all(len(text) == 5 for text in marked)
    if marked and (separator != ";" if commas else separator == ";" and like_thousands):
        raise InputError(
            f"{name}: in {marked[0]!r} the mark may be decimal or may set off thousands: "
            "give --decimal point or --decimal comma"
        )
    return "comma" if commas else "point"
