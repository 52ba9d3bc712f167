"""The same fit on a Dask cluster: `pip install 'fextx[distributed]'`.

Each pass is one graph. Every partition is summed where it lies, the sums merge in a tree, and the
driver receives the root alone. Many clusters are shuffled on the way, so that no merge has them
all. Dask recomputes whatever a lost worker held.
"""

from __future__ import annotations

import signal
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import polars as pl

from fextx import _core, _memory
from fextx._dask import dask_errors, start_local_cluster
from fextx._errors import DataError, FormulaError
from fextx._fitting.estimate import estimate, estimate_generalised, one_or_together
from fextx._fitting.feglm import GlmKeywords
from fextx._merging import FAN_IN, ONE_THREAD, Message, total
from fextx._model.description import Family
from fextx._model.family import MOST_STEPS, TOLERANCE, SeparationCheck, check_family, with_offset
from fextx._model.formula import ModelFormula
from fextx._model.formula.models import read_formula
from fextx._model.options import Keywords, Options, Resources, Vcov, check_options
from fextx._results.fit import Fit
from fextx._results.fits import Fits
from fextx._results.glm_fit import GlmFit
from fextx._sources.comparisons import Comparison, absent_from, candidates
from fextx._sources.expressions import is_row_wise
from fextx._sources.files import FileSource
from fextx._sources.queries import polars_errors
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.rows import (
    LAGS_NEED_MEMORY,
    DataLike,
    Rows,
    Sums,
    add_up,
    is_path,
    open_files,
    watch,
    with_computed,
)
from fextx._sources.tables import ColumnType, Table, as_table

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["feglm", "fenegbin", "feols", "fepois"]

# How many partitions are searched for a label to suggest.
_PARTS_SEARCHED = 64


def feols(
    fml: str, data: DataLike, vcov: Vcov = "iid", *, client: Any = None, **options: Unpack[Keywords]
) -> Fit | Fits:
    """`fextx.feols` with the passes over the rows run by a Dask cluster's workers.

    Args:
        data: A Dask DataFrame, or a path, glob or list of paths that every worker can read.
        client: A `dask.distributed.Client`. Without one, a cluster of local processes is started,
            which no other user can join, and stopped when the fit is no longer referred to.
        options: Those of `fextx.feols`. `threads` and `memory_limit` apply to the driver's solve.
    """
    formulas, checked = read_formula(fml), check_options(vcov, options)
    with _remote_rows(data, formulas, checked, client) as rows:
        fits = estimate(formulas, rows, checked)
    return one_or_together(fits)


def feglm(
    fml: str,
    data: DataLike,
    family: Family,
    vcov: Vcov = "iid",
    *,
    client: Any = None,
    offset: str | None = None,
    iwls_tol: float = TOLERANCE,
    iwls_maxiter: int = MOST_STEPS,
    separation_check: SeparationCheck = True,
    **options: Unpack[Keywords],
) -> GlmFit | Fits[GlmFit]:
    """`fextx.feglm` on a Dask cluster, with the `data` and the `client` of `feols`."""
    formulas = with_offset(read_formula(fml), offset)
    checked = check_options(vcov, options)
    checked = check_family(checked, family, iwls_tol, iwls_maxiter, separation_check)
    with _remote_rows(data, formulas, checked, client) as rows:
        return estimate_generalised(formulas, rows, checked)


def fepois(
    fml: str,
    data: DataLike,
    vcov: Vcov = "iid",
    *,
    client: Any = None,
    **options: Unpack[GlmKeywords],
) -> GlmFit | Fits[GlmFit]:
    """`feglm` for a Poisson model."""
    return feglm(fml, data, "poisson", vcov, client=client, **options)


def fenegbin(
    fml: str,
    data: DataLike,
    vcov: Vcov = "iid",
    *,
    client: Any = None,
    **options: Unpack[GlmKeywords],
) -> GlmFit | Fits[GlmFit]:
    """`feglm` for a negative binomial model."""
    return feglm(fml, data, "negbin", vcov, client=client, **options)


@contextmanager
def _remote_rows(
    data: DataLike, formulas: Sequence[ModelFormula], options: Options, client: Any
) -> Iterator[Rows]:
    """A local cluster outlives the context, for the fit's later passes, unless the fit fails."""
    if options.resources.stream is False:
        raise FormulaError("A distributed fit always streams; stream=False does not apply.")
    needs = Needs.of(formulas, options.settings, {})
    if needs.has_lags:
        raise FormulaError(f"A distributed fit cannot have lags. {LAGS_NEED_MEMORY}")
    cluster = _Cluster(client, options.resources.threads)
    try:
        yield _RemoteRows(data, needs, options.resources, cluster)
    except BaseException:
        cluster.close()
        raise


class _Cluster:
    """The caller's client, or a local cluster that starts when it is first needed."""

    def __init__(self, client: Any, workers: int | None) -> None:
        try:
            import distributed
        except ImportError as error:
            raise ImportError(
                "fextx.distributed needs Dask: pip install 'fextx[distributed]'"
            ) from error
        if client is not None and not isinstance(client, distributed.Client):
            raise FormulaError(f"client must be a dask.distributed.Client, not {client!r:.60}.")
        self._client: Any = client
        self._workers = workers
        self._interrupted = threading.Event()
        self.close: Callable[[], object] = lambda: None

    def start(self) -> None:
        if self._client is not None:
            return
        self._client, stop = start_local_cluster(self._workers)
        self.close = weakref.finalize(self, stop)

    def partitions(self, frame: Any) -> list[Any]:
        """A Dask DataFrame's partitions, planned for this cluster.

        Unless a client is its default, Dask plans for one machine: it does a sort's first steps on
        the driver, and shuffles through a local disk, which loses the rows on other machines.
        """
        import dask

        self._check_running()
        with dask_errors(), dask.config.set(scheduler=self._client):
            plan = frame.optimize(fuse=False).expr
            while (shuffle := next(filter(_is_on_disk, plan.walk()), None)) is not None:
                from dask.dataframe.dask_expr._shuffle import TaskShuffle

                plan = plan.substitute(shuffle, cast(Any, TaskShuffle)(*shuffle.operands))
            return list(type(frame)(plan).to_delayed())

    def compute(self, graph: Any) -> Any:
        self._check_running()
        with dask_errors(), warnings.catch_warnings():
            # A pass's task is as large as the model's levels. Scattering it, as Dask would advise,
            # would make it the one thing that cannot be recomputed after a worker is lost.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.compute(graph)
        finished = threading.Event()
        with dask_errors():
            future.add_done_callback(lambda _: finished.set())
            while not finished.wait(0.1):
                if self._interrupted.is_set():
                    future.cancel()
                    raise KeyboardInterrupt
                self._check_running()
            return future.result()

    def _check_running(self) -> None:
        if self._client.status != "running":
            raise DataError(
                "This needs a pass over the rows, but the Dask client is closed or has lost its "
                "scheduler."
            )

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Passes Ctrl-C on to `compute`, which the extension calls from another thread."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return

        def handle(number: int, frame: Any) -> None:
            try:
                previous(number, frame)
            except BaseException:
                self._interrupted.set()
                raise

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
            self._interrupted.clear()


def _is_on_disk(step: object) -> bool:
    return type(step).__name__ == "DiskShuffle"


class _RemoteRows(Rows):
    remote = True

    def __init__(self, data: Any, needs: Needs, resources: Resources, cluster: _Cluster) -> None:
        from dask.delayed import delayed

        self.needs, self._resources, self._cluster = needs, resources, cluster
        self._delayed: Any = delayed
        self._batch_rows = _memory.batch_rows(len(needs.columns), resources.memory_limit)
        self._unchanged: Callable[[], None] = lambda: None
        if is_path(data):
            files = self.files = open_files(data, needs, resources)
            self._origin: Any = list(files.paths)
            self._unchanged = watch(files.paths)
            self._parts = [self._constant(part) for part in files.split() or [files]]
            self._types = _types(pl.DataFrame(schema=files.schema), needs.stored)
            _refuse_pooling(needs, pl.Schema(files.schema))
            cluster.start()
        elif hasattr(data, "to_delayed") and hasattr(data, "columns"):
            self._types = _types(data._meta, needs.stored)
            _refuse_pooling(needs, pl.Schema({n: each.dtype for n, each in self._types.items()}))
            self._origin = data
            wanted = data[[name for name in data.columns if str(name) in needs.stored]]
            cluster.start()
            self._parts = cluster.partitions(wanted)
        else:
            raise DataError(
                f"data must be a Dask DataFrame or a path, not a {type(data).__name__}. "
                "For data on this machine use fextx.feols."
            )
        if unknown := [name for name, each in self._types.items() if each.kind == "empty"]:
            # Only its values tell what a column of Python objects holds.
            asked = self._delayed([self._delayed(_types)(part, unknown) for part in self._parts])
            for types in cluster.compute(asked):
                known = {name: each for name, each in types.items() if each.kind != "empty"}
                self._types.update(known)

    def column_type(self, name: str) -> ColumnType:
        return self._types[name]

    def adding(self, names: Sequence[str]) -> Rows:
        self._unchanged()
        return _RemoteRows(self._origin, self.needs.adding(names), self._resources, self._cluster)

    def working(self) -> Any:
        return self._cluster.interruptible()

    def labels(self, name: str) -> set[str]:
        search = self._delayed(_labels)
        reading = self._reading([name])
        found = [search(part, name, reading) for part in self._parts[:_PARTS_SEARCHED]]
        return set().union(*self._cluster.compute(self._delayed(found)))

    def summed(self, statistics: Callable[[Table], Sums]) -> Sums | None:
        self._unchanged()
        how, reading = self._constant(statistics), self._reading(self.needs.columns)
        sums = [self._delayed(_summed)(how, part, reading) for part in self._parts]
        while len(sums) > 1:
            groups = range(0, len(sums), FAN_IN)
            sums = [self._delayed(add_up)(sums[start : start + FAN_IN]) for start in groups]
        root: Sums | None = self._cluster.compute(sums[0])
        return root

    def data(self, recipe: Recipe) -> _core.Data:
        def execute(task: bytes) -> bytes:
            self._unchanged()
            shared, how = self._constant(task), self._constant(recipe)
            sought = self._constant(self.needs.comparisons if self.absent is None else frozenset())
            accumulate, reading = self._delayed(_accumulate), self._reading(recipe.sources)
            sums = [accumulate(shared, part, how, sought, reading) for part in self._parts]
            size = _core.cluster_bytes(task, ONE_THREAD)
            graph = total(sums, size, lambda step, *inputs: self._delayed(step)(shared, *inputs))
            root: Message = self._cluster.compute(graph)
            self._unchanged()
            if self.absent is None:
                self.absent = root.absent
            return root.sums

        return _core.Data.remote(execute)

    def _reading(self, names: Sequence[str]) -> Any:
        needs = self.needs if self.needs.expressions else replace(self.needs, columns=tuple(names))
        return self._constant(_Reading(needs, self._batch_rows))

    def _constant(self, value: object) -> Any:
        """One node of the graph, which Dask neither hashes nor looks into."""
        return self._delayed(value, name=f"fextx-{uuid.uuid4().hex}", traverse=False)


def _refuse_pooling(needs: Needs, types: pl.Schema) -> None:
    # Only its values tell what a column of Python objects holds, and that is most often text.
    types = pl.Schema({name: pl.String() if own == pl.Null else own for name, own in types.items()})
    for expression in needs.expressions.values():
        with polars_errors():
            is_local = is_row_wise(expression, types)
        if not is_local:
            raise FormulaError(
                f"{expression} may depend on other rows, as a mean or a rank does, and a worker "
                "sees only its own. Compute that column beforehand."
            )


@dataclass(frozen=True)
class _Reading:
    """How a worker makes tables of one part."""

    needs: Needs
    batch_rows: int

    def tables(self, part: Any) -> Iterator[Table]:
        needs = self.needs
        if isinstance(part, FileSource):
            tables = (as_table(batch, needs.stored) for batch in part.batches(self.batch_rows))
        else:
            tables = (each for each in as_table(part, needs.stored).slices(self.batch_rows))
        return (with_computed(each, needs)[0] for each in tables) if needs.expressions else tables


def _types(part: Any, names: Sequence[str]) -> dict[str, ColumnType]:
    table = as_table(
        pl.DataFrame(schema=part.schema) if isinstance(part, FileSource) else part, names
    )
    return {name: table.values(name).type for name in names}


def _labels(part: Any, name: str, reading: _Reading) -> set[str]:
    return candidates(reading.tables(part), name)


def _summed(statistics: Callable[[Table], Sums], part: Any, reading: _Reading) -> Sums | None:
    return add_up(map(statistics, reading.tables(part)))


def _accumulate(
    task: bytes, part: Any, recipe: Recipe, sought: frozenset[Comparison], reading: _Reading
) -> Message:
    def frames() -> Iterator[dict[str, _core.Column]]:
        nonlocal sought
        for table in reading.tables(part):
            frame = recipe.frame(table)
            sought = absent_from(table, sought)
            yield frame

    sums = _core.accumulate(task, frames(), ONE_THREAD)
    return Message(sums, sought)
