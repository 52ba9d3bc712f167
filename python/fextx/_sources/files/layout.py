"""Finding the separator and the header, under whatever title the file has.

The model's column names are known, so the header is the first row that holds the most of them.
"""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from fextx._sources.files.file import File
from fextx._sources.files.part import PADDING, Request, locate_columns, tidy_name

HEADER_SEARCH_LINES = 200
SAMPLE_ROWS = 100
_SEPARATORS = ",;\t| "


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int  # of the data
    width: int  # the cells in a row
    named_width: int  # without unnamed columns at the end
    positions: dict[str, int]
    quotes_text: bool  # every name is quoted, as R writes them


def find_layout(file: File, head: str, request: Request) -> tuple[Layout, list[list[str]]] | None:
    """The layout, and the first rows under the header. `None` if the file holds nothing."""
    lines = [line + "\n" for line in head.removeprefix("\ufeff").split("\n")]
    starts = [i for i, line in enumerate(lines) if line.strip(PADDING + ",;")]
    if not starts:
        return None
    if request.options.column_names is not None:
        return _without_header(file, lines, starts[0], request)
    given = request.options.header_line
    if given is not None:
        if given - 1 not in starts:
            raise file.error("this line was given as the header, but is empty", given)
        starts = [given - 1]
    separator, start = _best_header(lines, starts[:HEADER_SEARCH_LINES], request)
    (names,), height = _records(lines, start, separator, 1)
    rows, _ = _records(lines, start + height, separator, SAMPLE_ROWS)
    quoted = lines[start].startswith('"') and lines[start].count('"') >= 2 * len(names)
    if quoted and rows and _has_row_names(names, rows, lines[start + height]):
        names = ["", *names]
    positions = locate_columns(file, names, request.columns)
    named = max((i + 1 for i, name in enumerate(names) if name.strip(PADDING)), default=0)
    return Layout(separator, start + height + 1, len(names), named, positions, quoted), rows


def _without_header(
    file: File, lines: list[str], start: int, request: Request
) -> tuple[Layout, list[list[str]]]:
    """The separator is the first that gives the first row a cell for each name."""
    names = request.options.column_names or ()
    separators = request.options.separator or _SEPARATORS
    widths = {each: len(_records(lines, start, each, 1)[0][0]) for each in separators}
    separator = next((each for each in separators if widths[each] == len(names)), None)
    if separator is None:
        width = next((width for width in widths.values() if width > 1), 1)
        raise file.error(f"{len(names)} column names were given for {width} cells", start + 1)
    rows, _ = _records(lines, start, separator, SAMPLE_ROWS)
    positions = locate_columns(file, names, request.columns)
    return Layout(separator, start + 1, len(names), len(names), positions, False), rows


def header_score(names: Iterable[str], request: Request) -> float:
    """How many requested columns are among `names`. One in the wrong case counts a half."""
    tidied = {tidy_name(name) for name in names}
    folded = {name.casefold() for name in tidied}
    wanted = [tidy_name(column) for column in request.columns]
    return sum((name in tidied) + (name.casefold() in folded) for name in wanted) / 2


def _best_header(lines: list[str], starts: list[int], request: Request) -> tuple[str, int]:
    best, choice = (-1.0, False, 0), (",", starts[0])
    for start in starts:
        for separator in request.options.separator or _SEPARATORS:
            (names, *rows), _ = _records(lines, start, separator, 4)
            rows = [row for row in rows if row]
            regular = all(len(row) - len(names) in (0, 1) for row in rows)
            score = header_score(names, request)
            if separator == " " and not (rows and regular) and not request.options.separator:
                continue  # a title may well mention the columns
            rank = (score, regular, 0 if score else len(names) * (separator != " "))
            if rank > best:
                best, choice = rank, (separator, start)
            if score == len(request.columns) and regular:
                return choice
    return choice


def _records(
    lines: Sequence[str], start: int, separator: str, count: int
) -> tuple[list[list[str]], int]:
    """Up to `count` rows from line `start` on, and the number of lines that they take."""
    reader = csv.reader(islice(lines, start, None), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in islice(reader, count):
            rows.append(row)
    except csv.Error:
        rows.append([])  # an unclosed quote, which is reported if it proves to be in the table
    return rows, reader.line_num


def _has_row_names(names: list[str], rows: list[list[str]], first_line: str) -> bool:
    """R's `write.table` starts each row with a quoted name that has no heading."""
    filled = [row for row in rows if row]
    return (
        first_line.startswith('"')
        and all(len(row) == len(names) + 1 for row in filled)
        and any(row[-1] for row in filled)
    )
