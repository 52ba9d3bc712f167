"""From the tallies of all the files' cells to each column's type."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import polars as pl

from fextx._messages import warn
from fextx._sources.files.dates import date_formats
from fextx._sources.files.decimals import decimal_marks
from fextx._sources.files.file import File
from fextx._sources.files.part import Request, composed
from fextx._sources.files.spellings import NUMBERS, SAMPLES, WORDS, Tally
from fextx._sources.files.survey import Survey, TextPart

_FLOAT_DIGITS, _INTEGER_DIGITS = 15, 18
_TYPEWRITER = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2011\u2013\u2014", "''\"\"----")


def settle(surveys: Sequence[Survey], request: Request) -> list[TextPart]:
    """The tables with types that hold for all of them together."""
    dated = {c: formats for c in request.columns if (formats := _dated(surveys, c, request))}
    undated = [column for column in request.columns if column not in dated]
    measured = [column for column in undated if _holds_numbers(surveys, column, request)]
    marks = decimal_marks(surveys, measured)
    schema, words = pl.Schema(), set(request.text)
    for column in request.columns:
        tallies = [survey.tallies[column] for survey in surveys]
        if column in dated:
            schema[column] = pl.Date()
        elif column in measured:
            schema[column] = _number_type(surveys, column, marks)
        elif column in request.text:
            schema[column] = pl.String()
        elif (dtype := _label_type(tallies, marks)) != pl.String:
            schema[column] = dtype
        else:
            schema[column] = dtype
            _warn_of_doubtful_dates(surveys, column)
            if not all(_is_digits(tally) for tally in tallies):
                words.add(column)
                _warn_of_lookalikes(surveys, column)
                if request.options.missing is None:
                    _warn_of_markers(surveys, column)
    parts = []
    for i, survey in enumerate(surveys):
        missing = {
            column: survey.missing + (() if column in words else tuple(tally.markers))
            for column, tally in survey.tallies.items()
        }
        own = {column: formats[i] for column, formats in dated.items()}
        parts.append(TextPart(survey.cells, survey.rows, schema, marks[i], missing, own))
    return parts


def _is_digits(tally: Tally) -> bool:
    return bool(tally.forms & {"digits", "date"}) or not (tally.is_label or tally.count(*WORDS))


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
                elif "date" in tally.forms:
                    advice = "name the dates' format, as in ReadOptions(date_format='%d/%m/%Y')"
                elif re.fullmatch(r"\([^0-9]*[0-9].*\)|.*[0-9]-", stray.text):
                    advice = "save the column with a minus sign before each negative number"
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


def _number_type(surveys: Sequence[Survey], column: str, marks: Sequence[str]) -> pl.DataType:
    tallies = [survey.tallies[column] for survey in surveys]
    seen: set[str] = set()
    for survey, tally in zip(surveys, tallies, strict=True):
        for symbol, line in tally.currencies.items():
            seen.add(symbol)
            if len(seen) > 1:
                problem = f"column {column!r} mixes the currencies {' and '.join(sorted(seen))}"
                raise survey.cells.file.error(problem, line)
    return pl.Int64() if _all_are("whole", _INTEGER_DIGITS, tallies, marks) else pl.Float64()


def _label_type(tallies: Sequence[Tally], marks: Sequence[str]) -> pl.DataType:
    if _all_are("whole", _INTEGER_DIGITS, tallies, marks):
        return pl.Int64()
    if _all_are("fraction", _FLOAT_DIGITS, tallies, marks):
        return pl.Float64()
    return pl.Boolean() if all("boolean" in tally.forms for tally in tallies) else pl.String()


def _all_are(form: str, width: int, tallies: Sequence[Tally], marks: Sequence[str]) -> bool:
    return all(
        form + mark in tally.forms and tally.width <= width
        for tally, mark in zip(tallies, marks, strict=True)
    )


def _dated(surveys: Sequence[Survey], column: str, request: Request) -> list[list[str]] | None:
    """Each file's formats, if the column holds dates."""
    tallies = [survey.tallies[column] for survey in surveys]
    # With a format such as %Y.%m, measurements would pass for dates.
    are_numbers = column not in request.labels and not any(t.count(*WORDS) for t in tallies)
    if are_numbers or column in request.text:
        return None
    files = [survey.cells.file for survey in surveys]
    return date_formats([tally.dates for tally in tallies], files, column)


def _warn_of_doubtful_dates(surveys: Sequence[Survey], column: str) -> None:
    if all("date" in survey.tallies[column].forms for survey in surveys):
        _warn(
            next(survey.cells.file for survey in surveys if survey.tallies[column].width),
            f"column {column!r} looks like dates, but their format is in doubt, so they are "
            "ordered as text; name it, as in ReadOptions(date_format='%d/%m/%Y')",
        )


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


def _warn_of_lookalikes(surveys: Iterable[Survey], column: str) -> None:
    """A word processor's apostrophe or dash splits a level in two, and the eye does not see it."""
    seen: dict[str, str] = {}
    for survey in surveys:
        for cell, line in survey.tallies[column].labels.items():
            label = composed(cell).replace("\u00a0", " ")
            other = seen.setdefault(" ".join(label.translate(_TYPEWRITER).split()), label)
            if other != label:
                problem = (
                    f"{label!r} and {other!r} in column {column!r} differ only in punctuation or "
                    "spacing, and are kept as two levels; make them alike if they are one"
                )
                _warn(survey.cells.file, problem, line)
                return


def _warn(file: File, problem: str, line: int | None = None) -> None:
    warn(str(file.error(problem, line)))
