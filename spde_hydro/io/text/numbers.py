"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.codes import stand_ins
from spde_hydro.errors import InputError
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.text.arrays import Column, Texts, as_objects, contains, encoded, is_text, matching
from spde_hydro.io.text.names import words

BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "<na>", "#div/0!"}
_DRY = {"dry", "zfl", "no flow", "zero flow", "trocken", "sec", "a sec", "assec", "seco", "secco", "asciutto"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
_SPACING = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \xa0\u202f\u2009'’")})
_MISSING = "{files}: {count} values of {names} are taken to be missing"


class NumberForm(NamedTuple):
    """How the numbers of a column are written."""

    decimal: str = "point"
    is_flow: bool = False
    """Whether a word such as `Dry` stands for zero."""
    has_percents: bool = False
    """Whether a number may end in a percent sign."""


def is_dry(text: str) -> bool:
    return words(text) in _DRY


def decimal_mark(parts: Iterable[Column], file: str, separator: str) -> str:
    """From any number that can be read in only one way; else from the file's separator, if that is safe.

    The `parts` of the column are read only until one of them tells.
    """
    unclear: list[str] = []
    has_whole_numbers = False
    for texts in parts:
        if not is_text(texts) or (separator != ";" and not unclear and _are_pointed(texts, separator)):
            return "point"
        if evident := _evident_mark(texts):
            return evident
        unclear += dict.fromkeys([*_numbers_with(texts, ","), *_numbers_with(texts, r"\.")])
        has_whole_numbers |= bool(matching(texts, r"^[\d ]+$").any())

    has_commas = any("," in text for text in unclear)
    if has_commas:
        is_ambiguous = separator != ";"
    else:
        is_ambiguous = separator == ";" and (has_whole_numbers or all(len(text) == 5 for text in unclear))
    if unclear and is_ambiguous:
        raise InputError(
            f"{file}: in {unclear[0]!r} the mark may be decimal or may set off thousands: "
            "give --decimal point or --decimal comma"
        )
    return "comma" if has_commas else "point"


def _are_pointed(texts: Texts, separator: str) -> bool:
    """Whether a file that commas separate has none in its numbers, and no points between thousands."""
    return separator == "," and not contains(texts, ",") and not matching(texts[:1000], r"\..*\.").any()


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_SPACING)


def _numbers_with(texts: Texts, pattern: str) -> Iterator[str]:
    for text in as_objects(pc.unique(texts.filter(matching(texts, pattern)))):
        number = _plain(text).removesuffix("%")
        if number[-1:].isdigit():
            yield number


def _evident_mark(texts: Texts) -> str | None:
    if contains(texts, ",") and contains(texts, "."):
        for number in _numbers_with(texts, r",.*\.|\..*,"):
            return "comma" if number.rfind(",") > number.rfind(".") else "point"
    for mark, meaning in ((",", "comma"), (".", "point")):
        numbers = _numbers_with(texts, re.escape(mark))
        if contains(texts, mark) and not all(map(_GROUPED.fullmatch, numbers)):
            return meaning
    for twice, meaning in ((",.*,", "point"), (r"\..*\.", "comma")):
        if any(_numbers_with(texts, twice)):
            return meaning
    return None


def parse_numbers(column: Column, form: NumberForm, file: str, lines: Ints, doubts: list[Doubt]) -> Floats:
    """Words and the likes of -999 are missing, and are added to the `doubts`."""
    if is_text(column):
        values = _from_text(column, form, file, lines, doubts)
    elif pa.types.is_timestamp(column.type):
        raise InputError(f"{file} has dates where numbers are wanted: check --value")
    else:
        values = _floats(column)
    is_code = stand_ins(values)
    if is_code.any():
        codes = [f"{code:g}" for code in np.unique(values[is_code])]
        doubts.append(Doubt(_MISSING, file, codes, is_code.sum()))
        values[is_code] = np.nan
    return values


def _floats(column: Column) -> Floats:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def _from_text(texts: Texts, form: NumberForm, file: str, lines: Ints, doubts: list[Doubt]) -> Floats:
    """Arrow reads the plain numbers, and Python the rest."""
    pointed = texts
    if form.decimal == "comma":
        pointed = pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
    try:
        return _floats(pc.if_else(pc.equal(pointed, ""), None, pointed))
    except pa.ArrowInvalid:
        is_plain = matching(pointed, r"^-?\d+(\.\d+)?$")
    values = _floats(pc.if_else(is_plain, pointed, None))

    rows = np.flatnonzero(~is_plain)
    codes, others = encoded(texts.take(rows))
    numbers = np.full(len(others), np.nan)
    unread = []
    for code, text in enumerate(others):
        if form.is_flow and is_dry(text):
            numbers[code] = 0
        elif _plain(text).casefold() in BLANKS:
            continue
        elif not any(map(str.isdigit, text)):
            unread.append(code)
        else:
            try:
                numbers[code] = _number(text, form)
            except ValueError:
                line = lines[rows[np.argmax(codes == code)]]
                raise InputError(
                    f"{file}, line {line}: {text!r} is not a number: correct it, or leave it empty"
                ) from None
    if unread:
        doubts.append(
            Doubt(_MISSING, file, [repr(others[code]) for code in unread], np.isin(codes, unread).sum())
        )
    values[rows] = numbers[codes]
    return values


def _number(text: str, form: NumberForm) -> float:
    text = _plain(text)
    if form.has_percents:
        text = text.removesuffix("%")
    mark, group = ",." if form.decimal == "comma" else ".,"
    whole, has_mark, fraction = text.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = whole.replace(group, "")
    return float(f"{whole}.{fraction}" if has_mark else whole)
