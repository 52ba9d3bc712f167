"""Polars columns. Each crosses through its own Arrow stream, which copies and rechunks nothing."""

from typing import Any, cast

import polars as pl

from fextx._core import Column
from fextx._model.dates import Times
from fextx._sources.tables.values import FLOAT_DIGITS, Values, all_missing, coded, text, unsupported

_NUMBERS = frozenset(
    {pl.Boolean, pl.Float32, pl.Float64}
    | {pl.Int8, pl.Int16, pl.Int32, pl.Int64}
    | {pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64}
)
# Categoricals share one list of labels in the process, which may be far longer than a short column.
_ROWS_WORTH_CODES = 50_000


def from_polars(name: str, series: pl.Series) -> Values:
    dtype = series.dtype
    base = type(dtype)
    if base in _NUMBERS:
        return _numbers(series, dtype)
    if base is pl.String:
        return _text(series, dtype)
    if base is pl.Date or base is pl.Datetime:
        times = Times(series.to_numpy, getattr(dtype, "time_zone", None))
        return Values(Column.from_arrow(series), "time", dtype, times=times)
    if isinstance(dtype, pl.Enum):
        return _coded(series, dtype.categories, ordered=True)
    if isinstance(dtype, pl.Categorical):
        if len(series) < _ROWS_WORTH_CODES:
            return _text(series.cast(pl.String), dtype)
        listed = hasattr(dtype.categories, "to_series")  # not in early releases of polars
        labels = dtype.categories.to_series() if listed else cast(Any, series.cat).get_categories()
        return _coded(series, labels, ordered=False)
    if dtype.is_float():
        return _numbers(series.cast(pl.Float32), dtype)
    if dtype.is_numeric():
        return _narrowed(series)
    if base is pl.Null:
        return all_missing(len(series))
    raise unsupported(name, dtype, duration=base is pl.Duration or base is pl.Time)


def _numbers(series: pl.Series, dtype: pl.DataType, rounded: bool = False) -> Values:
    column = Column.from_arrow(series)
    return Values(column, "number", dtype, lambda: series.cast(pl.Float64).to_numpy(), rounded)


def _coded(series: pl.Series, labels: pl.Series, ordered: bool) -> Values:
    codes = series.to_physical()
    return coded(_numbers(codes, codes.dtype), _text(labels, series.dtype), ordered)


def _text(series: pl.Series, dtype: pl.DataType) -> Values:
    def equals(wanted: str) -> Any:
        return (series == wanted).cast(pl.Float64).to_numpy()

    return text(Column.from_arrow(series), dtype, equals, lambda rows: series[rows].to_list())


def _narrowed(series: pl.Series) -> Values:
    """Decimals and 128-bit integers, as 64-bit integers if they all fit and else as floats."""
    if not getattr(series.dtype, "scale", 0):
        for integer in (pl.Int64, pl.UInt64):
            narrow = series.cast(integer, strict=False)
            if narrow.null_count() == series.null_count():
                return _numbers(narrow, series.dtype)
    digits = series.to_physical().cast(pl.Float64).abs()
    rounded = (digits >= 10.0**FLOAT_DIGITS).any()
    return _numbers(series.cast(pl.Float64), series.dtype, rounded)
