"""A table that maketables has assembled, as text, Markdown, HTML or LaTeX."""

import copy
import re
from collections.abc import Sequence
from itertools import groupby, zip_longest
from typing import Any

from fextx._errors import FormulaError
from fextx._report import escape
from fextx._results.printing.layout import align, wrap
from fextx._results.printing.summary import as_notebook_html
from fextx._text import display_width, plain

_LEAST_NOTE_WIDTH = 60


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


def as_html(table: Any, style: object) -> str:
    return as_notebook_html(table.make(type="gt", gt_style=style).as_raw_html())


def as_latex(table: Any, escaped: bool, style: object) -> str:
    """maketables writes cells as they are, so they are escaped here first."""
    if table.tab_label is not None and not re.fullmatch(r"[\w:.\-/ ]+", table.tab_label):
        raise FormulaError(f"tab_label={table.tab_label!r} may hold only letters, digits and :.-_/")
    if not escaped:
        return str(table.make(type="tex", tex_style=style))

    def safe(text: object) -> str:
        return escape.latex("\n".join(_plain_lines(text)))

    table = copy.copy(table)
    cells = table.df.astype(str).rename(index=safe, columns=safe)
    table.df = cells.map(lambda cell: escape.latex_cell("\n".join(_plain_lines(cell))))
    table.notes = safe(table.notes)
    table.caption = table.caption and safe(table.caption).replace("\n", " ")
    return str(table.make(type="tex", tex_style=style))
