"""From the tallies of all the files' cells to each column's type and each file's decimal mark."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import polars as pl

from fextx._errors import FextxWarning
from fextx._files.part import Request
from fextx._files.paths import File
from fextx._files.records import Block
from fextx._files.spellings import NUMBERS, SAMPLES, WORDS, Tally, parse_numbers

_AMBIGUOUS = {".": "point or thousands", ",": "comma or thousands"}
_CERTAIN = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
# One slip of the keyboard must not multiply a column by a thousand.
_VOTES_FOR_THOUSANDS = 3
_FLOAT_DIGITS, _INTEGER_DIGITS = 15, 18


class Cells(Protocol):
    """A table whose cells are all text: a delimited file or a sheet."""

    @property
    def file(self) -> File: ...
    def blocks(self) -> Iterator[Block]: ...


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
        tallies = {column: Tally(column in request.labels) for column in request.columns}
        options = request.options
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
                frame = pl.DataFrame([self._parse(cells) for cells in block.cells])
            yield frame

    def split(self) -> list[TextPart]:
        return [self]

    def _parse(self, cells: pl.Series) -> pl.Series:
        dtype, missing = self.schema[cells.name], self.missing[cells.name]
        if missing:
            cells = cells.set(cells.is_in(missing).fill_null(False), None)
        if dtype == pl.Boolean:
            return cells.str.to_lowercase() == "true"
        if dtype == pl.Date:
            return cells.str.to_date("%Y-%m-%d")
        return parse_numbers(cells, self.decimal, dtype) if dtype.is_numeric() else cells


def settle(surveys: Sequence[Survey], request: Request) -> list[TextPart]:
    """The tables with types that hold for all of them together."""
    measured = [c for c in request.columns if _holds_numbers(surveys, c, request)]
    marks = _decimal_marks(surveys, measured)
    schema = pl.Schema(
        {
            column: _number_type(surveys, column)
            if column in measured
            else _label_type([survey.tallies[column] for survey in surveys], marks)
            for column in request.columns
        }
    )
    words = [
        column
        for column, dtype in schema.items()
        if dtype == pl.String and not all(_is_digits(s.tallies[column]) for s in surveys)
    ]
    if request.options.missing is None:
        for column in words:
            _warn_of_markers(surveys, column)
    parts = []
    for survey, mark in zip(surveys, marks, strict=True):
        missing = {
            column: survey.missing + (() if column in words else tuple(tally.markers))
            for column, tally in survey.tallies.items()
        }
        parts.append(TextPart(survey.cells, survey.rows, schema, mark, missing))
    return parts


def _is_digits(tally: Tally) -> bool:
    return "digits" in tally.forms or not (tally.is_label or tally.count(*WORDS))


def _holds_numbers(surveys: Sequence[Survey], column: str, request: Request) -> bool:
    """Whether the column is a measurement. Raises if it is one, but for some of its cells."""
    tallies = [survey.tallies[column] for survey in surveys]
    if column in request.labels or all("boolean" in tally.forms for tally in tallies):
        return False
    required = column in request.numeric
    if required or _looks_measured(tallies):
        for survey, tally in zip(surveys, tallies, strict=True):
            if stray := tally.first(*WORDS):
                advice = f"correct it, or set ReadOptions(missing={stray.text[:60]!r}) if it means "
                advice += "a missing value"
                if stray is tally.kinds.get("percentage"):
                    advice = "save the column as plain numbers, either shares or percentage points"
                if not required:
                    advice += f"; for categories, write C({column})"
                problem = f"{stray.text[:60]!r} in column {column!r} is not a number; {advice}"
                raise survey.cells.file.error(problem, stray.line)
    elif any(tally.count(*WORDS) for tally in tallies):
        return False
    return required or not _is_padded_code(surveys, column)


def _looks_measured(tallies: Sequence[Tally]) -> bool:
    """Whether numbers, bare or with a unit, are too common or too varied to be categories."""

    def distinct(*kinds: str) -> int:
        seen = (t.kinds[kind].samples for t in tallies for kind in kinds if kind in t.kinds)
        return len(set().union(*seen))

    numbers = sum(tally.count(*NUMBERS, "percentage") for tally in tallies)
    words = sum(tally.count("quantity", "word") for tally in tallies)
    return numbers >= words or distinct(*NUMBERS, "percentage", "quantity") >= SAMPLES


def _is_padded_code(surveys: Sequence[Survey], column: str) -> bool:
    if any(set(survey.tallies[column].kinds) - {"integer", "padded"} for survey in surveys):
        return False
    for survey in surveys:
        if code := survey.tallies[column].first("padded"):
            _warn(
                survey.cells.file,
                f"{code.text!r} has a leading zero, so column {column!r} is taken for categories; "
                f"write C({column}) to confirm that, or I({column}) for a number",
                code.line,
            )
            return True
    return False


def _number_type(surveys: Sequence[Survey], column: str) -> pl.DataType:
    tallies = [survey.tallies[column] for survey in surveys]
    seen: set[str] = set()
    for survey, tally in zip(surveys, tallies, strict=True):
        for symbol, line in tally.currencies.items():
            seen.add(symbol)
            if len(seen) > 1:
                problem = f"column {column!r} mixes the currencies {' and '.join(sorted(seen))}"
                raise survey.cells.file.error(problem, line)
    whole = all("integer" in t.forms and t.width <= _INTEGER_DIGITS for t in tallies)
    return pl.Int64() if whole else pl.Float64()


def _label_type(tallies: Sequence[Tally], marks: Sequence[str]) -> pl.DataType:
    def all_are(form: str, width: int, marked: bool = False) -> bool:
        return all(
            (form + mark if marked else form) in tally.forms and tally.width <= width
            for tally, mark in zip(tallies, marks, strict=True)
        )

    if all_are("grouped", _INTEGER_DIGITS, marked=True):
        return pl.Int64()
    if all_are("fraction", _FLOAT_DIGITS, marked=True):
        return pl.Float64()
    if all_are("boolean", len("false")):
        return pl.Boolean()
    return pl.Date() if all_are("date", len("2000-01-01")) else pl.String()


def _decimal_marks(surveys: Sequence[Survey], columns: list[str]) -> list[str]:
    shown = [survey.decimal or _shown_mark(survey, columns) for survey in surveys]
    known = {mark for mark in shown if mark}
    shared = known.pop() if len(known) == 1 else None
    marks = []
    for survey, mark in zip(surveys, shown, strict=True):
        mark = mark or _assumed_mark(survey, columns, shared)
        for column in columns:
            if odd := survey.tallies[column].first(_CERTAIN[_OTHER[mark]]):
                raise survey.cells.file.error(
                    f"{odd.text!r} in column {column!r} is not a number with {mark!r} as the "
                    f"decimal mark; correct it, or set ReadOptions(decimal={_OTHER[mark]!r})",
                    odd.line,
                )
        marks.append(mark)
    return marks


def _shown_mark(survey: Survey, columns: list[str]) -> str | None:
    """The mark that most cells can only be read with, if that is enough to go by."""
    tallies = [survey.tallies[column] for column in columns]
    votes = {mark: sum(t.count(kind) for t in tallies) for mark, kind in _CERTAIN.items()}
    mark = "." if votes["."] >= votes[","] else ","
    makes_thousands = any(tally.count(_AMBIGUOUS[_OTHER[mark]]) for tally in tallies)
    needed = min(_VOTES_FOR_THOUSANDS, survey.rows) if makes_thousands else 1
    return mark if votes[mark] >= needed else None


def _assumed_mark(survey: Survey, columns: list[str], shared: str | None) -> str:
    """The mark of a file whose measurements do not show it."""
    tallies = {column: survey.tallies[column] for column in columns}
    usual = survey.usual_decimal
    if usual and not any(tally.count(_AMBIGUOUS[_OTHER[usual]]) for tally in tallies.values()):
        return usual
    if mark := _sampled_mark(survey.sample) or shared:
        return mark
    for column, tally in tallies.items():
        if cell := tally.first(*_AMBIGUOUS.values()):
            raise survey.cells.file.error(
                f"{cell.text!r} in column {column!r} may have three decimals or a thousands "
                "separator; name the decimal mark with ReadOptions(decimal='.') or "
                "ReadOptions(decimal=',')",
                cell.line,
            )
    return "."


def _sampled_mark(rows: list[list[str]]) -> str | None:
    """The mark of the columns that the model does not use, if they agree."""
    marks = set()
    for cells in zip(*(row for row in rows if len(row) > 1), strict=False):
        if not re.search("[.,]", "".join(cells)):
            continue
        tally = Tally(is_label=False)
        text = pl.Series([cell.strip() or None for cell in cells], dtype=pl.String)
        tally.add(text, np.arange(len(text), dtype=np.int64), ())
        for mark, kind in _CERTAIN.items():
            varied = kind in tally.kinds and len(tally.kinds[kind].samples) >= _VOTES_FOR_THOUSANDS
            if varied and not tally.count(*WORDS):
                marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def _warn_of_markers(surveys: Iterable[Survey], column: str) -> None:
    for survey in surveys:
        for marker, line in survey.tallies[column].markers.items():
            if marker not in survey.missing:
                problem = (
                    f"{marker!r} in column {column!r} is kept as a label; set "
                    f"ReadOptions(missing={marker!r}) if it means a missing value, or "
                    "ReadOptions(missing='') to confirm the label"
                )
                _warn(survey.cells.file, problem, line)
                return


def _warn(file: File, problem: str, line: int) -> None:
    warnings.warn(str(file.error(problem, line)), FextxWarning, stacklevel=2)
