"""A table that maketables has assembled, as text, Markdown, CSV, HTML, LaTeX or Word."""

import copy
import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import groupby, zip_longest
from typing import Any

from fextx._errors import FormulaError
from fextx._report import escape
from fextx._results.printing.layout import align, wrap
from fextx._results.printing.summary import as_notebook_html
from fextx._text import display_width, plain

_LEAST_NOTE_WIDTH = 60
_IN_PARENTHESES = re.compile(r"\(([\d,.e+-]+)\)")
_NOT_XML = re.compile("[\ufffe\uffff]")


def head_effects(table: Any) -> None:
    """Puts a row that says what they are above the rows of the effects."""
    import pandas as pd

    cells = table.df
    groups = cells.index.get_level_values(0).tolist()
    if "fe" in groups:
        at, name = groups.index("fe"), pd.MultiIndex.from_tuples([("fe", "Fixed effects")])
        heading = pd.DataFrame("", index=name, columns=cells.columns)
        table.df = pd.concat([cells.iloc[:at], heading, cells.iloc[at:]])


def _plain_lines(text: object) -> list[str]:
    return [plain(line.strip()) for line in str(text).split("\n")]


def _split_row(cells: Sequence[object]) -> list[list[str]]:
    """A row whose cells hold line breaks, as rows that do not."""
    return [list(row) for row in zip_longest(*map(_plain_lines, cells), fillvalue="")]


def _headings(table: Any) -> list[list[str]]:
    columns = table.df.columns
    levels = (columns.get_level_values(level) for level in range(columns.nlevels))
    return [row for level in levels for row in _split_row(["", *level])]


def _blocks(table: Any) -> list[list[list[str]]]:
    """The rows of the coefficients, of the effects and of the statistics."""
    groups = groupby(table.df.itertuples(name=None), key=lambda row: row[0][0])
    return [
        [line for (_, label), *cells in rows for line in _split_row([label, *cells])]
        for _, rows in groups
    ]


def _hang_marks(cell: str) -> str:
    """Leave three places for stars or a bracket after a cell, so that last digits line up."""
    return cell + " " * max(3 - (len(cell) - len(cell.rstrip("*)"))), 0)


def as_text(table: Any) -> str:
    sections = [_headings(table), *_blocks(table)]
    rows = [[row[0], *map(_hang_marks, row[1:])] for section in sections for row in section]
    padded = ["  ".join(row) for row in align(rows, ">")]
    width = display_width(padded[0])
    lines = _plain_lines(table.caption) if table.caption else []
    remaining = iter(padded)
    for section in sections:
        lines += ["-" * width, *(next(remaining).rstrip() for _ in section)]
    lines.append("-" * width)
    for note in _plain_lines(table.notes):
        lines += wrap(note, max(width, _LEAST_NOTE_WIDTH))
    return "\n".join(lines)


def as_markdown(table: Any) -> str:
    heading = [" ".join(column).strip() for column in zip(*_headings(table), strict=True)]
    rows = [heading, *(row for block in _blocks(table) for row in block)]
    head, *body = align([[escape.markdown(cell).ljust(3) for cell in row] for row in rows], "^")
    dashes = ["-" * (display_width(cell) - 2) for cell in head]
    rule = [f":{line}{':' if at else '-'}" for at, line in enumerate(dashes)]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *body])
    caption, notes = (
        escape.markdown_paragraph(" ".join(_plain_lines(text or "")))
        for text in (table.caption, table.notes)
    )
    return "\n\n".join(filter(None, [caption, grid, notes]))


def as_csv(table: Any, square: bool) -> str:
    """`square` writes "(0.5)", which a spreadsheet would read as -0.5, in square brackets."""

    def bracketed(row: list[str]) -> list[str]:
        numbers = [_IN_PARENTHESES.fullmatch(cell) for cell in row]
        return [f"[{n[1]}]" if n else cell for n, cell in zip(numbers, row, strict=True)]

    body = [row for block in _blocks(table) for row in block]
    rows = [*map(bracketed, _headings(table)), *(map(bracketed, body) if square else body)]
    above, below = (
        [[line] + [""] * table.df.shape[1] for line in _plain_lines(text or "") if line]
        for text in (table.caption, table.notes)
    )
    out = io.StringIO()
    safe = (map(escape.spreadsheet, row) for row in [*above, *rows, *below])
    csv.writer(out, lineterminator="\n").writerows(safe)
    return out.getvalue().removesuffix("\n")


def as_great_table(table: Any, style: object) -> Any:
    """Great Tables moves columns together under equal headings, so those apart must differ."""
    table, columns = copy.copy(table), table.df.columns
    if columns.nlevels > 1:
        levels = [_told_apart(columns.get_level_values(at)) for at in range(columns.nlevels)]
        table.df = table.df.set_axis(type(columns).from_arrays(levels), axis="columns")
    return table.make(type="gt", gt_style=style)


def _told_apart(headings: Sequence[str]) -> list[str]:
    runs = [(heading, len(list(run))) for heading, run in groupby(headings)]
    distinct = []
    for at, (heading, length) in enumerate(runs):
        earlier = sum(other == heading for other, _ in runs[:at])
        distinct += [heading and heading + " " * earlier] * length
    return distinct


def as_html(table: Any, style: object) -> str:
    return as_notebook_html(as_great_table(table, style).as_raw_html())


def as_word(table: Any, style: object) -> Any:
    def safe(text: object) -> str:
        return _NOT_XML.sub(lambda sign: ascii(sign[0])[1:-1], "\n".join(_plain_lines(text)))

    return _rewritten(table, safe, safe).make(type="docx", docx_style=style)


def as_latex(table: Any, escaped: bool, style: object) -> str:
    """maketables writes cells as they are, so they are escaped here first."""
    if table.tab_label is not None and not re.fullmatch(r"[\w:.\-/ ]+", table.tab_label):
        raise FormulaError(f"tab_label={table.tab_label!r} may hold only letters, digits and :.-_/")
    if not escaped:
        return str(table.make(type="tex", tex_style=style))

    def safe(text: object) -> str:
        return escape.latex("\n".join(_plain_lines(text)))

    def safe_cell(text: object) -> str:
        return escape.latex_cell("\n".join(_plain_lines(text)))

    return str(_rewritten(table, safe, safe_cell).make(type="tex", tex_style=style))


def _rewritten(table: Any, text: Callable[[object], str], cell: Callable[[object], str]) -> Any:
    table = copy.copy(table)
    table.df = table.df.astype(str).rename(index=text, columns=text).map(cell)
    table.notes = text(table.notes)
    table.caption = table.caption and text(table.caption).replace("\n", " ")
    return table
