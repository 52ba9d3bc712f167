"""pyarrow arrays, which also back many pandas columns. Imported only when one is met."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from fextx._core import Column
from fextx._model.dates import Times
from fextx._sources.tables.from_numpy import NUMBER_TYPES
from fextx._sources.tables.libraries import ARROW_TEXT
from fextx._sources.tables.values import FLOAT_DIGITS, Values, all_missing, coded, text, unsupported


def from_arrow(name: str, array: Any) -> Values:
    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    kind, types = array.type, pa.types
    if types.is_float16(kind):
        return _numbers(array.cast(pa.float32()), pl.Float32())
    if types.is_boolean(kind):
        return _numbers(array, pl.Boolean())
    if types.is_integer(kind) or types.is_floating(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        return _numbers(array, NUMBER_TYPES[f"{letter}{kind.bit_width // 8}"])
    if str(kind) in ARROW_TEXT:
        return _text(array)
    if types.is_date(kind):
        return Values(Column.from_arrow(array), "time", pl.Date(), times=Times(array.to_numpy))
    if types.is_timestamp(kind):
        dtype = pl.Datetime("ms" if kind.unit == "s" else kind.unit, kind.tz)
        return Values(Column.from_arrow(array), "time", dtype, times=Times(array.to_numpy, kind.tz))
    if types.is_dictionary(kind):
        chunks = array.unify_dictionaries().chunks or [pa.array([], kind)]
        codes = from_arrow(name, pa.chunked_array([chunk.indices for chunk in chunks]))
        return coded(codes, from_arrow(name, chunks[0].dictionary), kind.ordered)
    if types.is_decimal(kind):
        return _decimals(array)
    if types.is_null(kind):
        return all_missing(len(array))
    raise unsupported(name, kind, duration=types.is_duration(kind) or types.is_time(kind))


def _numbers(array: Any, dtype: pl.DataType, rounded: bool = False) -> Values:
    def floats() -> Any:
        return array.cast(pa.float64(), safe=False).to_numpy()

    return Values(Column.from_arrow(array), "number", dtype, floats, rounded)


def _text(array: Any) -> Values:
    def equals(wanted: str) -> Any:
        from pyarrow import compute

        return compute.equal(array.cast(pa.large_string()), wanted).cast(pa.float64()).to_numpy()

    def texts(rows: Any) -> Any:
        return array.cast(pa.large_string()).take(rows).to_pylist()

    return text(Column.from_arrow(array), pl.String(), equals, texts)


def _decimals(array: Any) -> Values:
    precision, scale = array.type.precision, array.type.scale
    dtype = pl.Decimal(precision, scale) if 0 <= scale <= precision <= 38 else pl.Float64()
    try:
        return _numbers(array.cast(pa.int64()), dtype)
    except pa.ArrowInvalid:
        # By way of text, because the direct cast does not always give the nearest float.
        floats = array.cast(pa.string()).cast(pa.float64())
        rounded = np.any(np.abs(floats.to_numpy()) >= 10.0 ** (FLOAT_DIGITS - scale))
        return _numbers(floats, dtype, bool(rounded))
