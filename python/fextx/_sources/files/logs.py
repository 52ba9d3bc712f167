"""Tables whose folders keep removed files, so that only a log says which rows are live."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from typing import NamedTuple

# What marks a table's root, the name of its form, and how to read it.
_LOGS = (
    ("_delta_log", "a Delta Lake", "pass polars.scan_delta({root!r}) as the data"),
    ("metadata/[v0-9]*.metadata.json*", "an Iceberg", "pass polars.scan_iceberg(...) as the data"),
    ("metadata/version-hint.text", "an Iceberg", "pass polars.scan_iceberg(...) as the data"),
    (".hoodie", "a Hudi", "read it with Hudi's own reader, and pass the frame"),
    ("snapshot/snapshot-[0-9]*", "a Paimon", "read it with pypaimon, and pass the frame"),
    ("_spark_metadata", "a Spark streaming", "read it with Spark, and pass the frame"),
)


class LoggedTable(NamedTuple):
    problem: str
    cure: str


def logged_table(names: Iterable[str]) -> LoggedTable | None:
    """The first such table that any of the Parquet files among `names` lies in."""
    folders: set[str] = set()
    for name in names:
        if os.path.splitext(name)[1].lower() in (".parquet", ".pq", ""):
            for path in (os.path.abspath(name), os.path.realpath(name)):
                while (path := os.path.dirname(path)) not in folders:
                    folders.add(path)
    for root in sorted(folders):
        for mark, form, cure in _LOGS:
            if _holds(root, mark):
                problem = f"{root} is {form} table: only its log says which of its files are live"
                return LoggedTable(problem, cure.format(root=root))
    return None


def _holds(root: str, mark: str) -> bool:
    folder = f"{root.rstrip(os.sep)}{os.sep}{mark.partition('/')[0]}"
    return os.access(folder, os.F_OK) and bool(glob.glob(mark, root_dir=root))
