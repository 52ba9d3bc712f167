"""Parquet and Arrow files.

Batches are slices of a lazy scan, each collected by itself. polars' own batch iterator reads ahead
by an amount that grows with the number of cores; a slice holds only the row groups that it touches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import polars as pl

from fextx._files.part import Request, locate_columns
from fextx._files.paths import File

Form: TypeAlias = Literal["Parquet", "Arrow", "an Arrow stream"]

# A row group that straddles two slices is decoded twice, so a slice should span several.
_SLICE_ROWS = 2**19
# Enough work to outweigh a scheduler's cost for one task.
_SPLIT_ROWS = 2**22


@dataclass(frozen=True)
class ColumnarPart:
    file: File
    form: Form
    positions: dict[str, int]
    schema: pl.Schema
    start: int
    rows: int

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        with self.file.reading(self.form):
            scan = _scan(self.file, self.form).select(
                pl.nth(position).alias(column) for column, position in self.positions.items()
            )
        step = max(self.rows, 1) if rows is None else rows * max(1, _SLICE_ROWS // rows)
        for offset in range(0, self.rows, step):
            length = min(step, self.rows - offset)
            with self.file.reading(self.form):
                frame = scan.slice(self.start + offset, length).collect()
            if frame.height != length:
                raise self.file.error("the file is damaged: it holds fewer rows than it declares")
            yield frame
            del frame

    def split(self) -> list[ColumnarPart]:
        if self.form == "an Arrow stream":
            return [self]
        return [
            replace(self, start=self.start + offset, rows=min(_SPLIT_ROWS, self.rows - offset))
            for offset in range(0, self.rows, _SPLIT_ROWS)
        ]


def open_columnar(file: File, form: Form, request: Request) -> ColumnarPart:
    with file.reading(form):
        scan = _scan(file, form)
        stored = scan.collect_schema()
        rows = int(scan.select(pl.len()).collect().item())
    if not stored:
        return ColumnarPart(file, form, {}, pl.Schema(), 0, 0)
    positions = locate_columns(file, stored.names(), request.columns)
    types = stored.dtypes()
    schema = pl.Schema({column: types[position] for column, position in positions.items()})
    return ColumnarPart(file, form, positions, schema, 0, rows)


def _scan(file: File, form: Form) -> pl.LazyFrame:
    if form == "Parquet":
        return pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
    if form == "Arrow":
        return pl.scan_ipc(file.path, glob=False, hive_partitioning=False)
    with file.path.open("rb") as stream:
        return pl.read_ipc_stream(stream).lazy()
