"""Frames of any library as named columns that the extension can borrow."""

from fextx._tables.table import Table, as_table, check_names
from fextx._tables.values import Kind, Values

__all__ = ["Kind", "Table", "Values", "as_table", "check_names"]
