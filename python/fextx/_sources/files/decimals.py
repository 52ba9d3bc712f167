"""Whether 1.234 and 1,234 are fractions or thousands. A file has one decimal mark."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from fextx._sources.files.spellings import WORDS, Tally
from fextx._sources.files.survey import Survey

_AMBIGUOUS = {".": "point or thousands", ",": "comma or thousands"}
_CERTAIN = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
# One slip of the keyboard must not multiply a column by a thousand.
_VOTES_FOR_THOUSANDS = 3


def decimal_marks(surveys: Sequence[Survey], columns: list[str]) -> list[str]:
    """Each file's mark, from the `columns` that are measurements. Raises where cells disagree."""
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
