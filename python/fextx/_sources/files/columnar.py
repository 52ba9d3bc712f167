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
from typing import Any

import polars as pl

from fextx._errors import DataError
from fextx._messages import warn
from fextx._sources import unstable
from fextx._sources.files.arrow_schema import ColumnarForm, arrow_fields, parquet_footer
from fextx._sources.files.file import File
from fextx._sources.files.part import (
    FilePart,
    MissingReaderError,
    Request,
    locate_columns,
    tidy_name,
)
from fextx._sources.files.partitions import partition_keys
from fextx._sources.files.through_pyarrow import has_pyarrow, open_with_pyarrow

# A row group that straddles two slices is decoded twice, so a slice should span several. But it
# is held whole, so it is only a few batches where a memory limit has made those small.
_SLICE_ROWS = 2**19
_LEAST_SLICE_ROWS = 2**17
_BATCHES_IN_SLICE = 4
# Enough work to outweigh a scheduler's cost for one task.
_SPLIT_ROWS = 2**22
_POLARS = tuple(map(int, re.findall("[0-9]+", pl.__version__)[:2]))
# What a file URL cannot hold in a way that all releases of polars agree on.
_NOT_FOR_URL = re.compile("[%#\0-\x1f\x7f\ud800-\udfff]")


def _batches_in_slice(rows: int) -> int:
    return max(1, _LEAST_SLICE_ROWS // rows, min(_BATCHES_IN_SLICE, _SLICE_ROWS // rows))


@dataclass(frozen=True)
class ColumnarPart:
    file: File
    form: ColumnarForm
    names: dict[str, str]  # from the requested name to the file's
    schema: pl.Schema
    start: int
    rows: int

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        step = max(self.rows, 1) if rows is None else rows * _batches_in_slice(rows)
        wanted = pl.Schema({name: self.schema[column] for column, name in self.names.items()})
        with ExitStack() as stack:
            with self.file.reading(self.form):
                scan = stack.enter_context(_scanning(self.file, self.form, wanted))
                # By position, since polars reads a name such as "^a.*$" as a pattern.
                position = scan.collect_schema().names().index
                scan = scan.select(pl.nth(position(n)).alias(c) for c, n in self.names.items())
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


def open_columnar(file: File, form: ColumnarForm, request: Request) -> FilePart:
    """The part lacks the columns that only its folders' names give."""
    with file.reading(form), file.path.open("rb") as stream:
        fields = arrow_fields(stream, form)
    wanted = {tidy_name(column) for column in request.columns}
    ordered = [each.name for each in fields if each.is_ordered and tidy_name(each.name) in wanted]
    foreign = [each.name for each in fields if each.is_foreign]
    locate = partial(_locate, file, request=request)
    through_pyarrow = partial(open_with_pyarrow, file, form, locate, _SPLIT_ROWS)
    if (ordered or foreign) and has_pyarrow():
        return through_pyarrow()
    # Unless it maps an Arrow file, polars loads the unused columns too. It also refuses the -1
    # that pandas leaves under a missing category.
    if form != "Parquet" and has_pyarrow():
        with suppress(DataError):  # polars has types of its own
            return through_pyarrow()
    if foreign:
        raise _needs_pyarrow(file, f"its column {foreign[0]!r}")
    if ordered:
        problem = (
            f"the declared order of column {ordered[0]!r} is lost, so its levels are ordered as "
            "text; to keep it, pip install pyarrow"
        )
        warn(str(file.error(problem)))
    try:
        stored, rows = _shape(file, form)
    except DataError as error:
        # Without an Arrow schema, only its failure shows that polars lacks a type.
        if form == "Parquet" and has_pyarrow():
            return through_pyarrow()
        if form == "Parquet" and isinstance(error.__cause__, pl.exceptions.PanicException):
            raise _needs_pyarrow(file, "one of its columns") from error
        raise
    known = stored.names()
    names = {column: known[i] for column, i in locate(known).items()} if rows else {}
    schema = pl.Schema({column: stored[name] for column, name in names.items()})
    return ColumnarPart(file, form, names, schema, 0, rows)


def _shape(file: File, form: ColumnarForm) -> tuple[pl.Schema, int]:
    with file.reading(form), ExitStack() as stack:
        if form == "Parquet":
            scan = pl.scan_parquet(parquet_footer(stack.enter_context(file.path.open("rb"))))
        else:
            scan = stack.enter_context(_scanning(file, form, pl.Schema()))
        return scan.collect_schema(), int(scan.select(pl.len()).collect().item())


def _needs_pyarrow(file: File, column: str) -> MissingReaderError:
    return MissingReaderError(
        f"reading {file.name} needs pyarrow, since polars does not know the type of {column}: "
        "pip install pyarrow"
    )


def _locate(file: File, names: Sequence[str], request: Request) -> dict[str, int]:
    keys = partition_keys(file)
    inside = [column for column in request.columns if column in names or column not in keys]
    # With only keys to read, some column must still give the number of rows.
    return locate_columns(file, names, inside) or {names[0]: 0}


@contextmanager
def _scanning(file: File, form: ColumnarForm, wanted: pl.Schema) -> Iterator[pl.LazyFrame]:
    """A scan of at least the `wanted` columns that does not map the file into memory.

    A mapped file that is cut short, as rewriting it does, kills the process with SIGBUS. polars
    maps no URL, and from 2.2 on no Parquet file whose schema it is given, which is quicker.
    Windows lets nobody cut a mapped file.
    """
    if form == "an Arrow stream":
        with file.path.open("rb") as stream:
            frame = pl.read_ipc_stream(stream)
        yield frame.lazy()
        return
    is_safe = os.name == "nt" or (form == "Parquet" and _POLARS >= (2, 2))
    with _plainly_named(file) as path:
        address = path if is_safe else f"file://{path}"
        how: dict[str, Any] = {
            "glob": False,
            "hive_partitioning": False,
            "credential_provider": None,
        }
        if form == "Parquet":
            scan = unstable.function("polars:scan_parquet", "schema", "extra_columns", *how)
            yield scan(address, schema=wanted, extra_columns="ignore", **how)
        else:
            yield pl.scan_ipc(address, **how)


@contextmanager
def _plainly_named(file: File) -> Iterator[str]:
    real = os.path.realpath(file.path)
    if os.name == "nt" or not _NOT_FOR_URL.search(real):
        yield real
        return
    with tempfile.TemporaryDirectory(prefix="fextx-") as folder:
        link = os.path.join(os.path.realpath(folder), "part")
        os.symlink(real, link)
        yield link
