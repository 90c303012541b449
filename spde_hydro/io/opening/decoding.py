"""A text file as blocks of whole lines, whatever its encoding and its line ends."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from spde_hydro.errors import InputError

BLOCK_BYTES = 4_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\x1a\x00"
_RETURN_IN_A_CELL = re.compile(r'\r+(?=[ "]*[,;\t|])')


class LineBlock(NamedTuple):
    """Lines that each end in a line feed."""

    first_line: int
    text: str
    is_guessed: bool
    """Whether the file has no known encoding, and is read as cp1252."""


def read_blocks(path: Path, encoding: str | None) -> Iterator[LineBlock]:
    line = 1
    rest = ""
    for text, is_guessed, is_last in _decoded(path, encoding):
        text = rest + text
        end = len(text) if is_last else _last_end(text)
        lines, rest = _tidy(text[:end]), text[end:]
        if lines:
            yield LineBlock(line, lines, is_guessed)
            line += lines.count("\n")


def _last_end(text: str) -> int:
    """Just after the last line, or the one before it if that ends inside quotation marks."""
    end = text.rfind("\n") + 1 or text.rfind("\r", 0, -1) + 1
    if '"' in text and text.count('"', 0, end) % 2:
        opening = text.rfind('"', 0, end)
        if end - opening < 10_000:
            return text.rfind("\n", 0, opening) + 1
    return end


def _tidy(text: str) -> str:
    for character in _INVISIBLE:
        if character in text:
            text = text.replace(character, "")
    if "\r" in text:
        text = text.replace("\r\n", "\n")
    if "\r" in text:
        if "\n" in text:
            text = _RETURN_IN_A_CELL.sub("", text)
        text = re.sub("\r+\n|\r", "\n", text)
    return text if not text or text.endswith("\n") else text + "\n"


def _chunks(path: Path) -> Iterator[tuple[bytes, bool]]:
    """Its bytes, unpacked if it is gzipped, and whether they are the last."""
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        size = min(BLOCK_BYTES, path.stat().st_size + 1) if file is raw else BLOCK_BYTES
        try:
            chunk = file.read(size)
            while len(chunk) == size and (following := file.read(size)):
                yield chunk, False
                chunk = following
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged ({error}): copy it again") from None
        yield chunk, True


def _decoded(path: Path, encoding: str | None) -> Iterator[tuple[str, bool, bool]]:
    """Text that is not UTF-8 is in some code page. Numbers and dates are the same in all of those."""
    decoder = None
    is_guessed = False
    lines = 0
    for chunk, is_last in _chunks(path):
        if decoder is None:
            encoding = _marked_encoding(chunk, encoding, path)
            decoder = _decoder(encoding or "utf-8")
        try:
            text = decoder.decode(chunk, is_last)
        except UnicodeError as error:
            if encoding or _is_mostly_utf8(chunk):
                line = lines + chunk.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise InputError(
                    f"{path}, line {line}, is not valid {encoding or 'utf-8'}: correct it, "
                    "or give the file's --encoding"
                ) from None
            decoder = codecs.getincrementaldecoder("cp1252")("replace")
            is_guessed = True
            text = decoder.decode(chunk, is_last)
        yield text, is_guessed, is_last
        if not is_last:
            lines += text.count("\n")


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        b"".decode(encoding)
        return codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}: try utf-8, cp1252 or cp1250") from None


def _marked_encoding(content: bytes, given: str | None, path: Path) -> str | None:
    """That of a byte-order mark, else the given one, else UTF-16 if its zeros show it."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if given or b"\0" not in head:
        return given
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < 0.3 * len(head) or min(even, odd) > 0.1 * len(head):
        raise InputError(f"{path} is not a table: give CSV, xlsx, Parquet or NetCDF")
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_mostly_utf8(content: bytes) -> bool:
    lenient = content.decode("utf-8", "replace")
    return 2 * lenient.count("\ufffd") < len(re.findall("[^\0-\x7f]", lenient))
