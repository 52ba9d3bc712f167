"""Parquet and Arrow files, through polars wherever it reads them rightly.

Batches are slices of a lazy scan, each collected by itself. polars' own batch iterator reads ahead
by an amount that grows with the number of cores; a slice holds only the row groups that it touches.
"""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from fextx._errors import DataError
from fextx._files.arrow_schema import Form, arrow_fields
from fextx._files.file import File
from fextx._files.part import MissingReaderError, Part, Request, locate_columns, tidy_name
from fextx._files.partitions import partition_keys
from fextx._files.through_pyarrow import has_pyarrow, open_with_pyarrow
from fextx._messages import warn

# A row group that straddles two slices is decoded twice, so a slice should span several.
_SLICE_ROWS = 2**19
# Enough work to outweigh a scheduler's cost for one task.
_SPLIT_ROWS = 2**22
# What a file URL cannot hold in a way that all releases of polars agree on.
_NOT_FOR_URL = re.compile("[%#\0-\x1f\x7f\ud800-\udfff]")


@dataclass(frozen=True)
class ColumnarPart:
    file: File
    form: Form
    positions: dict[str, int]
    schema: pl.Schema
    start: int
    rows: int

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        step = max(self.rows, 1) if rows is None else rows * max(1, _SLICE_ROWS // rows)
        with ExitStack() as stack:
            with self.file.reading(self.form):
                scan = stack.enter_context(_scanning(self.file, self.form))
                scan = scan.select(pl.nth(i).alias(column) for column, i in self.positions.items())
            for offset in range(0, self.rows, step):
                length = min(step, self.rows - offset)
                with self.file.reading(self.form):
                    frame = scan.slice(self.start + offset, length).collect()
                if frame.height != length:
                    problem = "the file is damaged: it holds fewer rows than it declares"
                    raise self.file.error(problem)
                yield frame
                del frame

    def split(self) -> list[ColumnarPart]:
        if self.form == "an Arrow stream":
            return [self]
        return [
            replace(self, start=self.start + offset, rows=min(_SPLIT_ROWS, self.rows - offset))
            for offset in range(0, self.rows, _SPLIT_ROWS)
        ]


def open_columnar(file: File, form: Form, request: Request) -> Part:
    """The part lacks the columns that only its folders' names give."""
    with file.reading(form), file.path.open("rb") as stream:
        fields = arrow_fields(stream, form)
    wanted = {tidy_name(column) for column in request.columns}
    coded = [each for each in fields if each.is_coded and tidy_name(each.name) in wanted]
    ordered = [each.name for each in coded if each.is_ordered]
    foreign = [each.name for each in fields if each.is_foreign]

    def through_pyarrow() -> Part:
        locate = partial(_locate, file, request=request)
        return open_with_pyarrow(file, form, locate, _SPLIT_ROWS)

    if (ordered or foreign) and has_pyarrow():
        return through_pyarrow()
    # polars reads a stream only whole, refuses the -1 that pandas leaves under a missing category,
    # and before version 2 reads an Arrow file's URL by way of a copy in the temporary folder.
    suits_pyarrow = form == "an Arrow stream" or coded or pl.__version__.startswith("1.")
    if form != "Parquet" and suits_pyarrow and has_pyarrow():
        with suppress(DataError):  # polars has types of its own too
            return through_pyarrow()
    if foreign:
        raise MissingReaderError(
            f"reading {file.name} needs pyarrow, since polars does not know the type of its "
            f"column {foreign[0]!r}: pip install pyarrow"
        )
    if ordered:
        problem = (
            f"the declared order of column {ordered[0]!r} is lost, so its levels are ordered as "
            "text; to keep it, pip install pyarrow"
        )
        warn(str(file.error(problem)))
    try:
        with file.reading(form), _scanning(file, form) as scan:
            stored = scan.collect_schema()
            rows = int(scan.select(pl.len()).collect().item())
    except DataError:
        # Parquet from other writers has types of its own that polars may not know.
        if form == "Parquet" and has_pyarrow():
            return through_pyarrow()
        raise
    positions = _locate(file, stored.names(), request) if rows else {}
    types = stored.dtypes()
    schema = pl.Schema({column: types[i] for column, i in positions.items()})
    return ColumnarPart(file, form, positions, schema, 0, rows)


def _locate(file: File, names: Sequence[str], request: Request) -> dict[str, int]:
    keys = partition_keys(file)
    inside = [column for column in request.columns if column in names or column not in keys]
    # With only keys to read, some column must still give the number of rows.
    return locate_columns(file, names, inside) or {names[0]: 0}


@contextmanager
def _scanning(file: File, form: Form) -> Iterator[pl.LazyFrame]:
    if form == "an Arrow stream":
        with file.path.open("rb") as stream:
            frame = pl.read_ipc_stream(stream)
        yield frame.lazy()
        return
    scan = pl.scan_parquet if form == "Parquet" else pl.scan_ipc
    with _unmapped(file) as address:
        yield scan(address, glob=False, hive_partitioning=False, credential_provider=None)


@contextmanager
def _unmapped(file: File) -> Iterator[str]:
    """An address at which polars reads the file without mapping it into memory.

    A mapped file that is cut short, as rewriting it does, kills the process with SIGBUS. polars
    maps every path but no URL. Windows lets nobody cut a mapped file.
    """
    real = os.path.realpath(file.path)
    if os.name == "nt":
        yield real
    elif not _NOT_FOR_URL.search(real):
        yield f"file://{real}"
    else:
        with tempfile.TemporaryDirectory(prefix="fextx-") as folder:
            link = os.path.join(os.path.realpath(folder), "part")
            os.symlink(real, link)
            yield f"file://{link}"
