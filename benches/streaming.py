"""Fits from Parquet: time and the whole process's peak memory, and what a cluster would move.

    python benches/streaming.py growth     payroll under a 500 MB limit, then ten times its rows
    python benches/streaming.py logit      a logit on a register, then on five times its rows
    python benches/streaming.py peer       beside hdfe-stream
    python benches/streaming.py messages   each pass's task and sums, here and at ten billion rows

Each fit runs in a process of its own. The clock covers reading the files. Linux only.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from fextx import _core, _merging
from fextx._fitting.estimate import estimate
from fextx._merging import ONE_THREAD, Message
from fextx._model.formula.models import read_formula
from fextx._model.options import check_options
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.rows import Rows, open_rows
from fextx._sources.tables import ColumnType
from trial import estimator_of, resident
from workloads import WORKLOADS, path_of

PARTS = 8
# The size that `messages` extrapolates to, and the rows in a part of Parquet.
ROWS, PART_ROWS = 10**10, 2**22


def measure(tool: str, formula: str, source: str, options: dict[str, Any]) -> None:
    """Runs in the child process."""
    warnings.simplefilter("ignore")
    feols = estimator_of(tool, options.pop("family", None))
    start = time.perf_counter()
    fit = feols(formula, source, **options)
    seconds = time.perf_counter() - start
    estimate = next(value for _, value in fit.coef().items())
    error = next(iter(fit.se().values())) if tool == "fextx" else fit.se[0]
    megabytes = resident("VmHWM") * 2**20 / 1e6
    print(f"{seconds:7.2f} s {megabytes:6.0f} MB  slope {estimate:.10f}  error {error:.10f}")


def report(title: str, tool: str, name: str, source: object, runs: int, **options: object) -> None:
    """Prints the run of median time."""
    job = json.dumps([tool, WORKLOADS[name].formula(), str(source), options])
    command = [sys.executable, __file__, "--child", job]
    outputs = [subprocess.check_output(command, text=True) for _ in range(runs)]
    lines = [output.splitlines()[-1] for output in outputs]
    lines.sort(key=lambda line: float(line.split()[0]))
    print(f"{title:44} {lines[runs // 2]}", flush=True)


def report_copies(name: str, copies: int, **options: object) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for copy in range(copies):
            Path(folder, f"{copy}.parquet").symlink_to(path_of(name))
        source = Path(folder, "*.parquet")
        report(f"{name} times {copies}", "fextx", name, source, 1, vcov="hetero", **options)


def growth() -> None:
    for copies in (1, 10):
        report_copies("payroll", copies, memory_limit="500MB")


def logit() -> None:
    for copies in (1, 5):
        report_copies("register-logit", copies, memory_limit="500MB", stream=True, family="logit")


def peer() -> None:
    for name in ("payroll-small", "panel-local"):
        source, vcov = path_of(name), {"CRV1": WORKLOADS[name].cluster}
        report(f"{name}, fextx streamed", "fextx", name, source, 3, vcov=vcov, stream=True)
        report(f"{name}, fextx in memory", "fextx", name, source, 3, vcov=vcov, stream=False)
        report(f"{name}, hdfe-stream", "hdfe-stream", name, source, 3, vcov=vcov)


@dataclass
class Traffic:
    """Adds up one pass's sums as Dask would, and counts the bytes."""

    run: Callable[..., Any]
    size: Callable[[Any], float]
    steps: int = 0
    shards: int = 0
    moved: float = 0
    largest_merge: float = 0

    def __call__(self, step: Callable[..., Any], *inputs: Any) -> Any:
        self.steps += 1
        self.shards += step is _merging.finish
        if step is _merging.merge:
            held = sum(map(self.size, inputs))
            self.moved, self.largest_merge = self.moved + held, max(self.largest_merge, held)
        return self.run(step, *inputs)


class Pass(NamedTuple):
    """The bytes of a part's sums and of the driver's, and whether they are by cluster."""

    part: float
    root: float
    is_by_cluster: bool


class Counted(Rows):
    """A cluster played in this process, which prints the bytes that would travel."""

    def __init__(self, rows: Rows) -> None:
        self.needs, self._rows = rows.needs, rows
        self.passes: list[Pass] = []

    def column_type(self, name: str) -> ColumnType:
        return self._rows.column_type(name)

    def adding(self, names: Sequence[str]) -> Rows:
        return Counted(self._rows.adding(names))

    def data(self, recipe: Recipe) -> _core.Data:
        def execute(task: bytes) -> bytes:
            [table] = self._rows.tables()
            parts = [
                Message(_core.accumulate(task, iter([recipe.frame(part)]), ONE_THREAD))
                for part in table.slices(-(-table.rows // PARTS))
            ]
            traffic = Traffic(lambda step, *inputs: step(task, *inputs), lambda own: len(own.sums))
            cluster_bytes = _core.cluster_bytes(task, ONE_THREAD)
            root = _merging.total(parts, cluster_bytes, traffic).sums
            part = sum(len(each.sums) for each in parts) // PARTS
            print(
                f"  task {len(task):9,} B   a part's sums {part:11,} B   "
                f"the driver's {len(root):11,} B   cluster_bytes {cluster_bytes:11,}"
            )
            self.passes.append(Pass(part, len(root), cluster_bytes > 0))
            return root

        return _core.Data.remote(execute)


class Sums(NamedTuple):
    """Stands for a message: of so many rows, and this share of the keys. Finished, it has none."""

    rows: int
    share: float


def extrapolate(own: Pass, cluster_bytes: float, clusters: int, scattered: bool) -> str:
    """Plays a pass over ten billion rows, in which a cluster takes so many bytes."""

    def size(sums: Sums) -> float:
        fraction = min(sums.rows / ROWS, 1)
        met = 1 - (1 - fraction) ** (ROWS / clusters) if scattered else fraction
        return sums.share * met * clusters * cluster_bytes or own.root

    def run(step: Callable[..., Any], first: Sums, *others: Any) -> Any:
        if step is _merging.split:
            return [Sums(first.rows, first.share / others[0])] * others[0]
        if step is _merging.finish:
            return Sums(first.rows, 0)
        return Sums(sum(each.rows for each in (first, *others)), first.share)

    parts, traffic = [Sums(PART_ROWS, 1)] * -(-ROWS // PART_ROWS), Traffic(run, size)
    _merging.total(parts, round(clusters * cluster_bytes), traffic)
    return (
        f"a part {size(parts[0]) / 1e6:6,.0f} MB, a merge {traffic.largest_merge / 1e6:6,.0f} MB, "
        f"moved {traffic.moved / 1e9:6,.0f} GB, {traffic.shards} shards, {traffic.steps:,} steps"
    )


def messages() -> None:
    workload, path = WORKLOADS["payroll-small"], str(path_of("payroll-small"))
    formulas = read_formula(workload.formula())
    for vcov in ("hetero", {"CRV1": workload.cluster}):
        options = check_options(vcov, {"stream": False})
        rows = Counted(open_rows(path, Needs.of(formulas, options.settings, {}), options.resources))
        print(f"{vcov}: the fit of payroll-small in {PARTS} parts")
        [fit] = estimate(formulas, rows, options)
        print(f"{vcov}: the errors of {fit.n_levels}, clusters {fit.inference.clusters}")
        fit.fixef(se=True)

    labels = pl.read_parquet(path, columns=[workload.cluster])
    met = sum(part.n_unique() for part in labels.iter_slices(-(-labels.height // PARTS))) / PARTS
    print(f"A part meets {met:,.0f} clusters. Worked out from that, for {ROWS:,} rows:")
    for own in filter(lambda own: own.is_by_cluster, rows.passes):
        print(f"  the pass with {own.part / met:.0f} B for each cluster")
        for clusters, scattered in product((10**7, 10**9), (False, True)):
            layout = "scattered" if scattered else "together"
            traffic = extrapolate(own, own.part / met, clusters, scattered)
            print(f"    {clusters:13,} clusters, {layout:9}  {traffic}")


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        return measure(*json.loads(sys.argv[2]))
    jobs = {job.__name__: job for job in (growth, logit, peer, messages)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="+", choices=jobs)
    for name in parser.parse_args().jobs:
        jobs[name]()


if __name__ == "__main__":
    main()
