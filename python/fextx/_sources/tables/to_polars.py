"""Columns of any library as polars Series, for expressions and output, without pyarrow."""

from __future__ import annotations

import functools
import numbers
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import DataError
from fextx._sources.tables.from_numpy import is_missing
from fextx._sources.tables.libraries import is_arrow, is_instance, zone_name


def to_polars(name: str, column: Any, keep_nan: bool = False) -> pl.Series:
    """The NaN with which pandas marks a missing float becomes null, unless `keep_nan`."""
    try:
        return _series(column, keep_nan).alias(name)
    except MemoryError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).split("\n")[0]
        raise DataError(
            f"polars cannot take column {name!r}: {cause}. Convert it to numbers, text or dates."
        ) from error


@functools.cache
def polars_zone(zone: str | None) -> str | None:
    """The zone, or UTC, which keeps the instants, for one such as +05:30 that polars refuses."""
    try:
        pl.Series([0]).cast(pl.Datetime("us", zone))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return "UTC"
    return zone


def _series(column: Any, keep_nan: bool) -> pl.Series:
    if isinstance(column, pl.Series):
        return column
    if is_instance(column, "pandas", "Series", "Index") or is_instance(
        column, "pandas.api.extensions", "ExtensionArray"
    ):
        return _of_pandas(column, keep_nan)
    if is_arrow(column):
        return _of_arrow(column)
    if hasattr(column, "__array__"):
        return _of_numpy(np.asanyarray(column))
    return _of_objects(list(column), keep_nan)


def _of_numpy(array: NDArray[Any], keep_nan: bool = True) -> pl.Series:
    if array.dtype.kind in "OUT":
        return _of_objects(array.tolist(), keep_nan)
    if isinstance(array, np.ma.MaskedArray):
        return _with_nulls(_of_numpy(array.data), np.ma.getmaskarray(array))
    if array.dtype.kind in "mM":
        unit = np.datetime_data(array.dtype)[0]
        if array.dtype.kind == "M" and unit in ("Y", "M", "W"):
            array = array.astype("datetime64[D]")
        elif unit in ("h", "m", "s") or (array.dtype.kind == "m" and unit in ("W", "D")):
            array = array.astype(f"{array.dtype.kind}8[ms]")
    elif array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8):
        array = array.astype(np.float64)
    native = np.require(array, array.dtype.newbyteorder("="), ["C", "A"])
    return pl.Series(native, nan_to_null=not keep_nan)


def _of_objects(items: list[Any], keep_nan: bool) -> pl.Series:
    if set(map(type, items)) <= {str, type(None)} and any(items):
        return pl.Series(items, dtype=pl.String)
    present = [None if is_missing(item) else item for item in items]
    types = set(map(type, present)) - {type(None)}
    is_float = [issubclass(kind, float | np.floating) for kind in types]
    if any(is_float) and all(issubclass(kind, numbers.Real) for kind in types):
        if keep_nan:
            pairs = zip(items, present, strict=True)
            present = [item if isinstance(item, float) else kept for item, kept in pairs]
        return pl.Series([None if item is None else float(item) for item in present])
    if types and all(issubclass(kind, str) for kind in types):
        return pl.Series([None if item is None else str.__str__(item) for item in present])
    return pl.Series(present)


def _of_arrow(array: Any) -> pl.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(array.type) and pa.types.is_timestamp(array.type.value_type):
        array = array.cast(array.type.value_type)
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.timestamp(array.type.unit, polars_zone(array.type.tz)))
    return pl.Series(array)


def _of_pandas(column: Any, keep_nan: bool) -> pl.Series:
    import pandas as pd

    dtype, array = column.dtype, getattr(column, "array", column)
    if isinstance(dtype, np.dtype):
        return _of_numpy(np.asarray(column), keep_nan)
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return _of_arrow(cast(Any, array).__arrow_array__())
    if isinstance(dtype, pd.CategoricalDtype):
        labels = _of_pandas(array.categories, keep_nan)
        if labels.dtype == pl.String:
            labels = labels.cast(pl.Categorical)
        return labels.gather(_with_nulls(pl.Series(array.codes), array.codes < 0))
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = _of_numpy(np.asarray(array.tz_convert(None))).dt.replace_time_zone("UTC")
        return utc.dt.convert_time_zone(polars_zone(zone_name(dtype.tz)) or "UTC")
    missing = np.asarray(pd.isna(array))
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype | pd.StringDtype):
        return _with_nulls(pl.Series([str(item) for item in array], dtype=pl.String), missing)
    if hasattr(dtype, "numpy_dtype"):  # nullable numbers and booleans
        filled = array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _with_nulls(_of_numpy(filled), missing)
    return _of_numpy(np.asarray(array), keep_nan)


def _with_nulls(series: pl.Series, missing: NDArray[np.bool_]) -> pl.Series:
    return pl.select(pl.when(pl.Series(~missing)).then(series)).to_series()
