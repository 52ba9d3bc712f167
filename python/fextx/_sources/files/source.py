"""Any number of files, of any form, as one table that can be read again and again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from fextx._errors import DataError, FormulaError
from fextx._messages import recording_warnings
from fextx._model.dates import TimeScale
from fextx._model.read_options import ReadOptions
from fextx._sources.files.file import PathLike
from fextx._sources.files.forms import open_parts
from fextx._sources.files.part import FilePart, Request
from fextx._sources.files.paths import find_files
from fextx._sources.files.schemas import conform, unify
from fextx._sources.files.statistical import StatisticalPart, StoredColumn


@dataclass(frozen=True)
class FileSource:
    """The files' rows, one file after another. Reading raises `DataError` if a file has changed."""

    schema: pl.Schema
    _parts: tuple[FilePart, ...] = field(repr=False)
    # What the readers warned of when the files were opened.
    warnings: tuple[str, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [part.file.path for part in self._parts]

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self._parts)

    @property
    def size_hint(self) -> int:
        """About how many bytes `read` would hold. A short text takes 16."""
        return self.rows * sum(16 if dtype == pl.String else 8 for dtype in self.schema.values())

    @property
    def zero_labels(self) -> Mapping[str, str]:
        """The level of code 0, for each column of value labels whose only codes are 0 and 1."""
        labels = {}
        for column in self.schema:
            variables = self._variables(column)
            if variables and all(variable.is_binary for variable in variables):
                names = {variable.labels.get(0, "0") for variable in variables}
                if len(names) == 1:
                    labels[column] = names.pop()
        return labels

    @property
    def variable_labels(self) -> Mapping[str, str]:
        """The label of each column on which the Stata, SPSS or SAS files agree."""
        found = {
            column: {variable.label for variable in self._variables(column)} - {""}
            for column in self.schema
        }
        return {column: labels.pop() for column, labels in found.items() if len(labels) == 1}

    def is_coded(self, column: str) -> bool:
        """Whether it would be categories, had it not been asked for as numbers."""
        variables = self._variables(column) if column in self.schema else []
        return bool(variables) and all(variable.is_coded for variable in variables)

    def code_of(self, column: str, level: str) -> float | None:
        """The number that a value label or an ISO date has in a column that is read as numbers."""
        variables = self._variables(column) if column in self.schema else []
        codes = {variable.code_of(level) for variable in variables} - {None}
        return codes.pop() if len(codes) == 1 else None

    def time_scale(self, column: str) -> TimeScale | None:
        """How a column of dates counts time, if it is read as the files' own numbers."""
        if column not in self.schema or not self.schema[column].is_numeric():
            return None
        calendars = (variable.calendar for variable in self._variables(column))
        return next((calendar.scale for calendar in calendars if calendar is not None), None)

    def read(self) -> pl.DataFrame:
        return pl.concat(self._frames(None), rechunk=False)

    def batches(self, rows: int) -> Iterator[pl.DataFrame]:
        """The rows of `read`, at most `rows` at a time."""
        if rows < 1:
            raise ValueError(f"a batch needs at least one row, not {rows}")
        for frame in self._frames(rows):
            for offset in range(0, frame.height, rows):
                yield frame.slice(offset, rows)
            del frame

    def split(self) -> list[FileSource]:
        """Sources with this schema that hold these rows between them, in order."""
        pieces = [piece for part in self._parts if part.rows for piece in part.split()]
        return [FileSource(self.schema, (piece,)) for piece in pieces]

    def _variables(self, column: str) -> list[StoredColumn]:
        """The column in each file that has values, if all are from Stata, SPSS or SAS."""
        parts = [part for part in self._parts if part.rows and part.schema[column] != pl.Null]
        variables = [part.variables[column] for part in parts if isinstance(part, StatisticalPart)]
        return variables if len(variables) == len(parts) else []

    def _frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        self._check_unchanged()
        for part in self._parts:
            for frame in part.frames(rows) if part.rows else ():
                if frame.height:
                    yield conform(frame, self.schema, part.file)
                del frame
        self._check_unchanged()

    def _check_unchanged(self) -> None:
        for part in self._parts:
            part.file.check_unchanged()


def open_source(
    source: PathLike | Sequence[PathLike],
    *,
    columns: Iterable[str],
    numeric: Iterable[str] = (),
    labels: Iterable[str] = (),
    text: Iterable[str] = (),
    regressors: Iterable[str] = (),
    options: ReadOptions | None = None,
) -> FileSource:
    """Finds the files and settles the type of each of `columns`.

    Columns in `numeric` must be numbers, and those in `labels` serve only as ids. Any other is
    whichever its values make it. A text file is read through once here, so that every fault in it
    shows before the fit starts. Labels in `text` are to match text from elsewhere, so they stay
    text even if this file has only digits for them. A Stata, SPSS or SAS date is the file's own
    number if it is in `numeric` or among the plain `regressors`.
    """
    if options is not None and not isinstance(options, ReadOptions):
        raise FormulaError(f"read_options must be a fextx.ReadOptions, not {options!r}")
    numbers = frozenset(numeric)
    request = Request(
        tuple(dict.fromkeys(columns)),
        numbers,
        frozenset(labels) - numbers,
        frozenset(text).intersection(labels) - numbers,
        frozenset(regressors).difference(numbers, labels),
        options or ReadOptions(),
    )
    if not request.columns:
        raise DataError("the model uses no column of the file; pass a data frame instead")
    with recording_warnings() as warnings:
        parts = open_parts(find_files(source), request)
        schema = unify(parts, request)
    return FileSource(schema, tuple(parts), tuple(dict.fromkeys(warnings)))
