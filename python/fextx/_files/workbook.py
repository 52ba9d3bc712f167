"""Excel workbooks, through fastexcel. The cells then go the way of a CSV's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from fextx._files.layout import HEADER_SEARCH_LINES, header_score
from fextx._files.part import Request, import_reader, locate_columns
from fextx._files.paths import File
from fextx._files.records import Block, check_not_total
from fextx._files.survey import Survey
from fextx._messages import warn


@dataclass(frozen=True)
class SheetCells:
    """A sheet has at most a million rows and cannot be read in pieces, so its cells are kept."""

    file: File
    block: Block

    def blocks(self) -> Iterator[Block]:
        yield self.block


def survey_workbook(file: File, request: Request) -> Survey:
    fastexcel = import_reader("fastexcel", "excel", file)
    with file.reading("a workbook"):
        book = fastexcel.read_excel(file.path.read_bytes())
        sheet, text, header = _choose_sheet(file, book, request)
        positions = locate_columns(file, _row(text, header), request.columns)
        numbers, truths = _load(book, sheet, "float"), _load(book, sheet, "boolean")
    decimal = request.options.decimal or "."
    cells = pl.DataFrame(
        {
            column: _spell(text[:, i], numbers[:, i], truths[:, i], decimal)
            for column, i in positions.items()
        }
    )
    lines = np.arange(1, text.height + 1, dtype=np.int64)
    filled = Block.trimmed(text, lines).cells.select(pl.any_horizontal(pl.all().is_not_null()))
    keep = filled.to_series().to_numpy() & (lines > header + 1)
    keep &= lines <= (request.options.last_line or text.height)
    if request.options.last_line is None and keep.any():
        last = int(lines[keep][-1])
        check_not_total(file, _row(text, last - 1), last)
    survey = Survey.of(SheetCells(file, Block.trimmed(cells.filter(keep), lines[keep])), request)
    survey.usual_decimal = "."
    if any(((numbers[:, i] % 1 != 0) & truths[:, i]).any() for i in positions.values()):
        survey.decimal = decimal
    return survey


def _load(book: Any, sheet: str, dtype: str) -> pl.DataFrame:
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)
    return pl.DataFrame(loaded) if loaded.height and loaded.width else pl.DataFrame()


def _row(text: pl.DataFrame, index: int) -> list[str]:
    return [cell or "" for cell in text.row(index)] if index < text.height else []


def _choose_sheet(file: File, book: Any, request: Request) -> tuple[str, pl.DataFrame, int]:
    """The first sheet with the most of the columns, its cells as text, and its header's index."""
    sheets, given = list(book.sheet_names), request.options.sheet
    if given is not None and given not in sheets:
        raise file.error(f"there is no sheet {given!r}; the sheets are {sheets}")
    best: tuple[str, pl.DataFrame, int] = (sheets[0], pl.DataFrame(), 0)
    best_score = -1.0
    for sheet in sheets if given is None else [given]:
        text = _load(book, sheet, "string")
        line = request.options.header_line
        rows = range(min(text.height, HEADER_SEARCH_LINES)) if line is None else [line - 1]
        scores = {i: header_score(names, request) for i in rows if any(names := _row(text, i))}
        score = max(scores.values(), default=-1.0)
        if score == best_score == len(request.columns):
            problem = (
                f"sheet {best[0]!r} is read, though {sheet!r} also has the columns; choose one "
                f"with ReadOptions(sheet={best[0]!r})"
            )
            warn(str(file.error(problem)))
            break
        if score > best_score:
            best, best_score = (sheet, text, max(scores, key=scores.__getitem__)), score
    return best


def _spell(text: pl.Series, numbers: pl.Series, truths: pl.Series, decimal: str) -> pl.Series:
    """A column as text. fastexcel's own text for a number stops at nine decimals.

    Only cells that really hold a number or a boolean have a truth value, which tells them from
    text such as 007.
    """
    cell, number = pl.col("text"), pl.col("number")
    is_number = pl.col("truth").is_not_null() & ~cell.is_in(["true", "false"])
    exact = number.cast(pl.String).str.strip_suffix(".0")
    spelt = (
        pl.when(is_number)
        .then(exact.str.replace(".", decimal, literal=True))
        .otherwise(cell.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "${1}"))
    )
    frame = pl.DataFrame({"text": text, "number": numbers, "truth": truths})
    return frame.select(spelt).to_series()
