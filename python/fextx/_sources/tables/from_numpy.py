"""NumPy arrays and lists of Python objects."""

import datetime
import decimal
import numbers
from contextlib import suppress
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError
from fextx._model.dates import Times
from fextx._sources.tables.libraries import zone_name
from fextx._sources.tables.values import Values, all_missing, text, unsupported

NUMBER_TYPES: dict[str, pl.DataType] = {
    "b1": pl.Boolean(),
    "i1": pl.Int8(),
    "i2": pl.Int16(),
    "i4": pl.Int32(),
    "i8": pl.Int64(),
    "u1": pl.UInt8(),
    "u2": pl.UInt16(),
    "u4": pl.UInt32(),
    "u8": pl.UInt64(),
    "f4": pl.Float32(),
    "f8": pl.Float64(),
}
_TICKS = {"D": 86_400 * 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_INEXACT = (float, np.floating, decimal.Decimal, np.datetime64)


def from_numpy(
    name: str,
    array: NDArray[Any],
    valid: NDArray[np.bool_] | None = None,
    zone: datetime.tzinfo | None = None,
) -> Values:
    """`valid` marks the values that are present. `zone` is that of times given in UTC."""
    if array.ndim != 1:
        raise DataError(f"Column {name!r} must be a vector, but has shape {array.shape}.")
    kind = array.dtype.kind
    if kind in "OUT":
        return from_objects(name, array.tolist())
    if isinstance(array, np.ma.MaskedArray):
        array, valid = array.data, ~np.ma.getmaskarray(array)
    if kind == "M":
        return _times(array, valid, zone)
    if kind not in "biuf":
        raise unsupported(name, array.dtype, duration=kind == "m")
    code = array.dtype.str[1:]
    if code not in NUMBER_TYPES:  # half and extended precision
        code = "f8"
    if not (array.flags.c_contiguous and array.flags.aligned and array.dtype == code):
        array = np.array(array, dtype=code)

    def floats() -> NDArray[Any]:
        wide = array.astype(np.float64, copy=False)
        return wide if valid is None else np.where(valid, wide, np.nan)

    return Values(Column.from_numpy(array, valid), "number", NUMBER_TYPES[code], floats)


def _times(
    array: NDArray[Any], valid: NDArray[np.bool_] | None, zone: datetime.tzinfo | None
) -> Values:
    unit: Any = np.datetime_data(array.dtype)[0]
    if unit not in _TICKS:
        unit = "D" if unit in ("Y", "M", "W") else "ms" if unit in ("h", "m", "s") else "ns"
    array = array.astype(f"datetime64[{unit}]", order="C")
    present = ~np.isnat(array) if valid is None else valid & ~np.isnat(array)
    column = Column.from_numpy(array.view(np.int64), present).as_time(_TICKS[unit])
    dtype = pl.Date() if unit == "D" else pl.Datetime(unit, zone_name(zone) if zone else None)
    times = Times(lambda: np.where(present, array, np.datetime64("NaT", unit)), zone)
    return Values(column, "time", dtype, times=times)


def is_missing(item: object) -> bool:
    return type(item).__name__ in _MISSING_TYPES or (isinstance(item, _INEXACT) and item != item)


def from_objects(name: str, items: list[Any]) -> Values:
    """Objects that are all text, all numbers or all dates, apart from missing ones."""
    types = set(map(type, items))
    if str in types and types <= {str, type(None)}:
        return _strings(items)
    absent = {kind for kind in types if kind.__name__ in _MISSING_TYPES}
    present = [
        type(item) not in absent and not (isinstance(item, _INEXACT) and item != item)
        for item in items
    ]
    kept = [item for item, here in zip(items, present, strict=True) if here]
    types = set(map(type, kept))
    if not types:
        return all_missing(len(items))
    if all(issubclass(kind, str) for kind in types):
        return _strings([item if here else None for item, here in zip(items, present, strict=True)])
    zone, rounded = None, False
    if all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in types):
        array, rounded = _numbers(name, kept, types)
    elif all(issubclass(kind, datetime.date | np.datetime64) for kind in types):
        array, zone = _dates(kept)
    else:
        examples = {type(item).__name__: item for item in kept}
        listed = " and ".join(f"{kind} ({item!r:.40})" for kind, item in sorted(examples.items()))
        raise DataError(
            f"Column {name!r} holds {listed}. Make it all numbers, all text or all dates."
        )
    valid = np.array(present)
    full = np.zeros(len(items), array.dtype)
    full[valid] = array
    values = from_numpy(name, full, valid, zone)
    if zone is not None:  # levels of Python objects go back in UTC
        return values._replace(dtype=pl.Datetime(cast(Any, values.dtype).time_unit, "UTC"))
    return values._replace(rounded=rounded)


def _strings(items: list[str | None]) -> Values:
    def equals(wanted: str) -> NDArray[Any]:
        return np.array([np.nan if item is None else item == wanted for item in items], float)

    def texts(rows: NDArray[np.intp]) -> list[str | None]:
        return [
            None if (item := items[row]) is None else str.__str__(item) for row in rows.tolist()
        ]

    return text(Column.from_strings(items), pl.String(), equals, texts)


def _numbers(name: str, items: list[Any], types: set[type]) -> tuple[NDArray[Any], bool]:
    """The narrowest faithful array, and whether distinct values had to be merged."""
    if types <= {bool, np.bool_}:
        return np.array(items, dtype=bool), False
    if types <= {float, np.float64, np.float32}:
        return np.array(items, dtype=np.float64), False
    with suppress(OverflowError):
        whole = [int(item) for item in items]
        if whole == items:
            unsigned = min(whole) >= 0 and max(whole) >= 2**63
            return np.array(whole, dtype=np.uint64 if unsigned else np.int64), False
    try:
        array = np.array([float(item) for item in items])
    except OverflowError:
        raise DataError(f"Column {name!r} holds an integer too large for float64.") from None
    return array, len(np.unique(array)) < len(set(items))


def _dates(items: list[Any]) -> tuple[NDArray[Any], datetime.tzinfo | None]:
    if not any(getattr(item, "tzinfo", None) for item in items):
        return np.array(items, dtype="datetime64"), None
    utc = [
        item.astimezone(datetime.timezone.utc).replace(tzinfo=None)
        if getattr(item, "tzinfo", None)
        else item
        for item in items
    ]
    zone = getattr(items[0], "tzinfo", None)
    shared = all(getattr(item, "tzinfo", None) == zone for item in items)
    return np.array(utc, dtype="datetime64"), zone if shared else datetime.timezone.utc
