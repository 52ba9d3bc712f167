"""From polars queries to batches, and back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Full, Queue
from threading import Event, Thread
from time import sleep

import polars as pl

from fextx import _memory
from fextx._errors import DataError
from fextx._sources import unstable
from fextx._sources.expressions import with_expressions
from fextx._sources.recipe import Needs
from fextx._sources.row_order import OrderCheck
from fextx._sources.tables import check_names


class Query:
    """The columns of a LazyFrame that a model needs."""

    def __init__(self, query: pl.LazyFrame, needs: Needs, size: int | None = None) -> None:
        self.order = OrderCheck(query)
        with polars_errors():
            stored = query.collect_schema()
            check_names(needs.stored, stored)
            self.input_types = pl.Schema({name: stored[name] for name in needs.inputs})
            floats = [name for name, dtype in self.input_types.items() if dtype.is_float()]
            query = with_expressions(query, needs.expressions, floats)
            # By position, since polars reads a name such as "^a.*$" as a pattern.
            known = query.collect_schema().names()
            self._query = query.select(pl.nth([known.index(name) for name in needs.columns] or 0))
            self._schema = self._query.collect_schema()
        self._size = size

    def size(self) -> int:
        if self._size is not None:
            return self._size
        with polars_errors():
            rows: int = self._query.select(pl.len()).collect(engine="streaming").item()
        return rows * len(self._schema) * _memory.BYTES_PER_CELL

    def schema(self) -> pl.Schema:
        return self._schema

    def read(self) -> pl.DataFrame:
        with polars_errors():
            return self._query.collect()

    def batches(self, rows: int) -> Iterator[pl.DataFrame]:
        return self.order.watch(self._batches(rows))

    def _batches(self, rows: int) -> Iterator[pl.DataFrame]:
        """Not `collect_batches`, which in polars 1.35 ends quietly when the query fails."""
        sink = unstable.function("polars:LazyFrame.sink_batches", "chunk_size", "engine")
        ready: Queue[pl.DataFrame | BaseException | None] = Queue(maxsize=1)
        abandoned = Event()

        def hand_over(item: pl.DataFrame | BaseException | None) -> bool:
            while not abandoned.is_set():
                with suppress(Full):
                    ready.put(item, timeout=0.05)
                    return False
            return True  # tells polars to stop

        def run() -> None:
            try:
                with polars_errors():
                    sink(self._query, hand_over, chunk_size=rows, engine="streaming")
            except KeyboardInterrupt as error:
                # The main thread has the same signal pending. Let it answer, or there are two.
                sleep(0.25)
                hand_over(error)
            except BaseException as error:
                hand_over(error)
            else:
                hand_over(None)

        runner = Thread(target=run, daemon=True)
        runner.start()
        try:
            while (item := ready.get()) is not None:
                if isinstance(item, BaseException):
                    raise item
                yield item
        finally:
            abandoned.set()
            runner.join(timeout=2)  # polars must not call back once Python has begun to exit


def lazy_batches(batches: Callable[[], Iterator[pl.DataFrame]], schema: pl.Schema) -> pl.LazyFrame:
    """A query whose rows are those of `batches()`."""
    register = unstable.function("polars.io.plugins:register_io_source", "schema")

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, most: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for batch in batches():
            if most is not None:
                batch = batch.head(most)
                most -= batch.height
            if predicate is not None:
                batch = batch.filter(predicate)
            yield batch[list(schema) if columns is None else columns]
            if most == 0:
                return

    query: pl.LazyFrame = register(source, schema=schema)
    return query


@contextmanager
def polars_errors() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).split("\n\n")[0]
        raise DataError(f"polars could not compute the data: {cause}") from error
