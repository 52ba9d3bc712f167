"""A table of text cells is read in two steps: a survey of all its cells, then their conversion."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl

from fextx._sources.files.dates import ISO, DateTally, parse_dates
from fextx._sources.files.file import File
from fextx._sources.files.part import Request, map_columns
from fextx._sources.files.records import Block
from fextx._sources.files.spellings import Tally, parse_numbers


class Cells(Protocol):
    """A table whose cells are all text: a delimited file or a sheet."""

    @property
    def file(self) -> File: ...
    def blocks(self) -> Iterator[Block]: ...


@dataclass(frozen=True)
class HeldCells:
    """A small table that cannot be read in pieces, so its cells are kept."""

    file: File
    block: Block

    def blocks(self) -> Iterator[Block]:
        yield self.block


@dataclass
class Survey:
    """One pass over a table."""

    cells: Cells
    tallies: dict[str, Tally]
    rows: int = 0
    decimal: str | None = None  # where it is known for certain
    usual_decimal: str | None = None  # what this form of file has, unless the cells disagree
    sample: list[list[str]] = field(default_factory=list)  # the first rows, with every column
    missing: tuple[str, ...] = ()

    @staticmethod
    def of(cells: Cells, request: Request) -> Survey:
        options = request.options
        tallies = {
            column: Tally(column in request.labels, DateTally(options.date_format))
            for column in request.columns
        }
        survey = Survey(
            cells, tallies, decimal=options.decimal, missing=tuple(options.missing or ())
        )
        for block in cells.blocks():
            survey.rows += len(block.lines)
            for column, tally in tallies.items():
                tally.add(block.cells[column], block.lines, survey.missing)
        return survey


@dataclass(frozen=True)
class TextPart:
    cells: Cells
    rows: int
    schema: pl.Schema
    decimal: str
    missing: dict[str, tuple[str, ...]]
    date_formats: dict[str, list[str]]

    @property
    def file(self) -> File:
        return self.cells.file

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        blocks = self.cells.blocks()
        while True:
            with self.file.reading("a table of text"):
                block = next(blocks, None)
                if block is None:
                    return
                frame = map_columns(block.cells, self._parse)
            yield frame

    def split(self) -> list[TextPart]:
        return [self]

    def _parse(self, column: str, cells: pl.Series) -> pl.Series:
        dtype, missing = self.schema[column], self.missing[column]
        if missing:
            cells = cells.set(cells.is_in(missing).fill_null(False), None)
        if dtype == pl.Boolean:
            return cells.str.to_lowercase() == "true"
        if dtype == pl.Date:
            return parse_dates(cells, self.date_formats[column] or [ISO])
        if dtype.is_numeric():
            return parse_numbers(cells, self.decimal, dtype)
        if (cells.str.len_bytes() == cells.str.len_chars()).all():
            return cells
        # Labels that look the same are the same.
        return cells.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
