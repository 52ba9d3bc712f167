"""What every reader is asked for, and what it gives back."""

from __future__ import annotations

import importlib
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Protocol

import polars as pl

from fextx._errors import FextxError
from fextx._messages import nearest
from fextx._model.formula.dialects import advice_for_column
from fextx._model.read_options import ReadOptions
from fextx._sources.files.file import File

# Spreadsheets and web pages leave no-break spaces, zero-width spaces and stray marks in cells.
PADDING = " \t\n\r\x0b\x0c\x1a\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"
_NUMBER = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
_YEAR = re.compile(r"(?:19|20)[0-9]{2}")


class MissingReaderError(FextxError, ImportError):
    """The library that reads this form of file is not installed."""


@dataclass(frozen=True)
class Request:
    """The columns to read. One that is neither `numeric` nor in `labels` may be either."""

    columns: tuple[str, ...]
    numeric: frozenset[str]
    labels: frozenset[str]
    text: frozenset[str]  # labels that stay text even if they could be numbers or dates
    regressors: frozenset[str]  # neither numeric nor labels, and read by no polars expression
    options: ReadOptions


class FilePart(Protocol):
    """The requested columns of one file. It holds no open file, and so can be pickled."""

    @property
    def file(self) -> File: ...
    @property
    def rows(self) -> int: ...
    @property
    def schema(self) -> pl.Schema: ...
    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        """All rows in order, about `rows` at a time, or in whatever way is quickest."""

    def split(self) -> Sequence[FilePart]:
        """Consecutive ranges of rows that can be read apart."""


def map_columns(
    frame: pl.DataFrame, convert: Callable[[str, pl.Series], pl.Series]
) -> pl.DataFrame:
    """Converts each column under a neutral name, since polars takes `^a$` for a pattern."""
    return pl.DataFrame({s.name: convert(s.name, s.alias("values")) for s in frame})


def composed(text: str) -> str:
    """With accents composed, unless it is far too long for a name: that takes quadratic time."""
    return unicodedata.normalize("NFC", text) if len(text) <= 1000 else text


def tidy_name(name: str) -> str:
    """A column's name apart from padding, line wrapping and the way its accents are encoded."""
    return " ".join(composed(name).strip(PADDING).split())


def locate_columns(file: File, names: Sequence[str], columns: Sequence[str]) -> dict[str, int]:
    """The position of each column among a file's `names`."""
    tidied = [tidy_name(name) for name in names]
    positions = {}
    for column in columns:
        wanted = tidy_name(column)
        found = [i for i, name in enumerate(names) if name == column]
        found = found or [i for i, name in enumerate(tidied) if name == wanted]
        if len(found) > 1:
            raise file.error(f"{len(found)} columns are named {column!r}; rename all but one")
        if not found:
            hint = _advice_on_header(tidied) or advice_for_column(wanted, tidied)
            hint = hint or nearest(wanted, (name[:60] for name in tidied if name))
            raise file.error(f"there is no column {column!r}. {hint}")
        positions[column] = found[0]
    return positions


def _advice_on_header(names: Sequence[str]) -> str | None:
    """Years may well head columns, but fractions and small numbers seldom do."""
    numbers = [name for name in names if _NUMBER.fullmatch(name)]
    if 2 * len(numbers) < len(names) or all(_YEAR.fullmatch(name) for name in numbers):
        return None
    shown = ", ".join(name[:20] for name in names[:4])
    return (
        f"The names look like a row of data: {shown}. If there is no header, give "
        "ReadOptions(column_names=[...])."
    )


def import_reader(module: str, extra: str, file: File) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingReaderError(
            f"reading {file.name} needs {module}: pip install 'fextx[{extra}]'"
        ) from error
