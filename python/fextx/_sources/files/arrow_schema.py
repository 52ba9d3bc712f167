"""What polars does not tell of an Arrow schema: ordered categories, and types that make it panic.

Arrow files carry their schema as a flatbuffer, and so do the Parquet files that were written from
Arrow. Field numbers and type codes are those of the format's Schema.fbs.
"""

from __future__ import annotations

import base64
import os
import struct
from dataclasses import dataclass
from functools import cache
from typing import BinaryIO, Literal, NamedTuple, TypeAlias

import polars as pl

ColumnarForm: TypeAlias = Literal["Parquet", "Arrow", "an Arrow stream"]

_DECIMAL, _TIMESTAMP = 7, 10
_TEXTS = {5, 20, 24}
# Intervals, unions, run-end encoding and list views.
_UNKNOWN_TO_POLARS = {11, 14, 22, 25, 26}
_DEEPEST = 64
_CONTINUATION = b"\xff\xff\xff\xff"


class Field(NamedTuple):
    name: str
    is_ordered: bool  # text whose declared order polars would lose
    is_foreign: bool  # polars reads no file that has it


@dataclass(frozen=True)
class _FlatBufferTable:
    """A flatbuffer's table, whose fields are numbered."""

    buffer: bytes
    start: int

    def number(self, field: int, code: str) -> int:
        at = self._find(field)
        return self._read(code, at) if at else 0

    def table(self, field: int) -> _FlatBufferTable | None:
        at = self._find(field)
        return _FlatBufferTable(self.buffer, self._follow(at)) if at else None

    def tables(self, field: int) -> list[_FlatBufferTable]:
        return [_FlatBufferTable(self.buffer, self._follow(at)) for at in self._items(field, 4)]

    def text(self, field: int) -> str:
        items = self._items(field, 1)
        return self.buffer[items.start : items.stop].decode()

    def _items(self, field: int, size: int) -> range:
        if not (at := self._find(field)):
            return range(0)
        vector = self._follow(at)
        return range(vector + 4, vector + 4 + size * self._read("I", vector), size)

    def _find(self, field: int) -> int:
        """Where the field is, or 0 if it has its default."""
        offsets = self.start - self._read("i", self.start)
        entry = 4 + 2 * field
        offset = self._read("H", offsets + entry) if entry < self._read("H", offsets) else 0
        return offset and self.start + offset

    def _follow(self, at: int) -> int:
        return at + self._read("I", at)

    def _read(self, code: str, at: int) -> int:
        return int(struct.unpack_from("<" + code, self.buffer, at)[0])


def arrow_fields(stream: BinaryIO, form: ColumnarForm) -> list[Field]:
    """The columns, or none if the file has no Arrow schema."""
    if form == "Arrow":
        schema = _root(_footer(stream, b"ARROW1")).table(1)
    elif form == "Parquet":
        footer = parquet_footer(stream)
        if b"ARROW:schema" not in footer:
            return []
        encoded = pl.read_parquet_metadata(footer).get("ARROW:schema")
        if not encoded:
            return []
        schema = _root(base64.b64decode(encoded).removeprefix(_CONTINUATION)[4:]).table(2)
    else:
        length = stream.read(4)
        length = stream.read(4) if length == _CONTINUATION else length
        size = min(struct.unpack("<I", length)[0], os.fstat(stream.fileno()).st_size)
        schema = _root(stream.read(size)).table(2)
    fields = schema.tables(1) if schema else []
    return [Field(field.text(0), _is_ordered(field), _is_foreign(field)) for field in fields]


def parquet_footer(stream: BinaryIO) -> bytes:
    """A Parquet file with this one's schema and counts, and none of its data."""
    footer = _footer(stream, b"PAR1")
    return b"PAR1" + footer + struct.pack("<I", len(footer)) + b"PAR1"


@cache
def is_known_zone(zone: str) -> bool:
    try:
        pl.Series([0]).cast(pl.Datetime("us")).dt.replace_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return True


def _footer(stream: BinaryIO, magic: bytes) -> bytes:
    size = stream.seek(0, os.SEEK_END)
    end = stream.seek(max(0, size - len(magic) - 4))
    tail = stream.read()
    if tail[4:] != magic or (length := struct.unpack("<I", tail[:4])[0]) > end:
        raise ValueError("its footer is missing")
    stream.seek(end - length)
    return stream.read(length)


def _root(buffer: bytes) -> _FlatBufferTable:
    return _FlatBufferTable(buffer, struct.unpack_from("<I", buffer)[0])


def _metadata(field: _FlatBufferTable) -> dict[str, str]:
    return {pair.text(0): pair.text(1) for pair in field.tables(6)}


def _is_ordered(field: _FlatBufferTable) -> bool:
    dictionary = field.table(4)
    if dictionary is None or not dictionary.number(2, "B") or field.number(2, "B") not in _TEXTS:
        return False
    return not any(key.startswith("_PL_") for key in _metadata(field))  # polars keeps its own


def _is_foreign(field: _FlatBufferTable, depth: int = 0) -> bool:
    kind, details = field.number(2, "B"), field.table(3)
    if kind in _UNKNOWN_TO_POLARS or depth > _DEEPEST:
        return True
    if details is not None and kind == _TIMESTAMP and (zone := details.text(1)):
        return not is_known_zone(zone)
    if details is not None and kind == _DECIMAL:
        return details.number(1, "i") < 0 or details.number(2, "i") > 128
    if pl.__version__.startswith("1.") and "ARROW:extension:name" in _metadata(field):
        return True
    return any(_is_foreign(child, depth + 1) for child in field.tables(5))
