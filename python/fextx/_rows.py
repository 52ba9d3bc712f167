"""Where a fit's rows come from: held in memory, or read in batches again for every pass."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import polars as pl

from fextx import _core, _memory
from fextx._errors import DataError, ResourceError
from fextx._options import Resources
from fextx._progress import showing
from fextx._queries import Query, lazy_batches, polars_errors
from fextx._recipe import Needs, Recipe
from fextx._tables import Kind, Table, as_table

if TYPE_CHECKING:
    from fextx._files import FileSource

# pandas and Arrow frames cannot be named here without depending on their libraries.
DataLike: TypeAlias = Any


class Rows(ABC):
    """The columns that `needs` names, from one source."""

    needs: Needs
    streamed = True
    remote = False

    @abstractmethod
    def describe(self, name: str) -> tuple[Kind, pl.DataType]: ...

    def tables(self) -> Iterator[Table]:
        """One pass. Remote rows have none to give."""
        raise NotImplementedError

    @abstractmethod
    def adding(self, names: Sequence[str]) -> Rows:
        """The same rows with more columns."""

    def is_categorical(self, name: str) -> bool:
        return self.describe(name)[0] == "category"

    def data(self, recipe: Recipe) -> _core.Data:
        return _core.Data.stream(lambda: map(recipe.frame, self.tables()))

    def working(self) -> AbstractContextManager[object]:
        """Surrounds each call of the extension that may read these rows."""
        return nullcontext()


class _Reader(Protocol):
    """A source that is not in memory yet."""

    def size(self) -> int: ...
    def schema(self) -> pl.Schema: ...
    def read(self) -> pl.DataFrame: ...
    def batches(self, rows: int) -> Iterator[pl.DataFrame]: ...


class _LocalRows(Rows):
    def __init__(
        self,
        origin: object,
        needs: Needs,
        resources: Resources,
        head: Table,
        batches: Callable[[], Iterator[Table]] | None,
        unchanged: Callable[[], None] = lambda: None,
    ) -> None:
        """`head` is all the rows, or only shows the types if `batches` streams them."""
        self.needs, self.streamed = needs, batches is not None
        self._origin, self._resources = origin, replace(resources, stream=self.streamed)
        self._head, self._batches, self._unchanged = head, batches, unchanged

    def describe(self, name: str) -> tuple[Kind, pl.DataType]:
        values = self._head.values(name)
        return values.kind, values.dtype

    def tables(self) -> Iterator[Table]:
        if self._batches is None:
            yield self._head
            return
        self._unchanged()
        yield from self._batches()
        self._unchanged()

    def adding(self, names: Sequence[str]) -> Rows:
        self._unchanged()
        return open_rows(self._origin, self.needs.adding(names), self._resources)

    def data(self, recipe: Recipe) -> _core.Data:
        if self.streamed:
            return super().data(recipe)
        return _core.Data.memory(recipe.frame(self._head))


def open_rows(data: object, needs: Needs, resources: Resources) -> Rows:
    if is_path(data):
        with showing("reading the files", resources):
            return _from_files(data, needs, resources)
    if resources.read_options is not None:
        raise DataError("read_options applies only when data is a path.")
    if isinstance(data, pl.LazyFrame):
        with showing("running the query", resources):
            return _from_reader(data, Query(data, needs), needs, resources)
    return _from_frame(data, needs, resources)


def is_path(data: object) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(item, str | os.PathLike) for item in data)
    return isinstance(data, str | os.PathLike)


def open_files(data: Any, needs: Needs, resources: Resources) -> FileSource:
    from fextx._files import open_source

    stored = needs.stored
    return open_source(
        data,
        columns=stored,
        numeric=needs.numeric.intersection(stored).difference(needs.expressions),
        labels=needs.labels.intersection(stored).difference(needs.inputs),
        text=needs.text.difference(needs.expressions),
        options=resources.read_options,
    )


def watch(paths: Sequence[str | os.PathLike[str]]) -> Callable[[], None]:
    """A check that raises once any of the files is no longer as it is now."""

    def stamp(path: str) -> tuple[int, int] | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns

    stamps = {path: stamp(path) for path in map(os.path.abspath, paths)}

    def unchanged() -> None:
        for path, before in stamps.items():
            if stamp(path) != before:
                raise DataError(f"{path} has changed since the fit began. Fit the model again.")

    return unchanged


def _from_files(data: object, needs: Needs, resources: Resources) -> Rows:
    files = open_files(data, needs, resources)
    reader: _Reader = _Files(files)
    if needs.expressions:
        # One query over all the batches, so that a mean or a shift sees every row.
        rows = _memory.batch_rows(len(needs.stored), resources.memory_limit)
        query = lazy_batches(lambda: files.batches(rows), reader.schema())
        reader = Query(query, needs, files.size_hint)
    return _from_reader(list(files.paths), reader, needs, resources, watch(files.paths))


def _from_frame(data: object, needs: Needs, resources: Resources) -> Rows:
    table = as_table(data, needs.stored)
    if needs.expressions:
        inputs = needs.inputs
        with polars_errors():
            # An expression of no column, such as the row's number, still needs their count.
            read = table.to_polars(inputs) if inputs else pl.select(pl.repeat(None, table.rows))
            computed = read.with_columns(**needs.expressions)
        added = {name: computed[name] for name in needs.expressions}
        table = Table({**table.columns, **added}, table.rows)
    stream, limit = resources.stream, resources.memory_limit
    if stream is None and limit is not None:
        # The frame is the caller's; ours are the codes and the computed columns.
        stream = table.rows * len(needs.columns) * _memory.BYTES_PER_CELL // 2 > limit
    if not stream:
        return _LocalRows(data, needs, resources, table, None)
    rows = _memory.batch_rows(len(needs.columns), limit)
    return _LocalRows(data, needs, resources, table, lambda: table.slices(rows))


def _from_reader(
    origin: object,
    reader: _Reader,
    needs: Needs,
    resources: Resources,
    unchanged: Callable[[], None] = lambda: None,
) -> Rows:
    stream, limit = resources.stream, resources.memory_limit
    if stream is None:
        stream = not _memory.fits_in_memory(reader.size(), limit)
    elif not stream and limit is not None and (size := reader.size()) > limit:
        raise ResourceError(
            f"The columns would take about {size / 1e6:,.1f} MB in memory, and memory_limit is "
            f"{limit / 1e6:,.1f} MB. Raise the limit, or pass stream=True."
        )
    if not stream:
        table = as_table(reader.read(), needs.columns)
        return _LocalRows(origin, needs, resources, table, None, unchanged)
    rows = _memory.batch_rows(len(needs.columns), limit)

    def batches() -> Iterator[Table]:
        return (as_table(batch, needs.columns) for batch in reader.batches(rows))

    head = as_table(pl.DataFrame(schema=reader.schema()), needs.columns)
    return _LocalRows(origin, needs, resources, head, batches, unchanged)


class _Files:
    def __init__(self, files: FileSource) -> None:
        self._files = files

    def size(self) -> int:
        return self._files.size_hint

    def schema(self) -> pl.Schema:
        return pl.Schema(self._files.schema)

    def read(self) -> pl.DataFrame:
        return self._files.read()

    def batches(self, rows: int) -> Iterator[pl.DataFrame]:
        return self._files.batches(rows)
