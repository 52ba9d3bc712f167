"""pandas columns, without pyarrow and without polars' threads, which a forked process loses."""

from typing import Any

import numpy as np
import pandas as pd

from fextx._sources.tables.from_numpy import from_numpy
from fextx._sources.tables.values import Values, coded, unsupported

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def from_pandas(name: str, series: Any) -> Values:
    """`series` is a Series or an Index."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return from_numpy(name, series.to_numpy())
    array = series.array
    if isinstance(dtype, pd.CategoricalDtype):
        return _categorical(name, array)
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        from fextx._sources.tables.from_arrow import from_arrow

        return from_arrow(name, series.array.__arrow_array__())
    if isinstance(array, _MASKED):
        filled = series.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return from_numpy(name, filled, ~np.asarray(series.isna()))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return from_numpy(name, np.asarray(array.tz_convert(None)), zone=dtype.tz)
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return _categorical(name, pd.Categorical(array))
    if isinstance(dtype, pd.StringDtype):
        return from_numpy(name, array.to_numpy(dtype=object, na_value=None))
    if isinstance(dtype, pd.SparseDtype):
        return from_numpy(name, array.to_dense())
    raise unsupported(name, dtype)


def _categorical(name: str, array: Any) -> Values:
    codes, labels, ordered = from_numpy(name, array.codes), array.categories, array.ordered
    if isinstance(labels.dtype, pd.PeriodDtype | pd.IntervalDtype):
        # They go by their text, whose own order would put "(10, 20]" before "(5, 10]".
        labels, ordered = labels.astype(str), True
    return coded(codes, from_pandas(name, labels), bool(ordered))
