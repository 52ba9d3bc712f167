"""Excel workbooks, through fastexcel. The cells then go the way of a CSV's."""

from __future__ import annotations

import re
import struct
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fextx._messages import warn
from fextx._sources.files.file import File
from fextx._sources.files.layout import HEADER_SEARCH_LINES, header_score
from fextx._sources.files.part import Request, import_reader, locate_columns
from fextx._sources.files.records import Block, check_not_total
from fextx._sources.files.survey import HeldCells, Survey

# The record that opens a workbook of Excel 97 to 2003, and the one that names its code page.
_XLS_START = re.compile(rb"\x09\x08\x10\x00\x00\x06\x05\x00")
_CODE_PAGE, _UTF_16 = 0x42, 1200
_OPENING_RECORDS = 16


class _Sheet(NamedTuple):
    name: str
    is_visible: bool
    text: pl.DataFrame
    header: int  # the index of its row, or -1 if there is none
    score: float


def survey_workbook(file: File, request: Request) -> Survey:
    fastexcel = import_reader("fastexcel", "excel", file)
    with file.reading("a workbook"):
        book = fastexcel.read_excel(_with_unicode_text(file.path.read_bytes()))
        sheet, _, text, header, _ = _choose_sheet(file, book, request)
        names = request.options.column_names or _row(text, header)
        if request.options.column_names and len(names) != text.width:
            raise file.error(f"{len(names)} column names were given for {text.width} columns")
        positions = locate_columns(file, names, request.columns)
        numbers = _frame(_load(book, sheet, "float"))
        truths = _frame(_load(book, sheet, "boolean"))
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
    survey = Survey.of(HeldCells(file, Block.trimmed(cells.filter(keep), lines[keep])), request)
    survey.usual_decimal = "."
    if any(((numbers[:, i] % 1 != 0) & truths[:, i]).any() for i in positions.values()):
        survey.decimal = decimal
    return survey


def _load(book: Any, sheet: str, dtype: str) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)


def _frame(loaded: Any) -> pl.DataFrame:
    return pl.DataFrame(loaded) if loaded.height and loaded.width else pl.DataFrame()


def _row(text: pl.DataFrame, index: int) -> list[str]:
    return [cell or "" for cell in text.row(index)] if index < text.height else []


def _with_unicode_text(contents: bytes) -> bytes:
    """An .xls file's text is UTF-16 whatever code page it names, but fastexcel goes by the name."""
    if not contents.startswith(b"\xd0\xcf"):
        return contents
    mended = bytearray(contents)
    for start in _XLS_START.finditer(contents):
        at = start.start()
        for _ in range(_OPENING_RECORDS):
            if at + 6 > len(contents):
                break
            kind, size = struct.unpack_from("<HH", contents, at)
            if (kind, size) == (_CODE_PAGE, 2):
                struct.pack_into("<H", mended, at + 4, _UTF_16)
                break
            at += 4 + size
    return bytes(mended)


def _choose_sheet(file: File, book: Any, request: Request) -> _Sheet:
    """The first sheet with the most of the columns. A hidden one comes after all that are shown."""
    names, given = list(book.sheet_names), request.options.sheet
    if given is not None:
        if given not in names:
            raise file.error(f"there is no sheet {given!r}; the sheets are {names}")
        return _sheet(book, given, request)
    best = _sheet(book, names[0], request)
    for name in names[1:]:
        sheet = _sheet(book, name, request)
        if (sheet.score, sheet.is_visible) > (best.score, best.is_visible):
            best = sheet
        elif sheet.score == len(request.columns) and sheet.is_visible:
            _warn_of_choice(file, best, f"though {sheet.name!r} also has the columns")
            break
    if not best.is_visible and best.score == len(request.columns):
        _warn_of_choice(file, best, "though it is hidden, since none that is shown has the columns")
    return best


def _sheet(book: Any, name: str, request: Request) -> _Sheet:
    loaded = _load(book, name, "string")
    text = _frame(loaded)
    if names := request.options.column_names:
        score = header_score(names, request) if len(names) == text.width else -1.0
        return _Sheet(name, loaded.visible == "visible", text, -1, score)
    line = request.options.header_line
    rows = range(min(text.height, HEADER_SEARCH_LINES)) if line is None else [line - 1]
    scores = {i: header_score(own, request) for i in rows if any(own := _row(text, i))}
    header = max(scores, key=scores.__getitem__, default=0)
    return _Sheet(name, loaded.visible == "visible", text, header, scores.get(header, -1.0))


def _warn_of_choice(file: File, sheet: _Sheet, doubt: str) -> None:
    cure = f"choose one with ReadOptions(sheet={sheet.name!r})"
    warn(str(file.error(f"sheet {sheet.name!r} is read, {doubt}; {cure}")))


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
