"""One column, whichever library it came from."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError

# "empty" is a column of nothing but missing values, whose type cannot be told.
Kind: TypeAlias = Literal["number", "category", "time", "empty"]

# Distinct decimals of up to 15 digits stay distinct as float64.
FLOAT_DIGITS = 15


class Values(NamedTuple):
    column: Column
    kind: Kind
    # The type in which its levels go back to the user.
    dtype: pl.DataType
    # The values as float64 with NaN for missing. Only numbers have it.
    floats: Callable[[], NDArray[Any]] | None = None
    # Whether rounding to float64 may have merged distinct values, which ids cannot afford.
    rounded: bool = False


def all_missing(rows: int) -> Values:
    gaps = np.full(rows, np.nan)
    return Values(Column.from_numpy(gaps), "empty", pl.Null(), lambda: gaps)


def coded(codes: Column, labels: Values, ordered: bool) -> Values:
    column = codes.with_labels(labels.column, ordered)
    return Values(column, "category", labels.dtype, rounded=labels.rounded)


def unsupported(name: str, dtype: object, *, duration: bool = False) -> DataError:
    advice = "a number of days, seconds or other units" if duration else "numbers, text or dates"
    return DataError(
        f"Column {name!r} has type {dtype}, which a model cannot use. Convert it to {advice}."
    )
