"""Objects known only by Arrow's C interface, such as a DuckDB relation or a record batch reader.

Each is read once, in batches. Some cannot be read again, so the columns that the model does not use
are kept too, for a later `with_vcov` or `keep=`, for as long as there is room. When even the
model's own columns have none, they go to a temporary file.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import polars as pl

from fextx import _memory
from fextx._errors import DataError, FextxError, ResourceError
from fextx._model.options import Resources
from fextx._sources.tables.libraries import ARROW_TEXT, is_arrow, is_instance
from fextx._sources.tables.spool import Spool

READ_ONLY_ONCE = (
    "The Arrow stream can be read only once, and there was no room to keep the columns that the "
    "model does not use. Write it to a file, or make a table of it, and fit that."
)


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


def drain(stream: Any, names: Collection[str], resources: Resources) -> Drained | Spool:
    """Reads the stream to its end. A spool has just the columns `names`, and at least one row."""
    pa, is_relation = _pyarrow(), is_instance(stream, "duckdb", "DuckDBPyRelation")
    try:
        narrow = _projected(stream, names) if is_relation else stream
        if pa is None:
            rows: Drained | Spool = _with_polars(narrow, names, resources)
        else:
            spools_at_once = is_relation and resources.stream is True
            rows = _with_pyarrow(pa, narrow, names, resources, spools_at_once)
    except (FextxError, MemoryError):
        raise
    # The stream's producer may raise anything.
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).split("\n")[0]
        message = f"The {type(stream).__name__} could not be read as a table: {cause}"
        if pa is None and not is_relation:
            message += (
                ". If a column that the model does not use is the cause, select only the model's "
                "columns, or install pyarrow 15 or later."
            )
        raise DataError(message) from error
    if is_relation and isinstance(rows, Drained) and len(rows.names) < len(stream.columns):
        return rows._replace(has_all_columns=False)
    return rows


def _projected(relation: Any, names: Collection[str]) -> Any:
    """The database then computes no other column. They go by position, since SQL ignores case."""
    known = relation.columns
    if not set(names) <= set(known):
        return relation.limit(0)  # the error will want the names, and no row
    places = [place for place, name in enumerate(known) if name in names] or [0]
    quoted = [known[place].replace('"', '""') for place in places]
    chosen = (f'#{place + 1} AS "{name}"' for place, name in zip(places, quoted, strict=True))
    return relation.project(", ".join(chosen))


def _pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError:
        return None
    return pyarrow if hasattr(pyarrow.RecordBatchReader, "from_stream") else None


def _with_pyarrow(
    pa: Any, stream: Any, names: Collection[str], resources: Resources, spools_at_once: bool
) -> Drained | Spool:
    if not hasattr(stream, "__arrow_c_stream__"):
        return Drained(pa.record_batch(stream), True)
    with pa.RecordBatchReader.from_stream(stream) as reader:
        schema = reader.schema
        used = [place for place, name in enumerate(schema.names) if name in names]
        if sorted(schema.names[place] for place in used) != sorted(names):
            return Drained(pa.Table.from_batches([], schema), True)  # for the error that names it
        used = used or [0]
        held, size, pruned = [], 0, False
        for batch in reader:
            held.append(_only(pa, batch, used) if pruned else batch)
            size += held[-1].get_total_buffer_size()
            if not pruned and len(used) < len(schema) and not _has_room(size, resources):
                for at, wide in enumerate(held):
                    held[at] = _only(pa, wide, used)
                size, pruned = sum(each.get_total_buffer_size() for each in held), True
            if len(batch) and (spools_at_once or _must_spool(size, resources)):
                spool = Spool(_memory.batch_rows(len(used), resources.memory_limit))
                while held:
                    spool.add(held.pop(0))
                for later in reader:
                    spool.add(_only(pa, later, used) if pruned else later)
                spool.flush()
                return spool
    return Drained(pa.Table.from_batches(held, None if held else schema), not pruned)


def _has_room(size: int, resources: Resources) -> bool:
    return _memory.fits_in_memory(size, resources.memory_limit)


def _must_spool(size: int, resources: Resources) -> bool:
    if resources.stream is not False:
        return not _has_room(size, resources)
    limit = resources.memory_limit
    if limit is not None and size > limit:
        raise ResourceError(
            f"The stream's columns take more than memory_limit, which is {limit / 1e6:,.1f} MB. "
            "Raise the limit, or leave out stream=False."
        )
    return False


def _only(pa: Any, batch: Any, places: list[int]) -> Any:
    """A copy, since an imported batch's columns are released all together."""
    chosen = batch.select(places)
    return pa.record_batch([pa.concat_arrays([each]) for each in chosen.columns], chosen.schema)


def _with_polars(stream: Any, names: Collection[str], resources: Resources) -> Drained:
    frame = pl.DataFrame(stream)
    is_wider = bool(names) and set(names) < set(frame.columns)
    if not is_wider or _has_room(int(frame.estimated_size()), resources):
        return Drained(frame, True)
    return Drained(pl.DataFrame([frame[name] for name in names]), False)
