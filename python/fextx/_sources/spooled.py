"""The passes over a stream that was kept in a temporary file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import polars as pl

from fextx._sources.queries import lazy_batches
from fextx._sources.tables import Drained, Spool, Table, as_table


def tables(spool: Spool, names: Sequence[str]) -> Iterator[Table]:
    return (as_table(Drained(table, False), names) for table in spool.tables())


def as_query(spool: Spool, names: Sequence[str]) -> pl.LazyFrame:
    """One query over all the batches, so that a mean or a shift in an expression sees every row."""
    first = next(tables(spool, names))
    # polars would lose the order of an ordered dictionary.
    orders = {
        name: pl.Enum(column.chunk(0).dictionary.to_pylist())
        for name, column in first.columns.items()
        if getattr(getattr(column, "type", None), "ordered", False)
        and first.values(name).type.kind == "category"
    }

    def frame(table: Table) -> pl.DataFrame:
        columns = table.expression_inputs(names)
        return pl.DataFrame([each.cast(orders.get(each.name, each.dtype)) for each in columns])

    return lazy_batches(lambda: map(frame, tables(spool, names)), frame(first).schema)
