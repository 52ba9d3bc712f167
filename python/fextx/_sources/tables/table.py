"""A frame in memory, whose columns are converted when they are first used."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Lags
from fextx._errors import DataError
from fextx._messages import nearest
from fextx._model.dates import parse_moment
from fextx._model.formula.dialects import advice_for_column
from fextx._model.samples import Panel
from fextx._progress import Run
from fextx._sources.tables.from_numpy import from_numpy, from_objects
from fextx._sources.tables.from_polars import from_polars
from fextx._sources.tables.libraries import is_arrow, is_instance
from fextx._sources.tables.streams import Drained
from fextx._sources.tables.to_polars import to_polars
from fextx._sources.tables.values import Values


class Table:
    """Columns of one length, each still in its own library's form."""

    def __init__(self, columns: Mapping[str, Any], rows: int) -> None:
        self.columns = columns
        self.rows = rows
        self._converted: dict[str, Values] = {}
        self._matched: dict[tuple[str, str], bool] = {}
        self._lags: dict[tuple[str, str], Lags] = {}

    def values(self, name: str) -> Values:
        if name not in self._converted:
            try:
                self._converted[name] = _convert(name, self.columns[name])
            except UnicodeError as error:
                raise DataError(f"Column {name!r} holds text that is not valid: {error}") from error
            except _library_errors() as error:
                raise DataError(f"Column {name!r} could not be read: {error}") from error
        return self._converted[name]

    def equals(self, name: str, wanted: str) -> NDArray[np.float64]:
        """1 where the column holds this text or date, 0 elsewhere and NaN for missing."""
        values = self.values(name)
        if values.equals is not None:
            equal = values.equals(wanted)
        elif values.kind == "empty" or values.times is not None:
            equal = 1 - np.abs(self.compare(name, wanted))
        else:
            raise DataError(
                f"Column {name!r} is compared with {wanted!r} but holds no text or dates."
            )
        self._matched[name, wanted] = bool((equal == 1).any())
        return equal

    def compare(self, name: str, date: str) -> NDArray[np.float64]:
        """-1 where the column is before the date, 0 at it, 1 after it and NaN for missing."""
        values = self.values(name)
        if values.kind == "empty":
            return np.full(self.rows, np.nan)
        if values.times is None:
            held = "numbers" if values.kind == "number" else "text or categories"
            raise DataError(
                f"Column {name!r} is compared with the date {date!r} but holds {held}. "
                "Convert it to dates."
            )
        if (moment := parse_moment(date)) is None:
            raise DataError(
                f"Column {name!r} holds dates, and is compared with the text {date!r}. "
                "Write a date as '2020-01-04', or a time as '2020-01-04 09:30'."
            )
        return values.times.compare(moment)

    def lacks(self, name: str, wanted: str) -> bool:
        """Whether it is certain that no row holds this text or date."""
        if (name, wanted) not in self._matched:
            try:
                self.equals(name, wanted)
            except DataError:  # polars compares more types with text than we do
                return False
        return not self._matched[name, wanted]

    def lags(self, panel: Panel) -> Lags:
        """The table must hold all the panel's rows."""
        if panel.columns not in self._lags:
            frame = {name: self.values(name).column for name in panel.columns}
            step = json.dumps(panel.step)
            self._lags[panel.columns] = Lags(frame, *panel.columns, step, Run(threads=1))
        return self._lags[panel.columns]

    def slices(self, rows: int) -> Iterator[Table]:
        whole: dict[str, pl.Series] = {}
        for start in range(0, self.rows, rows):
            yield _Slice(self, start, min(start + rows, self.rows), whole)

    def to_polars(self, names: Collection[str]) -> pl.DataFrame:
        return pl.DataFrame([to_polars(name, self.columns[name]) for name in names])

    def expression_inputs(self, names: Collection[str]) -> pl.DataFrame:
        """As `to_polars`, but NaN stays NaN, as it does in a polars frame."""
        return pl.DataFrame([to_polars(name, self.columns[name], keep_nan=True) for name in names])


class _Slice(Table):
    def __init__(self, table: Table, start: int, stop: int, whole: dict[str, pl.Series]) -> None:
        """The slices of a table share `whole`, where they keep its columns in polars' form."""
        parts = {
            name: getattr(column, "iloc", column)[start:stop]
            for name, column in table.columns.items()
        }
        super().__init__(parts, stop - start)
        self._table, self._start, self._whole = table, start, whole

    def to_polars(self, names: Collection[str]) -> pl.DataFrame:
        """Only all of a column of Python objects tells its type."""
        for name in names:
            if name not in self._whole:
                self._whole[name] = to_polars(name, self._table.columns[name])
        return pl.DataFrame([self._whole[name].slice(self._start, self.rows) for name in names])


def as_table(data: object, names: Collection[str]) -> Table:
    """The named columns of a polars, pandas or Arrow frame, or of a mapping of arrays."""
    frame: Any = data
    if isinstance(data, pl.DataFrame):
        return Table(_pick(names, data.columns, data.get_column), data.height)
    if is_instance(data, "pandas", "DataFrame"):
        return _of_pandas(frame, names)
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return Table(_pick(names, frame.column_names, frame.__getitem__), len(frame))
    if isinstance(data, Drained):
        return Table(_pick(names, data.names, data.column), len(data.frame))
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _of_arrays(_pick(names, list(data), data.__getitem__), data)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        raise DataError("A Dask DataFrame is fitted with fextx.distributed.feols.")
    raise DataError(
        "data must be a polars, pandas or Arrow frame, a mapping of arrays or a path, "
        f"not a {type(data).__name__}. For a database pass a DuckDB relation, as connection.sql() "
        "gives, or an Arrow stream; for a lake or a dataset pass polars' scan of it, such as "
        "scan_delta."
    )


def is_arrow_stream(data: object) -> bool:
    """Whether the only way to the columns is through Arrow's C interface."""
    if (
        isinstance(data, pl.DataFrame | Mapping)
        or is_instance(data, "pandas", "DataFrame")
        or is_instance(data, "pyarrow", "Table", "RecordBatch")
        or is_instance(data, "dask.dataframe", "DataFrame")
    ):
        return False
    return hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__")


def check_names(names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            hint = advice_for_column(name, known) or nearest(name, known)
            raise DataError(f"The data has no column {name!r}. {hint}")


def _library_errors() -> tuple[type[BaseException], ...]:
    arrow = getattr(sys.modules.get("pyarrow"), "ArrowException", None)
    return pl.exceptions.PolarsError, pl.exceptions.PanicException, *([arrow] if arrow else [])


def _of_pandas(frame: Any, names: Collection[str]) -> Table:
    """A named level of the index serves as a column, unless a column has its name."""
    keys = frame.columns.tolist()
    taken = set(map(str, keys))
    levels = [key for key in frame.index.names if key is not None and str(key) not in taken]

    def get(key: Any) -> Any:
        if str(key) in taken:
            return frame[key]
        return frame.index.get_level_values(key)

    return Table(_pick(names, keys + levels, get), len(frame))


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
    _check_indexes(columns)
    return Table(columns, next(iter(lengths), 0))


def _check_indexes(columns: Mapping[str, Any]) -> None:
    """pandas would pair Series by their labels and NumPy by position, so they must agree."""
    labelled = [name for name, each in columns.items() if is_instance(each, "pandas", "Series")]
    for name in labelled[1:]:
        if not columns[name].index.equals(columns[labelled[0]].index):
            raise DataError(
                f"The Series {labelled[0]!r} and {name!r} have different indexes. Pass "
                "pandas.DataFrame(data) to pair their rows by label, or each one's .array to pair "
                "them by position."
            )


def _convert(name: str, column: Any) -> Values:
    if isinstance(column, pl.Series):
        return from_polars(name, column)
    if isinstance(column, np.ndarray):
        return from_numpy(name, column)
    if is_instance(column, "pandas", "Series", "Index"):
        from fextx._sources.tables.from_pandas import from_pandas

        return from_pandas(name, column)
    if is_instance(column, "pandas.api.extensions", "ExtensionArray"):
        return _convert(name, sys.modules["pandas"].Series(column, copy=False))
    if is_arrow(column):
        from fextx._sources.tables.from_arrow import from_arrow

        return from_arrow(name, column)
    if hasattr(column, "__array__"):
        return from_numpy(name, np.asarray(column))
    return from_objects(name, list(column))
