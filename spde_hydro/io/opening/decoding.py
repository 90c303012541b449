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
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\x1a\x00"
_RETURN_IN_A_CELL = re.compile(r'\r+(?=[ "]*[,;\t|])')

_LONGEST_QUOTED = 10_000
"""A quotation mark that stays open for so many characters is taken to be a stray one."""
_SNIFFED_BYTES = 400
"""The number of a file's first bytes that are searched for zeros."""


class LineBlock(NamedTuple):
    """Lines that each end in a line feed."""

    first_line: int
    text: str
    is_encoding_guessed: bool
    """Whether the file has no known encoding, and is read as cp1252."""


class _ByteChunk(NamedTuple):
    content: bytes
    is_last: bool


class _TextChunk(NamedTuple):
    """A part of a file's text, which may end within a line."""

    text: str
    is_encoding_guessed: bool
    is_last: bool


def read_blocks(path: Path, encoding: str | None) -> Iterator[LineBlock]:
    """Yield the file's text in blocks of whole lines, of about `BLOCK_BYTES` each."""
    first_line = 1
    rest = ""
    for chunk in _text_chunks(path, encoding):
        text = rest + chunk.text
        end = len(text) if chunk.is_last else _end_of_whole_rows(text)
        lines = _with_line_feeds(text[:end])
        rest = text[end:]
        if lines:
            yield LineBlock(first_line=first_line, text=lines, is_encoding_guessed=chunk.is_encoding_guessed)
            first_line += lines.count("\n")


def _end_of_whole_rows(text: str) -> int:
    """Find where to cut the text so that no row is split: after its last line end.

    If that line end is inside a quoted cell, the cut comes before the line in which the quotation opens. A
    quotation mark that stays open for very long is taken to be a stray one, and ignored.
    """
    end = text.rfind("\n") + 1
    if end == 0:
        end = text.rfind("\r", 0, -1) + 1  # a return at the very end may be the first half of \r\n
    is_in_quotes = '"' in text and text.count('"', 0, end) % 2 == 1
    if is_in_quotes:
        opening = text.rfind('"', 0, end)
        if end - opening < _LONGEST_QUOTED:
            return text.rfind("\n", 0, opening) + 1
    return end


def _with_line_feeds(text: str) -> str:
    """The text without invisible characters, and with each of its lines ended by a line feed."""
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


def _byte_chunks(path: Path) -> Iterator[_ByteChunk]:
    """Yield the file's bytes, unpacked if it is gzipped. There is always at least one chunk."""
    with path.open("rb") as raw:
        is_gzipped = raw.peek(2).startswith(b"\x1f\x8b")
        file = gzip.GzipFile(fileobj=raw) if is_gzipped else raw
        size = BLOCK_BYTES if is_gzipped else min(BLOCK_BYTES, path.stat().st_size + 1)
        try:
            content = file.read(size)
            while len(content) == size:
                following = file.read(size)
                if not following:
                    break
                yield _ByteChunk(content, is_last=False)
                content = following
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged ({error}): copy it again") from None
        yield _ByteChunk(content, is_last=True)


def _text_chunks(path: Path, encoding: str | None) -> Iterator[_TextChunk]:
    """Yield the file's text. Without a known encoding it is read as UTF-8, or failing that as cp1252.

    The true code page may be another, but numbers and dates are the same in all of them.
    """
    decoder = None
    is_encoding_guessed = False
    lines = 0
    for chunk, is_last in _byte_chunks(path):
        if decoder is None:
            encoding = _detect_encoding(chunk, encoding, path)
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
            is_encoding_guessed = True
            text = decoder.decode(chunk, is_last)
        yield _TextChunk(text, is_encoding_guessed, is_last)
        if not is_last:
            lines += text.count("\n")


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        b"".decode(encoding)
        return codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}: try utf-8, cp1252 or cp1250") from None


def _detect_encoding(content: bytes, given: str | None, path: Path) -> str | None:
    """Find a file's encoding from its first bytes; None if neither they nor the user tell it.

    A byte-order mark decides first, and then the user's `given` encoding. Without either, zero bytes in every
    other position show UTF-16. A file with other zero bytes is refused as binary.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:_SNIFFED_BYTES]
    if given or b"\0" not in head:
        return given
    # In UTF-16, every other byte of plain text is zero. Zeros elsewhere show a binary file.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    # Pure ASCII in UTF-16 would have shares of 0.5 and 0. The limits leave room for other characters.
    has_too_few_zeros = max(even_zeros, odd_zeros) < 0.3 * len(head)
    has_zeros_in_both_places = min(even_zeros, odd_zeros) > 0.1 * len(head)
    if has_too_few_zeros or has_zeros_in_both_places:
        raise InputError(f"{path} is not a table: give CSV, xlsx, Parquet or NetCDF")
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _is_mostly_utf8(content: bytes) -> bool:
    """Whether most of the characters beyond ASCII are valid UTF-8, as in a file that is only damaged."""
    lenient = content.decode("utf-8", "replace")
    return 2 * lenient.count("\ufffd") < len(re.findall("[^\0-\x7f]", lenient))
