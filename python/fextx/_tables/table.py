"""A frame in memory, whose columns are converted when they are first used."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import polars as pl

from fextx._errors import DataError
from fextx._messages import nearest
from fextx._tables.from_numpy import from_numpy, from_objects
from fextx._tables.from_polars import from_polars
from fextx._tables.values import Values


class Table:
    """Columns of one length, each still in its own library's form."""

    def __init__(self, columns: Mapping[str, Any], rows: int) -> None:
        self.columns = columns
        self.rows = rows
        self._converted: dict[str, Values] = {}

    def values(self, name: str) -> Values:
        if name not in self._converted:
            try:
                self._converted[name] = _convert(name, self.columns[name])
            except UnicodeError as error:
                raise DataError(f"Column {name!r} holds text that is not valid: {error}") from error
        return self._converted[name]

    def slices(self, rows: int) -> Iterator[Table]:
        for start in range(0, self.rows, rows):
            stop = min(start + rows, self.rows)
            parts = {
                name: getattr(column, "iloc", column)[start:stop]
                for name, column in self.columns.items()
            }
            yield Table(parts, stop - start)

    def to_polars(self, names: Collection[str]) -> pl.DataFrame:
        return pl.DataFrame([_series(name, self.columns[name]) for name in names])


def as_table(data: object, names: Collection[str]) -> Table:
    """The named columns of a polars, pandas or Arrow frame, or of a mapping of arrays."""
    if isinstance(data, pl.DataFrame):
        return Table(_pick(names, data.columns, data.get_column), data.height)
    if _is(data, "pandas", "DataFrame") or _is(data, "pyarrow", "Table", "RecordBatch"):
        frame: Any = data
        keys = frame.column_names if _is_arrow(data) else frame.columns.tolist()
        return Table(_pick(names, keys, frame.__getitem__), len(frame))
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _of_arrays(_pick(names, list(data), data.__getitem__), data)
    if _is(data, "dask.dataframe", "DataFrame"):
        raise DataError("A Dask DataFrame is fitted with fextx.distributed.feols.")
    if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
        return as_table(pl.DataFrame(cast(Any, data)), names)
    raise DataError(
        "data must be a polars, pandas or Arrow frame, a mapping of arrays or a path, "
        f"not a {type(data).__name__}."
    )


def check_names(names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise DataError(f"The data has no column {name!r}. {nearest(name, known)}")


def _is(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that is not in use."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)


def _is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def _pick(names: Collection[str], keys: Sequence[Any], get: Callable[[Any], Any]) -> dict[str, Any]:
    by_name = {str(key): key for key in keys}
    check_names(names, by_name)
    if len(by_name) < len(keys):
        for name in names:
            if sum(str(key) == name for key in keys) > 1:
                raise DataError(f"The data has several columns named {name!r}.")
    return {name: get(by_name[name]) for name in names}


def _of_arrays(columns: dict[str, Any], whole: Mapping[Any, Any]) -> Table:
    # A model without columns, such as a bare intercept, still predicts one value a row.
    measured = columns or dict(list(whole.items())[:1])
    lengths = {}
    for name, column in measured.items():
        sliceable = hasattr(column, "__len__") and hasattr(column, "__getitem__")
        scalar = isinstance(column, str | bytes | Mapping) or getattr(column, "ndim", 1) == 0
        if scalar or not sliceable:
            raise DataError(f"Column {name!r} must be an array, not a {type(column).__name__}.")
        lengths[len(column)] = name
    if len(lengths) > 1:
        listed = ", ".join(f"{name!r} has {rows}" for rows, name in lengths.items())
        raise DataError(f"The columns differ in length: {listed}.")
    return Table(columns, next(iter(lengths), 0))


def _convert(name: str, column: Any) -> Values:
    if isinstance(column, pl.Series):
        return from_polars(name, column)
    if isinstance(column, np.ndarray):
        return from_numpy(name, column)
    if _is(column, "pandas", "Series", "Index"):
        from fextx._tables.from_pandas import from_pandas

        return from_pandas(name, column)
    if _is(column, "pandas.api.extensions", "ExtensionArray"):
        return _convert(name, sys.modules["pandas"].Series(column, copy=False))
    if _is_arrow(column):
        from fextx._tables.from_arrow import from_arrow

        return from_arrow(name, column)
    if hasattr(column, "__array__"):
        return from_numpy(name, np.asarray(column))
    return from_objects(name, list(column))


def _series(name: str, column: Any) -> pl.Series:
    try:
        return pl.Series(name, column)
    except (TypeError, ValueError, ImportError, pl.exceptions.PolarsError) as error:
        raise DataError(f"polars cannot take column {name!r}: {error}") from error
