"""A text file in any encoding, with any line ends, compressed or not, as chunks of UTF-8 lines."""

from __future__ import annotations

import codecs
import importlib
import io
import re
from collections.abc import Iterator
from typing import BinaryIO, cast

import numpy as np

from fextx._errors import DataError
from fextx._sources.files.file import File

# The encoding assumed for a file that has no mark and is not UTF-8.
LEGACY = "windows-1252"

CHUNK_CHARACTERS = 2**22
_COMPRESSION = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY|\x17rE)", "lzma": rb"\xfd7zXZ\x00"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What UTF-8's accented Latin letters and typographic quotes turn into under Windows-1252.
_MOJIBAKE = re.compile("Ã[\u00a0-\u00bf]|â€")


class UndecodableError(DataError):
    """The file's bytes are not text in the encoding that was tried."""


def declared_encoding(file: File) -> str | None:
    """The encoding that a byte-order mark gives, or UTF-16's zero bytes where there is no mark."""
    with _open(file) as stream:
        head = stream.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and max(even, odd) > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def chunks(file: File, encoding: str, size: int | None = None) -> Iterator[bytes]:
    """Whole lines, about `size` characters at a time, each line ending in a line feed."""
    size = size or CHUNK_CHARACTERS
    with io.TextIOWrapper(_open(file), encoding, errors="surrogateescape") as stream:
        line = 1
        while text := _read(stream, size, file):
            chunk = _encode(text, file, encoding, line)
            line += count_lines(chunk)
            yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


def _read(stream: io.TextIOWrapper, size: int, file: File) -> str:
    try:
        return stream.read(size) + stream.readline()
    except UnicodeError as error:  # from an encoding of several bytes, which cannot be escaped
        cause = getattr(error, "reason", error)
        problem = f"the file is damaged, or is not {stream.encoding} text ({cause})"
        raise file.error(problem) from error


def count_lines(chunk: bytes) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))


def _open(file: File) -> BinaryIO:
    with file.path.open("rb") as stream:
        head = stream.read(8)
    for module, signature in _COMPRESSION.items():
        if re.match(signature, head):
            return cast("BinaryIO", importlib.import_module(module).open(file.path, "rb"))
    return file.path.open("rb")


def _encode(text: str, file: File, encoding: str, first_line: int) -> bytes:
    def fault(problem: str, at: int) -> str:
        return str(file.error(problem, first_line + text.count("\n", 0, at)))

    if (at := text.find("\0")) >= 0:
        raise DataError(fault("a zero byte; the file is damaged, or is not a table of text", at))
    if encoding == LEGACY and (mixed := _MOJIBAKE.search(text)):
        problem = "this line is UTF-8 but others are not; save the whole file in one encoding"
        raise DataError(fault(problem, mixed.start()))
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        problem = (
            f"this is not {encoding.removesuffix('-sig')} text; name the file's encoding, "
            "as in ReadOptions(encoding='cp1250')"
        )
        raise UndecodableError(fault(problem, error.start)) from None
