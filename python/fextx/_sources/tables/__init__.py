"""Frames of any library as named columns that the extension can borrow."""

from fextx._sources.tables.spool import Spool
from fextx._sources.tables.streams import READ_ONLY_ONCE, Drained, drain
from fextx._sources.tables.table import Table, as_table, check_names, is_arrow_stream
from fextx._sources.tables.to_polars import polars_zone
from fextx._sources.tables.values import ColumnType, Values

__all__ = [
    "READ_ONLY_ONCE",
    "ColumnType",
    "Drained",
    "Spool",
    "Table",
    "Values",
    "as_table",
    "check_names",
    "drain",
    "is_arrow_stream",
    "polars_zone",
]
