"""Splitting lines into cells, with the line of every row.

A chunk whose quotes are all well placed and whose rows all have the header's width goes to polars.
polars would pad a short row and misread a stray quote in silence, so any other chunk goes through
the `csv` module a row at a time.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import DataError
from fextx._sources.files.decoding import count_lines
from fextx._sources.files.file import File
from fextx._sources.files.layout import Layout
from fextx._sources.files.part import PADDING, map_columns

_QUOTE, _NEWLINE = ord('"'), ord("\n")
_TOTAL = re.compile(r"(grand |overall )?(totals?|sum|summe|gesamt|totaal|totale):?", re.IGNORECASE)


@dataclass(frozen=True)
class Block:
    """Cells as text without their padding, null where empty, and the line that each row is on."""

    cells: pl.DataFrame
    lines: NDArray[np.int64]

    @staticmethod
    def trimmed(cells: pl.DataFrame, lines: NDArray[np.int64]) -> Block:
        return Block(map_columns(cells, lambda _, text: _trim(text)), lines)


def _trim(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars(PADDING)
    return text.set((text == "").fill_null(False), None)


def blocks(
    file: File, chunks: Iterable[bytes], layout: Layout, last_line: int | None
) -> Iterator[Block]:
    """The rows under the header, without the empty ones."""
    line, unfinished = layout.first_line, b""
    last_row = (b"", 0)
    for chunk in _between(chunks, layout.first_line, last_line):
        chunk = unfinished + chunk
        block = _split_regular(chunk, layout, line)
        if block is None:
            block, unfinished = _split_any(file, chunk, layout, line)
        else:
            unfinished = b""
        line += count_lines(chunk)
        if len(block.lines):
            last_row = _line_from_end(chunk, line - int(block.lines[-1])), int(block.lines[-1])
        line -= count_lines(unfinished)
        yield block
    if unfinished:
        raise _unclosed_quote(file, line)
    if last_line is None:
        check_not_total(file, last_row[0].decode().split(layout.separator), last_row[1])


def _line_from_end(chunk: bytes, count: int) -> bytes:
    start = end = len(chunk)
    for _ in range(count):
        start, end = chunk.rfind(b"\n", 0, start - 1) + 1, start
    return chunk[start:end]


def check_not_total(file: File, last_row: Sequence[str], line: int) -> None:
    """A row of totals under a table would pass for an observation."""
    first = next((text for cell in last_row if (text := cell.strip(PADDING + '"'))), "")
    if _TOTAL.fullmatch(first):
        raise file.error(
            f"the last row starts with {first!r}; set ReadOptions(last_line={line - 1}) to leave "
            f"it out, or ReadOptions(last_line={line}) if it is an observation",
            line,
        )


def _between(chunks: Iterable[bytes], first: int, last: int | None) -> Iterator[bytes]:
    line = 1
    for chunk in chunks:
        if line < first or last is not None:
            ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == _NEWLINE)
            starts = np.concatenate([[0], ends + 1])
            stop = len(ends) if last is None else last + 1 - line
            low, high = starts[np.clip([first - line, stop], 0, len(ends))]
            chunk, line = chunk[low:high], line + len(ends)
        if chunk:
            yield chunk
        if last is not None and line > last:
            return


def _split_regular(chunk: bytes, layout: Layout, line: int) -> Block | None:
    if layout.separator == " " or layout.width == 1:
        return None
    raw = np.frombuffer(chunk, np.uint8)
    breaks = _cell_ends(raw, layout)
    if breaks is None:
        return None
    ends = breaks[:, -1]
    starts = np.concatenate([[0], ends[:-1] + 1])
    # A header of our own keeps polars from taking the first cell for a signature of compression.
    header = layout.separator.join(f'"c{i}"' for i in range(layout.width)).encode() + b"\n"
    wanted = sorted(set(layout.positions.values()))
    table = pl.read_csv(
        header + chunk, separator=layout.separator, columns=wanted, infer_schema=False
    )
    unseen_breaks = breaks.size if ord(layout.separator) <= _QUOTE else len(ends)
    all_bare = chunk.isascii() and np.count_nonzero(raw <= _QUOTE) == unseen_breaks
    columns = {}
    for column, i in layout.positions.items():
        bare = all_bare or _is_unpadded(raw, breaks[:, i - 1] + 1 if i else starts, breaks[:, i])
        columns[column] = table[f"c{i}"] if bare else _trim(table[f"c{i}"])
    if all_bare or count_lines(chunk) == len(ends):
        lines = line + np.arange(len(ends))
    else:
        lines = line + np.searchsorted(np.flatnonzero(raw == _NEWLINE), starts)
    cells, filler = pl.DataFrame(columns), PADDING + layout.separator + '"'
    keep = np.ones(len(ends), np.bool_)
    for row in cells.select(pl.all_horizontal(pl.all().is_null())).to_series().arg_true():
        keep[row] = bool(chunk[starts[row] : ends[row]].decode().strip(filler))
    return Block(cells, lines) if keep.all() else Block(cells.filter(keep), lines[keep])


def _cell_ends(raw: NDArray[np.uint8], layout: Layout) -> NDArray[np.intp] | None:
    """Where each cell of each row ends, if all quotes are well placed and all rows are full."""
    is_break = (raw == ord(layout.separator)) | (raw == _NEWLINE)
    breaks = np.flatnonzero(is_break)
    is_quote = raw == _QUOTE
    if is_quote.any():
        quotes = np.flatnonzero(is_quote)
        outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
        if len(quotes) % 2 or not (is_break[outside] | is_quote[outside]).all():
            return None
        breaks = breaks[~np.logical_xor.accumulate(is_quote)[breaks]]
    if not np.array_equal(
        breaks[raw[breaks] == _NEWLINE], breaks[layout.width - 1 :: layout.width]
    ):
        return None
    return breaks.reshape(-1, layout.width)


def _is_unpadded(raw: NDArray[np.uint8], starts: NDArray[np.intp], ends: NDArray[np.intp]) -> bool:
    """Whether each cell is empty, or starts and ends in visible ASCII. Trimming is slow."""
    filled = ends > starts
    first, last = starts[filled], ends[filled] - 1
    quoted = raw[first] == _QUOTE
    edges = np.concatenate([raw[first + quoted], raw[last - quoted]])
    return bool(((edges > _QUOTE) & (edges < 128)).all())


def _split_any(file: File, chunk: bytes, layout: Layout, line: int) -> tuple[Block, bytes]:
    """The rows, and the lines of a last row whose quote is still open."""
    lines = [text + "\n" for text in chunk.decode().split("\n")[:-1]]
    # An extra, empty line is swallowed by a row that is still open, and so shows it.
    reader = csv.reader([*lines, "\n"], delimiter=layout.separator, skipinitialspace=True)
    columns: dict[str, list[str]] = {column: [] for column in layout.positions}
    numbers, done = [], 0
    try:
        for row in reader:
            if reader.line_num > len(lines):
                break
            if reader.line_num > done + 1:
                # Two stray quotes would make one cell of all the rows between them.
                next(csv.reader(lines[done : reader.line_num], reader.dialect, strict=True))
            if "".join(row).strip(PADDING):
                if len(row) != layout.width:
                    _check_width(file, row, layout, line + done)
                for column, position in layout.positions.items():
                    columns[column].append(row[position])
                numbers.append(line + done)
            done = reader.line_num
    except csv.Error:
        raise _unclosed_quote(file, line + done) from None
    cells = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    return Block.trimmed(cells, np.array(numbers, np.int64)), "".join(lines[done:]).encode()


def _check_width(file: File, row: list[str], layout: Layout, line: int) -> None:
    if len(row) >= layout.named_width and not "".join(row[layout.width :]).strip(PADDING):
        return
    advice = (
        f"a cell that holds {layout.separator!r} needs quotes"
        if len(row) > layout.width
        else f"if the table ends above it, set ReadOptions(last_line={line - 1})"
    )
    text = layout.separator.join(row)[:60]
    count = "1 cell" if len(row) == 1 else f"{len(row)} cells"
    raise file.error(f"{text!r} has {count} where the header has {layout.width}; {advice}", line)


def _unclosed_quote(file: File, line: int) -> DataError:
    return file.error("a quote opens a cell here and is not closed at the cell's end", line)
