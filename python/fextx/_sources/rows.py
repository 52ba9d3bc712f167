"""Where a fit's rows come from: held in memory, or read in batches again for every pass."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import polars as pl
from numpy.typing import NDArray

from fextx import _core, _memory
from fextx._errors import DataError, FormulaError, ResourceError
from fextx._model.dates import DAYS_SINCE_1970, TimeScale
from fextx._model.options import Resources
from fextx._progress import showing
from fextx._sources import spooled
from fextx._sources.comparisons import Comparison, absent_from, candidates
from fextx._sources.expressions import with_expressions
from fextx._sources.queries import Query, lazy_batches, polars_errors
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.row_order import OrderCheck, realign
from fextx._sources.tables import (
    READ_ONLY_ONCE,
    ColumnType,
    Spool,
    Table,
    as_table,
    drain,
    is_arrow_stream,
)
from fextx._sources.tables.libraries import stored_labels

if TYPE_CHECKING:
    from fextx._sources.files import FileSource

# pandas and Arrow frames cannot be named here without depending on their libraries.
DataLike: TypeAlias = Any
_Batches: TypeAlias = Callable[[], Iterator[Table]]
Sums: TypeAlias = list[NDArray[Any]]

LAGS_NEED_MEMORY = (
    "Lags need all the rows in one machine's memory, since a unit's may lie in any batch. "
    "To stream the rows, compute the lags beforehand."
)


class Rows(ABC):
    """The columns that `needs` names, from one source."""

    needs: Needs
    streamed = True
    remote = False
    # The bytes of the columns that fextx has read into memory. A caller's own frame has none.
    loaded = 0
    # Whether any batches are views of a frame.
    sliced = False
    files: FileSource | None = None
    # The types of the columns that polars expressions read.
    input_types = pl.Schema()
    # Those of `needs.comparisons` that no row holds. None until a pass is complete.
    absent: frozenset[Comparison] | None = None

    @abstractmethod
    def column_type(self, name: str) -> ColumnType: ...

    def tables(self) -> Iterator[Table]:
        """One pass. Remote rows have none to give."""
        raise NotImplementedError

    @abstractmethod
    def adding(self, names: Sequence[str]) -> Rows:
        """The same rows with more columns."""

    def reopened(self, needs: Needs) -> Rows:
        """The same rows with other columns, perhaps in another order. Not for remote rows."""
        raise NotImplementedError

    def is_categorical(self, name: str) -> bool:
        return self.column_type(name).kind == "category"

    def copies_batches(self) -> bool:
        """Whether batches take memory of their own. A view does only for its labels in text."""
        has_text = (self.is_categorical(name) for name in self.needs.columns)
        return self.streamed and (not self.sliced or any(has_text))

    def time_scale(self, name: str) -> TimeScale | None:
        """How the column counts time when it serves as a number. None if it holds no times."""
        if isinstance(self.column_type(name).dtype, pl.Date | pl.Datetime):
            return DAYS_SINCE_1970
        return None if self.files is None else self.files.time_scale(name)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that were given when the source was opened."""
        return () if self.files is None else self.files.warnings

    @property
    def variable_labels(self) -> dict[str, str]:
        """What the source calls the columns that are read as they are."""
        stored = self._stored_labels()
        names = (name for name in self.needs.columns if name not in self.needs.expressions)
        return {
            name: label for name in names if isinstance(label := stored.get(name), str) and label
        }

    def _stored_labels(self) -> Mapping[str, object]:
        return {} if self.files is None else self.files.variable_labels

    @abstractmethod
    def data(self, recipe: Recipe) -> _core.Data: ...

    def labels(self, name: str) -> set[str]:
        """Enough of a column's labels to suggest one. It takes a pass."""
        return candidates(self.tables(), name)

    def summed(self, statistics: Callable[[Table], Sums]) -> Sums | None:
        """The sums of some statistics over the batches of one pass. None if there is no batch."""
        return add_up(map(statistics, self.tables()))

    def in_order(self) -> AbstractContextManager[object]:
        """Surrounds a pass whose results the caller will match to the rows by position."""
        return nullcontext()

    def working(self) -> AbstractContextManager[object]:
        """Surrounds each call of the extension that may read these rows."""
        return nullcontext()


def add_up(parts: Iterable[Sums | None]) -> Sums | None:
    total = None
    for part in filter(None, parts):
        total = part if total is None else [a + b for a, b in zip(total, part, strict=True)]
    return total


class _Reader(Protocol):
    """A source that is not in memory yet."""

    def size(self) -> int: ...
    def schema(self) -> pl.Schema: ...
    def read(self) -> pl.DataFrame: ...
    def batches(self, rows: int) -> Iterator[pl.DataFrame]: ...


class _LocalRows(Rows):
    # Only the rows of the user's own query have it.
    order: OrderCheck | None = None

    def __init__(
        self,
        origin: object,
        needs: Needs,
        resources: Resources,
        head: Table,
        batches: _Batches | None,
        unchanged: Callable[[], None] = lambda: None,
    ) -> None:
        """`head` is all the rows, or only shows the types if `batches` streams them."""
        assert batches is None or not needs.has_lags
        self.needs, self.streamed = needs, batches is not None
        self._origin, self._resources = origin, replace(resources, stream=self.streamed)
        self._head, self._batches, self._unchanged = head, batches, unchanged

    def column_type(self, name: str) -> ColumnType:
        values = self._head.values(name)
        return values.type

    def tables(self) -> Iterator[Table]:
        if self._batches is None:
            yield self._head
            return
        self._unchanged()
        yield from self._batches()
        self._unchanged()

    def adding(self, names: Sequence[str]) -> Rows:
        return self.reopened(self.needs.adding(names))

    def reopened(self, needs: Needs) -> Rows:
        self._unchanged()
        return open_rows(self._origin, needs, self._resources)

    def _stored_labels(self) -> Mapping[str, object]:
        return stored_labels(self._origin) or super()._stored_labels()

    def in_order(self) -> AbstractContextManager[object]:
        if self.order is None:
            return nullcontext()
        return self.order.guard(self.tables if self.streamed else None)

    def data(self, recipe: Recipe) -> _core.Data:
        if self.streamed:
            return _core.Data.stream(lambda: self._frames(recipe))
        [frame] = self._frames(recipe)
        return _core.Data.memory(frame)

    def _frames(self, recipe: Recipe) -> Iterator[dict[str, _core.Column]]:
        """One pass. The first also looks for the labels that the model compares with."""
        absent = self.needs.comparisons if self.absent is None else frozenset()
        for table in self.tables():
            frame = recipe.frame(table)
            absent = absent_from(table, absent)
            yield frame
        if self.absent is None:
            self.absent = absent


class _HeldRows(_LocalRows):
    """Rows in memory, from a source that may give them in another order when it is read again."""

    def adding(self, names: Sequence[str]) -> Rows:
        needs, held = self.needs.adding(names), self._head
        again = self._read_again(needs).to_polars(needs.columns)
        aligned = realign(again, held.to_polars(self.needs.columns))
        table = Table({**{column.name: column for column in aligned}, **held.columns}, held.rows)
        batches = _slices(table, needs, self._resources) if self.streamed else None
        wider = _HeldRows(self._origin, needs, self._resources, table, batches)
        wider.order = self.order
        return wider

    def _read_again(self, needs: Needs) -> Table:
        [table] = open_rows(self._origin, needs, replace(self._resources, stream=False)).tables()
        if self._head.rows and not table.rows and is_arrow_stream(self._origin):
            raise DataError(READ_ONLY_ONCE)
        return table


class _SpooledRows(_LocalRows):
    """A stream's rows in a temporary file."""

    def __init__(self, stream: object, spool: Spool, needs: Needs, resources: Resources) -> None:
        resources = replace(resources, stream=True)
        head, batches = _spooled_passes(spool, needs, resources)
        super().__init__(stream, needs, resources, head, batches)
        self._spool = spool
        self.input_types = next(spooled.tables(spool, needs.inputs)).to_polars(needs.inputs).schema

    def reopened(self, needs: Needs) -> Rows:
        if set(needs.stored) <= set(self.needs.stored):
            return _SpooledRows(self._origin, self._spool, needs, self._resources)
        rows = super().reopened(needs)
        if not any(table.rows for table in rows.tables()):
            raise DataError(READ_ONLY_ONCE)
        return rows


def _spooled_passes(
    spool: Spool, needs: Needs, resources: Resources
) -> tuple[Table, _Batches | None]:
    if needs.expressions:
        query = Query(spooled.as_query(spool, needs.stored), needs, spool.size)
        return _load_or_stream(query, needs, resources)
    return next(spooled.tables(spool, needs.columns)), lambda: spooled.tables(spool, needs.columns)


def open_rows(data: object, needs: Needs, resources: Resources) -> Rows:
    if needs.has_lags and resources.stream:
        raise FormulaError(f"stream=True cannot be used. {LAGS_NEED_MEMORY}")
    if is_path(data):
        with showing("reading the files", resources):
            return _from_files(data, needs, resources)
    if resources.read_options is not None:
        raise DataError("read_options applies only when data is a path.")
    if isinstance(data, pl.LazyFrame):
        with showing("running the query", resources):
            return _from_query(data, needs, resources)
    if is_arrow_stream(data):
        return _from_stream(data, needs, resources)
    return _from_frame(data, needs, resources)


def rows_to_fit(data: object, needs: Needs, resources: Resources) -> Rows:
    """As `open_rows`, but it tells of a stream that something has used up."""
    rows = open_rows(data, needs, resources)
    if is_arrow_stream(data) and not any(table.rows for table in rows.tables()):
        raise DataError(
            f"The {type(data).__name__} has no rows. If it can be read only once, an earlier call "
            "may have used it up, even one that failed; open it again."
        )
    return rows


def is_path(data: object) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(item, str | os.PathLike) for item in data)
    return isinstance(data, str | os.PathLike)


def open_files(data: Any, needs: Needs, resources: Resources) -> FileSource:
    from fextx._sources.files import open_source

    stored = needs.stored
    return open_source(
        data,
        columns=stored,
        numeric=needs.numeric.intersection(stored).difference(needs.expressions),
        labels=needs.labels.intersection(stored).difference(needs.inputs),
        text=needs.text.difference(needs.expressions),
        regressors=set(stored).difference(needs.inputs),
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
        size = _memory.batch_rows(len(needs.stored), resources.memory_limit)
        query = lazy_batches(lambda: files.batches(size), reader.schema())
        reader = Query(query, needs, files.size_hint)
    unchanged = watch(files.paths)
    head, batches = _load_or_stream(reader, needs, resources)
    rows = _LocalRows(list(files.paths), needs, resources, head, batches, unchanged)
    rows.input_types, rows.files = pl.Schema(files.schema), files
    rows.loaded = _size_of(head)
    return rows


def _from_query(query: pl.LazyFrame, needs: Needs, resources: Resources) -> Rows:
    reader = Query(query, needs)
    head, batches = _load_or_stream(reader, needs, resources)
    rows = (_LocalRows if batches else _HeldRows)(query, needs, resources, head, batches)
    rows.input_types, rows.order = reader.input_types, reader.order
    rows.loaded = _size_of(head)
    return rows


def _from_stream(stream: object, needs: Needs, resources: Resources) -> Rows:
    with showing("reading the stream", resources):
        drained = drain(stream, needs.stored, resources)
    if isinstance(drained, Spool):
        if needs.has_lags:
            raise ResourceError(f"The stream's rows do not fit in memory. {LAGS_NEED_MEMORY}")
        return _SpooledRows(stream, drained, needs, resources)
    rows = _from_frame(drained, needs, resources, None if drained.has_all_columns else stream)
    rows.loaded = _size_of(as_table(drained, needs.stored))
    return rows


def _size_of(table: Table) -> int:
    """Of polars' or Arrow's columns."""
    return sum(
        int(column.estimated_size()) if isinstance(column, pl.Series) else column.nbytes
        for column in table.columns.values()
    )


def _from_frame(data: object, needs: Needs, resources: Resources, source: object = None) -> Rows:
    """`source` is where to find other columns, if `data` has only the model's."""
    table, input_types = as_table(data, needs.stored), Rows.input_types
    if needs.expressions:
        table, input_types = with_computed(table, needs)
    stream, limit = resources.stream, resources.memory_limit
    if stream is None and limit is not None and not needs.has_lags:
        # The frame is the caller's; ours are the codes and the computed columns.
        stream = table.rows * len(needs.columns) * _memory.BYTES_PER_CELL // 2 > limit
    batches = _slices(table, needs, resources) if stream else None
    if source is None:
        rows = _LocalRows(data, needs, resources, table, batches)
    else:
        rows = _HeldRows(source, needs, resources, table, batches)
    rows.input_types, rows.sliced = input_types, True
    return rows


def with_computed(table: Table, needs: Needs) -> tuple[Table, pl.Schema]:
    """The table with its expressions' columns, and the types of their inputs."""
    copies = {each.source: each.column for each in needs.comparisons if each.source != each.column}
    expressions = {name: how for name, how in needs.expressions.items() if name not in copies}
    with polars_errors():
        if names := needs.inputs:
            inputs = table.expression_inputs(names)
        else:  # an expression such as the row's number still needs their count
            inputs = pl.select(pl.repeat(None, table.rows))
        # A sum is the quickest way to see that there is no NaN.
        floats = [each.name for each in inputs if each.dtype.is_float() and math.isnan(each.sum())]
        if floats:
            computed = with_expressions(inputs.lazy(), expressions, floats).collect()
        else:
            computed = inputs.with_columns(**expressions)
    added = {name: computed[name] for name in expressions}
    added.update((copy, inputs[name]) for copy, name in copies.items())
    return Table({**table.columns, **added}, table.rows), inputs.schema


def _slices(table: Table, needs: Needs, resources: Resources) -> _Batches:
    rows = _memory.batch_rows(len(needs.columns), resources.memory_limit)
    return lambda: table.slices(rows)


def _load_or_stream(
    reader: _Reader, needs: Needs, resources: Resources
) -> tuple[Table, _Batches | None]:
    """All the rows, or an empty table of their types and the batches."""
    stream, limit = resources.stream, resources.memory_limit
    if stream is None:
        stream = not _memory.fits_in_memory(size := reader.size(), limit)
        if stream and needs.has_lags:
            raise ResourceError(
                f"The columns would take about {size / 1e6:,.1f} MB, which leaves too little room "
                f"for the fit; stream=False tries all the same. {LAGS_NEED_MEMORY}"
            )
    elif not stream and limit is not None and (size := reader.size()) > limit:
        raise ResourceError(
            f"The columns would take about {size / 1e6:,.1f} MB in memory, and memory_limit is "
            f"{limit / 1e6:,.1f} MB. Raise the limit, or pass stream=True."
        )
    if not stream:
        return as_table(reader.read(), needs.columns), None
    rows = _memory.batch_rows(len(needs.columns), limit)

    def batches() -> Iterator[Table]:
        return (as_table(batch, needs.columns) for batch in reader.batches(rows))

    return as_table(pl.DataFrame(schema=reader.schema()), needs.columns), batches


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
