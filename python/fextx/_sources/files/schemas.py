"""One schema for files that store the same columns in different types."""

from __future__ import annotations

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import polars as pl

from fextx._errors import DataError
from fextx._messages import warn
from fextx._sources.files.file import File
from fextx._sources.files.part import FilePart, Request, map_columns
from fextx._sources.files.statistical import StatisticalPart


def unify(parts: Sequence[FilePart], request: Request) -> pl.Schema:
    """The types to which every part converts without loss. Parts without values have no say."""
    return pl.Schema({column: _column_type(parts, column, request) for column in request.columns})


def conform(frame: pl.DataFrame, schema: pl.Schema, file: File) -> pl.DataFrame:
    if frame.schema == schema:
        return frame
    try:
        return map_columns(frame, lambda name, values: _convert(name, values, schema[name], file))
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise file.error(f"its types do not fit the other files' ({cause})") from error


def _column_type(parts: Sequence[FilePart], column: str, request: Request) -> pl.DataType:
    typed = [part for part in parts if part.rows and part.schema[column] != pl.Null]
    if len({_family(part.schema[column]) for part in typed}) > 1:
        typed = [part for part in typed if _has_values(part, column)]
    if not typed:
        return pl.Float64()
    first = typed[0]
    family = _family(first.schema[column])
    for part in typed:
        if _family(part.schema[column]) != family:
            raise DataError(
                f"column {column!r} is {_describe(first.schema[column])} in {first.file.name} but "
                f"{_describe(part.schema[column])} in {part.file.name}; store it in one type"
            )
    if column in request.numeric and family == "text":
        raise first.file.error(f"column {column!r} must hold numbers, but is stored as text")
    _check_calendars(typed, column)
    types = list(dict.fromkeys(part.schema[column] for part in typed))
    if len(types) == 1:
        return types[0]
    return _text_type(column, types) if family == "text" else _common_type(types, family)


def _check_calendars(parts: Sequence[FilePart], column: str) -> None:
    """Dates that are read as their stored numbers must count alike in every file."""
    files = {}
    for part in parts:
        if isinstance(part, StatisticalPart) and part.schema[column].is_numeric():
            calendar = part.variables[column].calendar
            if calendar is not None:
                files[calendar.origin, calendar.tick] = part.file.name
    if len(files) > 1:
        raise DataError(
            f"column {column!r} holds dates that {' and '.join(files.values())} count from "
            "different days or in different units; store it in one way"
        )


def _has_values(part: FilePart, column: str) -> bool:
    return any(frame[column].null_count() < frame.height for frame in part.frames(2**18))


def _family(dtype: pl.DataType) -> str:
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "numbers"
    if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
        return "text"
    if isinstance(dtype, pl.Datetime) and dtype.time_zone is not None:
        return "times with a zone"
    if isinstance(dtype, pl.Date | pl.Datetime):
        return "dates"
    return "durations" if isinstance(dtype, pl.Duration) else str(dtype)


def _describe(dtype: pl.DataType) -> str:
    return "text" if _family(dtype) == "text" else str(dtype)


def _common_type(types: list[pl.DataType], family: str) -> pl.DataType:
    if family == "numbers":
        if not all(dtype.is_integer() or dtype == pl.Boolean for dtype in types):
            return pl.Float64()
        return pl.Int64() if any(dtype.is_signed_integer() for dtype in types) else pl.UInt64()
    units = {dtype.time_unit for dtype in types if isinstance(dtype, pl.Datetime | pl.Duration)}
    unit = min(units, key=["ns", "us", "ms"].index)
    if family == "durations":
        return pl.Duration(unit)
    zones = {dtype.time_zone for dtype in types if isinstance(dtype, pl.Datetime)}
    return pl.Datetime(unit, zones.pop() if len(zones) == 1 else "UTC")


def _text_type(column: str, types: list[pl.DataType]) -> pl.DataType:
    orders = [dtype.categories.to_list() for dtype in types if isinstance(dtype, pl.Enum)]
    if len(orders) < len(types):
        return pl.String()
    if ordered := common_order(orders):
        return ordered
    if any(order != sorted(order) for order in orders):
        warn(
            f"the files do not agree on one order for the levels of column {column!r}, so they "
            "are ordered as text; give ref to choose the reference"
        )
    return pl.String()


def common_order(orders: Sequence[Sequence[str]]) -> pl.Enum | None:
    """The order of all the levels, if just one agrees with each of these."""
    graph: TopologicalSorter[str] = TopologicalSorter()
    for order in orders:
        for i, level in enumerate(order):
            graph.add(level, *order[max(i - 1, 0) : i])
    try:
        graph.prepare()
    except CycleError:
        return None
    levels: list[str] = []
    while len(ready := graph.get_ready()) == 1:
        levels += ready
        graph.done(*ready)
    return None if ready else pl.Enum(levels)


def _convert(column: str, values: pl.Series, dtype: pl.DataType, file: File) -> pl.Series:
    if values.dtype == dtype:
        return values
    if values.null_count() == len(values):
        return pl.Series([], dtype=dtype).extend_constant(None, len(values))
    if isinstance(values.dtype, pl.Enum | pl.Categorical):
        values = values.cast(pl.String)
    converted = values.cast(dtype, strict=False)
    if values.dtype.is_integer() or values.dtype.is_temporal():
        changed = converted.cast(values.dtype, strict=False).ne_missing(values)
        if changed.any():
            raise file.error(
                f"the value {values.filter(changed)[0]} in column {column!r} does not fit "
                f"{dtype}, which the other files call for; store the column in one type"
            )
    return converted
