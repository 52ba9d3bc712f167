"""Stata, SPSS and SAS columns, which store numbers and may show them as labels or dates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import polars as pl

from fextx._messages import warn
from fextx._sources.files.calendars import Calendar, calendar_of
from fextx._sources.files.decoding import UndecodableError
from fextx._sources.files.file import File
from fextx._sources.files.part import Request, locate_columns, map_columns
from fextx._sources.files.readstat import StatisticalForm, StoredTable

# pyreadstat makes a Python object of every cell, about 40 bytes each.
SLICE_CELLS = 2**21


@dataclass(frozen=True)
class StoredColumn:
    """How one column is read."""

    stored_name: str
    dtype: pl.DataType
    # The name of each code. The values are these names if `dtype` is an Enum, else the codes.
    labels: dict[Any, str] = field(default_factory=dict)
    # The values are dates or times if `dtype` says so, else this calendar's numbers.
    calendar: Calendar | None = None
    is_binary: bool = False  # its only codes are 0 and 1
    label: str = ""  # of the variable itself
    is_coded: bool = False  # it is read as numbers, though every value has a label

    def code_of(self, level: str) -> float | None:
        """The number that stands for a label or an ISO date, in a column read as numbers."""
        if not self.dtype.is_numeric():
            return None
        for code, label in self.labels.items():
            if label == level:
                return float(code)
        if self.calendar is not None:
            with suppress(ValueError):
                return self.calendar.number(datetime.fromisoformat(level))
        return None


@dataclass(frozen=True)
class StatisticalPart:
    table: StoredTable
    variables: dict[str, StoredColumn]
    rows: int

    @property
    def file(self) -> File:
        return self.table.file

    @property
    def schema(self) -> pl.Schema:
        return pl.Schema({column: each.dtype for column, each in self.variables.items()})

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        names = {column: each.stored_name for column, each in self.variables.items()}
        for frame in _slices(self.table, names):
            with self.file.reading(f"a {self.table.product} file"):
                typed = map_columns(frame, self._typed)
            yield typed

    def split(self) -> list[StatisticalPart]:
        return [self]

    def _typed(self, column: str, values: pl.Series) -> pl.Series:
        variable = self.variables[column]
        dtype = variable.dtype
        if values.null_count() == len(values):
            return pl.Series([], dtype=dtype).extend_constant(None, len(values))
        if variable.calendar is not None and dtype.is_temporal():
            return variable.calendar.times(values, dtype)
        if isinstance(dtype, pl.Enum):
            codes = values if values.dtype == pl.String else values.cast(pl.Float64)
            values = codes.replace_strict(variable.labels, default=None, return_dtype=pl.String)
        elif dtype == pl.String and self.table.as_bytes:
            values = values.replace({s: self.table.text(s) for s in values.drop_nulls().unique()})
        return values.cast(dtype)


@dataclass
class _Seen:
    """What the values of one column have shown so far."""

    declared: dict[Any, str]
    is_label: bool
    calendar: Calendar | None
    codes: set[Any] | None  # None where they are not needed to name levels
    dtype: pl.DataType = field(default_factory=pl.Null)
    time_type: pl.DataType | None = None
    accented: set[str] = field(default_factory=set)  # of texts that are still bytes

    def add(self, values: pl.Series, as_bytes: bool) -> None:
        is_text = values.dtype == pl.String
        if self.dtype != pl.Float64:
            self.dtype = pl.Int64() if _is_whole(values) else values.dtype
        if is_text and as_bytes:
            self.accented.update(values.filter(values.str.contains(r"[^\x00-\x7f]")).unique())
        if self.calendar is not None:
            found = None if is_text else self.calendar.type_of(values)
            if found is None:
                self.calendar = None
            if self.time_type != pl.Datetime or found is None:
                self.time_type = found
        if self.codes is not None:
            self.codes.update(values.drop_nulls().unique())
            # A measurement with a few labelled values, such as 99 for "99 or more".
            if not (is_text or self.is_label or self.codes <= self.declared.keys()):
                self.codes = None


def open_statistical(file: File, form: StatisticalForm, request: Request) -> StatisticalPart:
    table = StoredTable(file, form, request.options.encoding)
    try:
        return _open(table, request)
    except UndecodableError:
        return _open(replace(table, as_bytes=True), request)


def _open(table: StoredTable, request: Request) -> StatisticalPart:
    """Reads the file through once, for the rows, the types and the codes that occur."""
    _, about = table.load(metadataonly=True)
    decoded = [table.text(name, errors="replace") for name in about.column_names]
    positions = locate_columns(table.file, decoded, request.columns)
    names = {column: about.column_names[i] for column, i in positions.items()}
    seen = {}
    for column, name in names.items():
        declared = about.variable_value_labels.get(name, {})
        seen[column] = _Seen(
            declared,
            is_label=column in request.labels,
            calendar=calendar_of(table.product, about.original_variable_types.get(name)),
            codes=set() if declared else None,
        )
    rows = 0
    for frame in _slices(table, names):
        rows += frame.height
        for values in frame:
            if values.null_count() < len(values):
                seen[values.name].add(values.alias("values"), table.as_bytes)
    if about.number_rows is not None and rows < about.number_rows:
        problem = f"the file is cut short: it holds {rows} of its {about.number_rows} rows"
        raise table.file.error(problem)
    variables = {}
    for column, name in names.items():
        label = table.text(about.column_names_to_labels.get(name) or "", errors="replace").strip()
        variable = _variable(table, column, name, seen[column], request)
        variables[column] = replace(variable, label=label)
    return StatisticalPart(table, variables, rows)


def _slices(table: StoredTable, names: dict[str, str]) -> Iterator[pl.DataFrame]:
    return table.slices(names, max(1, SLICE_CELLS // len(names)))


def _variable(
    table: StoredTable, column: str, name: str, seen: _Seen, request: Request
) -> StoredColumn:
    is_text, codes = seen.dtype == pl.String, seen.codes or set()
    is_coded = column in request.numeric and bool(codes)
    codes = set() if is_coded else codes
    labelled = codes & seen.declared.keys()
    table.warn_of_guess(column, seen.accented.union(seen.declared[code] for code in labelled))
    labels = _level_names(table, seen.declared, codes, is_text) if seen.declared else {}
    if labelled:
        return StoredColumn(name, pl.Enum(labels.values()), labels, is_binary=codes <= {0, 1})
    wants_numbers = column in request.numeric or column in request.regressors
    if seen.time_type is None or wants_numbers:
        return StoredColumn(name, seen.dtype, labels, seen.calendar, is_coded=is_coded)
    if column not in request.labels:
        _warn_of_origin(table, column, name)
    return StoredColumn(name, seen.time_type, calendar=seen.calendar)


def _warn_of_origin(table: StoredTable, column: str, name: str) -> None:
    """An expression may have been written for the numbers that pyreadstat gives for this format."""
    frame, _ = table.load(usecols=[name], row_limit=1)
    if not frame[name].dtype.is_temporal():
        problem = (
            f"column {column!r} is read as dates, which polars counts from 1970; for "
            f"{table.product}'s own numbers, write I({column}) in the formula"
        )
        warn(str(table.file.error(problem)))


def _is_whole(values: pl.Series) -> bool:
    """SPSS and SAS have no integers, and the year 1990 should not be named 1990.0.

    From 2^53 on a float is whole only because it has lost digits, and so it stays a float.
    """
    return values.dtype.is_float() and bool(((values % 1 == 0) & (values.abs() < 2**53)).all())


def _level_names(
    table: StoredTable, declared: dict[Any, str], seen: set[Any], is_text: bool
) -> dict[Any, str]:
    """A different name for each code, in the codes' order. Labels of missing codes are left out."""
    codes = sorted(code for code in seen | declared.keys() if isinstance(code, str) == is_text)
    spelt, names = {}, {}
    for code in codes:
        errors = "strict" if code in seen else "replace"
        spelt[code] = table.text(code, errors) if is_text else repr(float(code)).removesuffix(".0")
        names[code] = table.text(declared.get(code, ""), errors) or spelt[code]
    while max((uses := Counter(names.values())).values(), default=0) > 1:
        if len(set(spelt.values())) < len(spelt):
            spelt = {code: ascii(code) for code in codes}  # one text, stored in two encodings
        names = {c: f"{name} ({spelt[c]})" if uses[name] > 1 else name for c, name in names.items()}
    return {code if is_text else float(code): name for code, name in names.items()}
