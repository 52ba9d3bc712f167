"""Objects known only by Arrow's C interface, such as a DuckDB relation or a record batch reader.

Some can be read only once. So the columns that the model does not use are kept too, for a later
`with_vcov` or `keep=`, for as long as there is room.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import polars as pl

from fextx._errors import DataError, FextxError
from fextx._sources.tables.libraries import ARROW_TEXT, is_arrow


class Drained(NamedTuple):
    # An Arrow table or a polars frame.
    frame: Any
    has_all_columns: bool

    @property
    def names(self) -> list[str]:
        return list(self.frame.schema.names if is_arrow(self.frame) else self.frame.columns)

    def column(self, name: str) -> Any:
        """Categories go by way of polars, so that their type is the same without pyarrow."""
        if is_arrow(self.frame):
            field = self.frame.schema.field(name)
            # polars heeds an order only where it has noted it itself.
            if (
                hasattr(field.type, "ordered")
                and str(field.type.value_type) in ARROW_TEXT
                and (field.metadata or not field.type.ordered)
            ):
                return pl.DataFrame(self.frame.select([name])).to_series()
        return self.frame[name]


def drain(stream: Any, names: Collection[str], has_room: Callable[[int], bool]) -> Drained:
    """Reads the stream to its end. `has_room` says whether so many bytes may be held."""
    pa = _pyarrow()
    try:
        if pa is None:
            return _with_polars(stream, names, has_room)
        return _with_pyarrow(pa, stream, names, has_room)
    except (FextxError, MemoryError):
        raise
    # The stream's producer may raise anything.
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).split("\n")[0]
        message = f"The {type(stream).__name__} could not be read as a table: {cause}"
        if pa is None:
            message += (
                ". If a column that the model does not use is the cause, select only the model's "
                "columns, or install pyarrow 15 or later."
            )
        raise DataError(message) from error


def _pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError:
        return None
    return pyarrow if hasattr(pyarrow.RecordBatchReader, "from_stream") else None


def _with_pyarrow(
    pa: Any, stream: Any, names: Collection[str], has_room: Callable[[int], bool]
) -> Drained:
    if not hasattr(stream, "__arrow_c_stream__"):
        return Drained(pa.record_batch(stream), True)
    reader = pa.RecordBatchReader.from_stream(stream)
    schema = reader.schema
    used = [place for place, name in enumerate(schema.names) if name in names]
    # Without one of the model's columns, the error will want the names of the others.
    prunable = bool(used) and set(names) <= set(schema.names)
    batches, size, pruned = [], 0, False
    for batch in reader:
        batches.append(_only(pa, batch, used) if pruned else batch)
        size += batch.get_total_buffer_size()
        if prunable and not pruned and len(used) < len(schema) and not has_room(size):
            batches, pruned = [_only(pa, each, used) for each in batches], True
    return Drained(pa.Table.from_batches(batches, None if batches else schema), not pruned)


def _only(pa: Any, batch: Any, places: list[int]) -> Any:
    """A copy, since an imported batch's columns are released all together."""
    chosen = batch.select(places)
    return pa.record_batch([pa.concat_arrays([each]) for each in chosen.columns], chosen.schema)


def _with_polars(stream: Any, names: Collection[str], has_room: Callable[[int], bool]) -> Drained:
    frame = pl.DataFrame(stream)
    if not names or not set(names) < set(frame.columns) or has_room(int(frame.estimated_size())):
        return Drained(frame, True)
    return Drained(pl.DataFrame([frame[name] for name in names]), False)
