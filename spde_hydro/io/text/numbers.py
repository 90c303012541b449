"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.codes import is_missing_code
from spde_hydro.errors import InputError
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.text.arrays import Column, Texts, as_objects, contains, encoded, is_text, matching
from spde_hydro.io.text.names import spaced_words

BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "<na>", "#div/0!"}
_DRY = {"dry", "zfl", "no flow", "zero flow", "trocken", "sec", "a sec", "assec", "seco", "secco", "asciutto"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
"""A number whose marks may all set off thousands."""
_SPACING = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \xa0\u202f\u2009'’")})
_MISSING = "{files}: {count} values of {names} are taken to be missing"
_WHOLE_NUMBER = r"^[\d ]+$"
"""A cell of only digits and spaces, such as `987` or `1 234`."""
_TWO_POINTS = r"\..*\."
"""Two points in one cell, as in `1.234.567`."""
_TWO_COMMAS = ",.*,"
"""Two commas in one cell, as in `1,234,567`."""
_BOTH_MARKS = r",.*\.|\..*,"
"""A comma and a point in one cell, as in `1,234.5` or `1.234,5`."""
_PLAIN_NUMBER = r"^-?\d+(\.\d+)?$"
"""A cell such as `12` or `-1.5`, which Arrow is sure to parse."""


class NumberForm(NamedTuple):
    """How the numbers of a column are written."""

    decimal: str = "point"
    is_flow: bool = False
    """Whether a word such as `Dry` stands for zero."""
    has_percents: bool = False
    """Whether a number may end in a percent sign."""


def is_dry(text: str) -> bool:
    """Whether a cell says in words that the river was dry."""
    return spaced_words(text) in _DRY


def decimal_mark(parts: Iterable[Column], file: str, separator: str) -> str:
    """Decide whether a column's numbers have a decimal `point` or `comma`, and refuse it if that is unclear.

    `parts` are the column's batches, which are read only until a number settles it, as 1,5 or 1.234,5 does.
    If all the numbers with a mark look like 1,234 or 1.234, the mark may also be a thousands separator. The
    `separator` between the file's cells then decides: semicolons are usual where the decimal mark is a comma.
    """
    unclear: list[str] = []
    has_whole_numbers = False
    for texts in parts:
        if not is_text(texts):
            return "point"
        if separator == "," and not unclear and _can_only_have_points(texts):
            return "point"
        evident = _evident_mark(texts)
        if evident:
            return evident
        unclear += dict.fromkeys([*_numbers_with(texts, ","), *_numbers_with(texts, r"\.")])
        has_whole_numbers |= bool(matching(texts, _WHOLE_NUMBER).any())
    if not unclear:
        return "point"

    has_commas = any("," in text for text in unclear)
    if has_commas:
        # 1,234 is surely a decimal only in a file of semicolons.
        is_ambiguous = separator != ";"
    else:
        # 1.234 is a decimal, except that in a file of semicolons it may be 1234. That is plausible beside
        # whole numbers such as 987, or if all the numbers would lie from 1000 to 9999.
        are_all_below_ten = all(len(text) == len("1.234") for text in unclear)
        is_ambiguous = separator == ";" and (has_whole_numbers or are_all_below_ten)
    if is_ambiguous:
        raise InputError(
            f"{file}: in {unclear[0]!r} the mark may be decimal or may set off thousands: "
            "give --decimal point or --decimal comma"
        )
    return "comma" if has_commas else "point"


def _can_only_have_points(texts: Texts) -> bool:
    """Whether no cell has a comma, and none of the first 1000 has two points, as 1.234.567 would."""
    return not contains(texts, ",") and not matching(texts[:1000], _TWO_POINTS).any()


def _without_spacing(text: str) -> str:
    """The text with a plain minus sign, and without the spaces or apostrophes that set off thousands."""
    return unicodedata.normalize("NFKC", text).translate(_SPACING)


def _numbers_with(texts: Texts, pattern: str) -> Iterator[str]:
    """Yield the distinct cells that match the pattern and look like numbers, without spacing or `%`."""
    for text in as_objects(pc.unique(texts.filter(matching(texts, pattern)))):
        number = _without_spacing(text).removesuffix("%")
        if number[-1:].isdigit():
            yield number


def _evident_mark(texts: Texts) -> str | None:
    """The decimal mark, `point` or `comma`, if some number can be read in only one way; else None."""
    # Of two different marks, the last is the decimal one.
    if contains(texts, ",") and contains(texts, "."):
        number = next(_numbers_with(texts, _BOTH_MARKS), None)
        if number is not None:
            return "comma" if number.rfind(",") > number.rfind(".") else "point"
    # A mark that is not followed by three digits is decimal.
    for mark, name in ((",", "comma"), (".", "point")):
        numbers = _numbers_with(texts, re.escape(mark))
        if contains(texts, mark) and not all(map(_GROUPED.fullmatch, numbers)):
            return name
    # A mark that comes twice sets off thousands.
    if any(_numbers_with(texts, _TWO_COMMAS)):
        return "point"
    if any(_numbers_with(texts, _TWO_POINTS)):
        return "comma"
    return None


def parse_numbers(column: Column, form: NumberForm, file: str, lines: Ints, doubts: list[Doubt]) -> Floats:
    """Parse a column as floats. Words, and codes for missing values such as -999, become NaN.

    Warnings of those are appended to `doubts`, to be given later. `lines` are the cells' line numbers in the
    `file`, for error messages.
    """
    if is_text(column):
        values = _parse_texts(column, form, file, lines, doubts)
    elif pa.types.is_timestamp(column.type):
        raise InputError(f"{file} has dates where numbers are wanted: check --value")
    else:
        values = _floats(column)
    is_code = is_missing_code(values)
    if is_code.any():
        codes = [f"{code:g}" for code in np.unique(values[is_code])]
        doubts.append(Doubt(_MISSING, file=file, names=codes, cases=is_code.sum()))
        values[is_code] = np.nan
    return values


def _floats(column: Column) -> Floats:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def _parse_texts(texts: Texts, form: NumberForm, file: str, lines: Ints, doubts: list[Doubt]) -> Floats:
    """Parse a column of text as floats. Arrow parses the plain numbers, and Python each distinct other text.

    Blanks become NaN. So do words, with a warning appended to `doubts`, except that `dry` is zero in a column
    of flows. A text that has digits but is no number is refused.
    """
    pointed = texts
    if form.decimal == "comma":
        spoilt_if_grouped = pc.replace_substring(texts, ".", "?")  # so that Arrow leaves 1.234 to Python
        pointed = pc.replace_substring(spoilt_if_grouped, ",", ".")
    try:
        return _floats(pc.if_else(pc.equal(pointed, ""), None, pointed))
    except pa.ArrowInvalid:
        is_plain = matching(pointed, _PLAIN_NUMBER)
    values = _floats(pc.if_else(is_plain, pointed, None))

    rows = np.flatnonzero(~is_plain)
    codes, others = encoded(texts.take(rows))
    numbers = np.full(len(others), np.nan)
    word_codes = []
    for code, text in enumerate(others):
        if form.is_flow and is_dry(text):
            numbers[code] = 0
        elif _without_spacing(text).casefold() in BLANKS:
            continue
        elif not any(map(str.isdigit, text)):
            word_codes.append(code)
        else:
            try:
                numbers[code] = _number(text, form)
            except ValueError:
                line = lines[rows[np.argmax(codes == code)]]
                raise InputError(
                    f"{file}, line {line}: {text!r} is not a number: correct it, or leave it empty"
                ) from None
    if word_codes:
        names = [repr(others[code]) for code in word_codes]
        doubts.append(Doubt(_MISSING, file=file, names=names, cases=np.isin(codes, word_codes).sum()))
    values[rows] = numbers[codes]
    return values


def _number(text: str, form: NumberForm) -> float:
    """Parse one number, which may have marks between its thousands. Raises ValueError if it is none."""
    text = _without_spacing(text)
    if form.has_percents:
        text = text.removesuffix("%")
    mark = "," if form.decimal == "comma" else "."
    thousands_mark = "." if form.decimal == "comma" else ","
    whole, has_mark, fraction = text.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = whole.replace(thousands_mark, "")
    return float(f"{whole}.{fraction}" if has_mark else whole)
