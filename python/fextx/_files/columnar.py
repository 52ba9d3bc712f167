"""Parquet and Arrow files.

Batches are slices of a lazy scan, each collected by itself. polars' own batch iterator reads ahead
by an amount that grows with the number of cores; a slice holds only the row groups that it touches.
"""

from __future__ import annotations

import re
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
    constants: dict[str, str | None]  # columns that the folders' names give

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        with self.file.reading(self.form):
            scan = _scan(self.file, self.form).select(
                pl.nth(position).alias(column) for column, position in self.positions.items()
            )
            for column, value in self.constants.items():
                scan = scan.with_columns(
                    pl.lit(value, pl.String).cast(self.schema[column]).alias(column)
                )
        step = max(self.rows, 1) if rows is None else rows * max(1, _SLICE_ROWS // rows)
        for offset in range(0, self.rows, step):
            length = min(step, self.rows - offset)
            with self.file.reading(self.form):
                frame = scan.slice(self.start + offset, length).collect()
            if frame.height != length:
                raise self.file.error("the file is damaged: it holds fewer rows than it declares")
            yield pl.DataFrame([frame[column] for column in self.schema])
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
    if not rows:
        return ColumnarPart(file, form, {}, pl.Schema(), 0, 0, {})
    keys = file.partition_keys()
    constants = {c: keys[c] for c in request.columns if c in keys and c not in stored}
    inside = [column for column in request.columns if column not in constants]
    # With only constants to read, some column must still give the number of rows.
    positions = locate_columns(file, stored.names(), inside) or {stored.names()[0]: 0}
    types = stored.dtypes()
    schema = pl.Schema(
        {
            column: _key_type(constants[column])
            if column in constants
            else types[positions[column]]
            for column in request.columns
        }
    )
    return ColumnarPart(file, form, positions, schema, 0, rows, constants)


def _key_type(value: str | None) -> pl.DataType:
    return pl.Int64() if re.fullmatch("0|-?[1-9][0-9]{0,17}", value or "") else pl.String()


def _scan(file: File, form: Form) -> pl.LazyFrame:
    if form == "Parquet":
        return pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
    if form == "Arrow":
        return pl.scan_ipc(file.path, glob=False, hive_partitioning=False)
    with file.path.open("rb") as stream:
        return pl.read_ipc_stream(stream).lazy()
