"""One column, whichever library it came from."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError
from fextx._model.dates import Times

# "empty" is a column of nothing but missing values, whose type cannot be told.
Kind: TypeAlias = Literal["number", "category", "time", "empty"]

# Distinct decimals of up to 15 digits stay distinct as float64.
FLOAT_DIGITS = 15


class ColumnType(NamedTuple):
    kind: Kind
    dtype: pl.DataType


class Values(NamedTuple):
    column: Column
    kind: Kind
    # The type in which its levels go back to the user.
    dtype: pl.DataType
    # The values as float64 with NaN for missing. Only numbers have it.
    floats: Callable[[], NDArray[Any]] | None = None
    # Whether rounding to float64 may have merged distinct values, which ids cannot afford.
    rounded: bool = False
    # 1 where the value is the given text, 0 elsewhere and NaN for missing. Only text has it.
    equals: Callable[[str], NDArray[Any]] | None = None
    # The texts in these rows, with None for missing. Only text has it.
    texts: Callable[[NDArray[np.intp]], list[str | None]] | None = None
    # Only dates and times have it, and categories of them.
    times: Times | None = None

    @property
    def type(self) -> ColumnType:
        return ColumnType(self.kind, self.dtype)


def all_missing(rows: int) -> Values:
    gaps = np.full(rows, np.nan)
    return Values(Column.from_numpy(gaps), "empty", pl.Null(), lambda: gaps)


def text(
    column: Column,
    dtype: pl.DataType,
    equals: Callable[[str], NDArray[Any]],
    texts: Callable[[NDArray[np.intp]], list[str | None]],
) -> Values:
    return Values(column, "category", dtype, equals=equals, texts=texts)


def coded(codes: Values, labels: Values, ordered: bool) -> Values:
    """The labels at the positions that `codes` gives. A negative or missing code is missing."""

    def positions() -> NDArray[np.intp]:
        assert codes.floats is not None
        return np.asarray(np.nan_to_num(codes.floats(), nan=-1), np.intp)

    def equals(wanted: str) -> NDArray[Any]:
        assert labels.equals is not None
        return np.asarray(np.append(labels.equals(wanted), np.nan)[positions()])

    def texts(rows: NDArray[np.intp]) -> list[str | None]:
        assert labels.texts is not None
        chosen = positions()[rows]
        found = iter(labels.texts(chosen[chosen >= 0]))
        return [next(found) if position >= 0 else None for position in chosen.tolist()]

    def instants() -> NDArray[Any]:
        assert labels.times is not None
        return np.asarray(np.append(labels.times.read(), np.datetime64("NaT", "D"))[positions()])

    column = codes.column.with_labels(labels.column, ordered)
    values = Values(column, "category", labels.dtype, rounded=labels.rounded)
    if labels.times is not None:
        return values._replace(times=Times(instants, labels.times.zone))
    return values._replace(equals=equals, texts=texts) if labels.equals else values


def unsupported(name: str, dtype: object, *, duration: bool = False) -> DataError:
    advice = "a number of days, seconds or other units" if duration else "numbers, text or dates"
    return DataError(
        f"Column {name!r} has type {dtype}, which a model cannot use. Convert it to {advice}."
    )
