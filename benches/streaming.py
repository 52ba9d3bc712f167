"""Fits from Parquet: time and the whole process's peak memory, and what a cluster would move.

    python benches/streaming.py growth     payroll under a 500 MB limit, then ten times its rows
    python benches/streaming.py logit      a logit on a register, then on five times its rows
    python benches/streaming.py peer       beside hdfe-stream
    python benches/streaming.py messages   the size of each pass's task and sums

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
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fextx import _core
from fextx._fitting.estimate import estimate
from fextx._model.formula.models import read_formula
from fextx._model.options import check_options
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.rows import Rows, open_rows
from fextx._sources.tables import ColumnType
from trial import estimator_of, resident
from workloads import WORKLOADS, path_of

PARTS = 8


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


class Counted(Rows):
    """A cluster played in this process, which prints the bytes that would travel."""

    def __init__(self, rows: Rows) -> None:
        self.needs, self._rows = rows.needs, rows

    def column_type(self, name: str) -> ColumnType:
        return self._rows.column_type(name)

    def adding(self, names: Sequence[str]) -> Rows:
        return Counted(self._rows.adding(names))

    def data(self, recipe: Recipe) -> _core.Data:
        def execute(task: bytes) -> bytes:
            [table] = self._rows.tables()
            parts = [
                _core.accumulate(task, iter([recipe.frame(part)]), (1, None))
                for part in table.slices(-(-table.rows // PARTS))
            ]
            total = _core.merge(task, parts, (1, None))
            sizes = len(task), sum(map(len, parts)) // PARTS, len(total)
            print("  task {:11,} B   a part's sums {:11,} B   merged {:11,} B".format(*sizes))
            return total

        return _core.Data.remote(execute)


def messages() -> None:
    workload, part = WORKLOADS["payroll-small"], str(path_of("payroll-small"))
    formulas = read_formula(workload.formula())
    for vcov in ("hetero", {"CRV1": workload.cluster}):
        options = check_options(vcov, {"stream": False})
        rows = open_rows(part, Needs.of(formulas, options.settings, {}), options.resources)
        print(f"{vcov}: the fit of payroll-small in {PARTS} parts")
        [fit] = estimate(formulas, Counted(rows), options)
        print(f"{vcov}: the errors of {fit.n_levels}, clusters {fit.inference.clusters}")
        fit.fixef(se=True)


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
