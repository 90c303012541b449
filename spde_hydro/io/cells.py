"""A text file or worksheet as a grid of text, whatever its encoding and separator."""

import codecs
import csv
import gzip
import io
import re
import zlib
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import pandas as pd

from spde_hydro.errors import InputError, listed, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\x00]")
_SAMPLE_LINES = 300


@dataclass(frozen=True, eq=False)
class Cells:
    """`grid` holds trimmed text, indexed by line number, without empty rows or the leading `comments`."""

    path: Path
    grid: pd.DataFrame
    comments: str = ""
    separator: str = ""
    guessed: bool = False
    """Whether the text had no known encoding, and was read as cp1252."""


def read_cells(path: Path, encoding: str | None = None) -> Cells:
    """Of delimited text (also gzipped), or of the fullest sheet of an xlsx workbook."""
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _tidy(Cells(path, _sheet(path, content)))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is in Excel's old format: save it as .xlsx or CSV")
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}): copy it again") from None
    text = _decode(content, encoding, path)
    lines = re.split("\r*\n|\r", _INVISIBLE.sub("", text or content.decode("cp1252", "replace")))
    skipped = next(
        (k for k, line in enumerate(lines) if not re.match(r'\s*("?#|sep=.\W*$|$)', line)), len(lines)
    )
    body = lines[skipped:]
    separator = _separator(body)
    if separator == " ":
        body = [line.strip() for line in body]
    try:
        rows = list(csv.reader(body, delimiter=separator, skipinitialspace=separator != "\t"))
    except csv.Error as error:
        raise InputError(
            f"{path} is not a table ({error}): look for a quotation mark that is not closed"
        ) from None
    width = max(map(len, rows), default=0)
    grid = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    grid.index += skipped + 1
    return _tidy(Cells(path, grid, "\n".join(lines[:skipped]), separator, text is None))


def _decode(content: bytes, encoding: str | None, path: Path) -> str | None:
    """None if it is in some code page. Numbers and dates are the same in all of those."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if not (encoding or marked) and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < 0.3 * len(head) or min(even, odd) > 0.1 * len(head):
            raise InputError(f"{path} is not a table: give CSV, xlsx or Parquet")
        marked = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}: try utf-8, cp1252 or cp1250") from None
    except UnicodeDecodeError as error:
        lenient = content.decode("utf-8", "replace")
        if marked or encoding or 2 * lenient.count("\ufffd") < len(re.findall("[^\0-\x7f]", lenient)):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}, is not valid {marked or encoding or 'utf-8'}: correct it, "
                "or give the file's --encoding"
            ) from None
    return None


def _separator(lines: list[str]) -> str:
    """The first of the usual ones that splits most of the lines with a digit in them."""
    sample = [re.sub('"[^"]*"', "0", line) for line in lines[:: len(lines) // _SAMPLE_LINES + 1]]
    sample = [line for line in sample if re.search(r"\d", line)] or list(filter(None, sample))
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample)), " ")


def _sheet(path: Path, content: bytes) -> pd.DataFrame:
    def text(value: object) -> str:
        if isinstance(value, datetime):
            return value.isoformat().removesuffix("T00:00:00")
        return "" if pd.isna(value) else str(value)

    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except Exception as error:  # a damaged workbook fails in the zip, its XML or anywhere in openpyxl
        raise InputError(
            f"{path} is not an xlsx workbook ({error}): if it is a zip of tables, unpack it"
        ) from None
    name, *others = sorted(sheets, key=lambda own: -sheets[own].size)
    if large := [own for own in others if sheets[own].size > max(sheets[name].size / 4, 20)]:
        warn(f"{path}: only the sheet {name} is read, not {listed(large)}: save each that you need as a file")
    grid = sheets[name].map(text)
    return grid.set_axis(grid.index + 1).astype(object)


def _tidy(cells: Cells) -> Cells:
    def trimmed(column: pd.Series) -> pd.Series:
        codes, texts = pd.factorize(column.fillna(""))
        clean = [
            re.sub(r'^="(.*)"$', r"\1", text.strip()) if text[:1] == "=" else text.strip() for text in texts
        ]
        return pd.Series(pd.Index(clean, dtype=object)[codes], column.index, dtype=object)

    grid = cells.grid.apply(trimmed)
    filled = grid != ""
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    if grid.empty:
        raise InputError(f"{cells.path} has no rows")
    return replace(cells, grid=grid.set_axis(range(grid.shape[1]), axis=1))
