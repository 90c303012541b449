"""Columns as Arrow arrays. Python looks only at their distinct texts, so long columns cost little."""

from collections.abc import Callable, Container
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from spde_hydro.arrays import Bools, Ints, Objects
from spde_hydro.catchments.ids import id_texts

Column: TypeAlias = pa.Array
"""A column of numbers, of timestamps, or of `Texts`."""
Texts: TypeAlias = pa.Array
"""A column of text. Its cells are trimmed, and empty where they are missing."""


def as_column(values: pd.Series | pd.Index) -> Column:
    """Convert pandas' values to Arrow. Numbers and timestamps keep their type, and all else becomes text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = np.asarray(values.array.codes)
        column = as_column(values.array.categories).take(pa.array(codes, mask=codes < 0))
        return column.fill_null("") if is_text(column) else column
    if values.dtype.kind in "iufM" or isinstance(values.dtype, pd.StringDtype):
        column = pa.array(values, from_pandas=True)
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        if pa.types.is_date(column.type):
            return column.cast(pa.timestamp("s"))
        if values.dtype.kind in "iufM":
            return column
        return pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    try:
        return pa.array(id_texts(values), pa.string())
    except TypeError:  # cells that cannot be compared, such as lists
        return pa.array(map(str, values), pa.string())


def is_text(column: Column) -> bool:
    return bool(pa.types.is_string(column.type))


def as_texts(column: Column) -> Texts:
    """The column as text. Whole numbers that are stored as floats lose their ".0"."""
    if is_text(column):
        return column
    coded = column.dictionary_encode()
    texts = pa.array(id_texts(coded.dictionary.to_pandas()), pa.string())
    return texts.take(coded.indices).fill_null("")


def as_objects(texts: Texts) -> Objects:
    return texts.to_numpy(zero_copy_only=False)


def repeated(text: str, count: int) -> Texts:
    """A column with the same text in all of its `count` cells."""
    return pa.repeat(pa.scalar(text, pa.string()), count)


def distinct(texts: Texts) -> list[str]:
    """The distinct texts, in the order in which they first come."""
    return list(as_objects(pc.unique(texts)))


class CodedTexts(NamedTuple):
    """A column of text as its distinct texts, and each cell's index among them."""

    codes: Ints
    labels: list[str]


def encoded(texts: Texts) -> CodedTexts:
    """The column as its distinct texts, and each cell's index among them."""
    coded = texts.dictionary_encode()
    return CodedTexts(coded.indices.to_numpy(), list(as_objects(coded.dictionary)))


def mapped(texts: Texts, function: Callable[[str], str]) -> Texts:
    """Each cell's text changed by the function, which is called once for each distinct text."""
    codes, originals = encoded(texts)
    return pa.array(map(function, originals), pa.string()).take(codes)


def looked_up(texts: Texts, function: Callable[[str], object], dtype: DTypeLike) -> np.ndarray:
    """The function's value for each cell, as a NumPy array. It is called once for each distinct text."""
    codes, originals = encoded(texts)
    return np.fromiter(map(function, originals), dtype, len(originals))[codes]


def is_among(texts: Texts, wanted: Container[str]) -> Bools:
    """Whether each cell is one of the `wanted` texts."""
    return looked_up(texts, lambda text: text in wanted, bool)


def joined(separator: str, *parts: Texts | str) -> Texts:
    """The parts joined by the separator, row by row. A part that is a string is the same in all rows."""
    return pc.binary_join_element_wise(*parts, separator)


def matching(texts: Texts, pattern: str) -> Bools:
    """Whether the regular expression is found in each cell."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def contains(texts: Texts, character: str) -> bool:
    """Whether any cell has this ASCII character."""
    if not len(texts):
        return False
    _, offsets, content = texts.buffers()
    if content is None:
        return False
    # The cells lie end to end in one buffer, of which a sliced array uses only a part.
    start, stop = np.frombuffer(offsets, np.int32)[[texts.offset, texts.offset + len(texts)]]
    return character.encode() in content[start:stop].to_pybytes()


def iso_dates(years: Texts, months: Texts, days: Texts) -> Texts:
    """Dates such as 2001-03-09, from columns of their three parts."""
    return joined("-", years, pc.utf8_lpad(months, 2, "0"), pc.utf8_lpad(days, 2, "0"))
