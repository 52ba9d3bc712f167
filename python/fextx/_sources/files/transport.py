"""SAS transport files, a window of rows at a time.

pyreadstat reaches a row of such a file by decoding all those before it. But the rows have one
length, so the file's head followed by some of them is a transport file too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import BinaryIO

import polars as pl

_RECORD = 80
# The record after which the rows start, in versions 5 and 8.
_BEFORE_ROWS = b"HEADER RECORD*******OBS"
# Where version 8 may give the number of rows, in that record.
_COUNT = slice(48 - _RECORD, 63 - _RECORD)
_LARGEST_WINDOW = 1 << 24


def slices(
    stream: BinaryIO, row_length: int, rows: int, decode: Callable[[bytes], pl.DataFrame]
) -> Iterator[pl.DataFrame]:
    """About `rows` at a time. `decode` reads a whole transport file."""
    head = bytearray(_head(stream))
    stated = int(head[_COUNT]) if head[_COUNT].strip().isdigit() else 0
    usual = max(1, min(rows, _LARGEST_WINDOW // row_length)) * row_length
    done, length = 0, usual
    while not 0 < stated <= done:
        if stated:
            head[_COUNT] = b"%15d" % (stated - done)
        stream.seek(len(head) + done * row_length)
        window = stream.read(length)
        frame = decode(bytes(head) + window)
        yield frame
        if len(window) < length:
            return
        # Blank rows at a window's end may be taken for padding, so the next starts with them.
        done += frame.height
        length = usual if frame.height else 2 * length


def _head(stream: BinaryIO) -> bytes:
    records = []
    while record := stream.read(_RECORD):
        records.append(record)
        if record.startswith(_BEFORE_ROWS):
            return b"".join(records)
    raise ValueError("no header precedes its rows")
