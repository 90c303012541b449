"""Columns as Arrow arrays. Python looks only at their distinct texts, so long columns cost little."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.arrays import Bools, Ints, Objects
from spde_hydro.catchments.ids import id_texts

Column: TypeAlias = pa.Array
"""Of numbers, of timestamps, or of `Texts`."""
Texts: TypeAlias = pa.Array
"""Trimmed, and empty where a cell is missing."""


def as_column(values: pd.Series | pd.Index) -> Column:
    """Numbers and timestamps keep their type, and all else becomes text."""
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
    """Whole numbers that are stored as floats lose their ".0"."""
    if is_text(column):
        return column
    encoded = column.dictionary_encode()
    texts = pa.array(id_texts(encoded.dictionary.to_pandas()), pa.string())
    return texts.take(encoded.indices).fill_null("")


def as_objects(texts: Texts) -> Objects:
    return texts.to_numpy(zero_copy_only=False)


def repeated(text: str, count: int) -> Texts:
    return pa.repeat(pa.scalar(text, pa.string()), count)


def distinct(texts: Texts) -> list[str]:
    """In the order in which they first come."""
    return list(as_objects(pc.unique(texts)))


def encoded(texts: Texts) -> tuple[Ints, list[str]]:
    """The distinct texts, and for each cell the index of its own."""
    dictionary = texts.dictionary_encode()
    return dictionary.indices.to_numpy(), list(as_objects(dictionary.dictionary))


def mapped(texts: Texts, function: Callable[[str], str]) -> Texts:
    codes, originals = encoded(texts)
    return pa.array(map(function, originals), pa.string()).take(codes)


def looked_up(texts: Texts, function: Callable[[str], Any], dtype: Any) -> np.ndarray:
    codes, originals = encoded(texts)
    return np.fromiter(map(function, originals), dtype, len(originals))[codes]


def joined(separator: str, *parts: Texts | str) -> Texts:
    return pc.binary_join_element_wise(*parts, separator)


def matching(texts: Texts, pattern: str) -> Bools:
    """Where the regular expression is found."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def contains(texts: Texts, character: str) -> bool:
    """Whether any cell has this ASCII character."""
    if not len(texts):
        return False
    _, offsets, content = texts.buffers()
    ends = np.frombuffer(offsets, np.int32)[[texts.offset, texts.offset + len(texts)]]
    return content is not None and character.encode() in content[ends[0] : ends[1]].to_pybytes()


def iso_dates(years: Texts, months: Texts, days: Texts) -> Texts:
    return joined("-", years, pc.utf8_lpad(months, 2, "0"), pc.utf8_lpad(days, 2, "0"))
