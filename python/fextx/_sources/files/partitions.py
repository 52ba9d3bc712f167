"""Columns that folders named like `year=2020` give. Their types follow the rules for text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np
import polars as pl

from fextx._errors import DataError
from fextx._sources.files.file import File
from fextx._sources.files.inference import settle
from fextx._sources.files.part import FilePart, Request
from fextx._sources.files.records import Block
from fextx._sources.files.survey import HeldCells, Survey


@dataclass(frozen=True)
class Partition:
    """A file's columns, and one row of the keys that its folders give."""

    stored: FilePart
    keys: pl.DataFrame
    columns: tuple[str, ...]

    @property
    def file(self) -> File:
        return self.stored.file

    @property
    def rows(self) -> int:
        return self.stored.rows

    @property
    def schema(self) -> pl.Schema:
        types = {**self.stored.schema, **self.keys.schema}
        return pl.Schema({column: types[column] for column in self.columns})

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        for frame in self.stored.frames(rows):
            repeated = {key.name: key.new_from_index(0, frame.height) for key in self.keys}
            yield pl.DataFrame([repeated[c] if c in repeated else frame[c] for c in self.columns])
            del frame, repeated

    def split(self) -> list[Partition]:
        return [replace(self, stored=piece) for piece in self.stored.split()]


@dataclass(frozen=True)
class _KeyFiles(File):
    """Stands for a table with one key to a line, so that a message names that key's file."""

    by_line: tuple[File, ...]

    def error(self, problem: str, line: int | None = None) -> DataError:
        return self.by_line[line or 0].error(problem)


def partition_keys(file: File) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in file.path.parent.parts if "=" in folder)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, _, value in pairs
    }


def with_keys(parts: Sequence[FilePart], request: Request) -> list[FilePart]:
    """Completes the parts that lack some columns. Each key has one type in all of them."""
    keys: list[list[pl.Series]] = [[] for _ in parts]
    stored = [part.schema if part.rows else request.columns for part in parts]
    for column in request.columns:
        lacking = [i for i, columns in enumerate(stored) if column not in columns]
        if lacking:
            values = _typed([parts[i].file for i in lacking], column, request)
            for row, i in enumerate(lacking):
                keys[i].append(values.slice(row, 1))
    return [
        Partition(part, pl.DataFrame(own), request.columns) if own else part
        for part, own in zip(parts, keys, strict=True)
    ]


def _typed(files: Sequence[File], column: str, request: Request) -> pl.Series:
    """The value of the key for each file."""
    texts = pl.Series(column, [partition_keys(file)[column] for file in files], pl.String)
    first = files[0]
    table = _KeyFiles(first.path, first.name, first.size, first.modified, tuple(files))
    block = Block(texts.to_frame(), np.arange(len(files), dtype=np.int64))
    request = replace(request, columns=(column,))
    survey = Survey.of(HeldCells(table, block), request)
    survey.decimal = survey.decimal or "."
    (part,) = settle([survey], request)
    return next(part.frames(None)).to_series()
