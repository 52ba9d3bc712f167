"""Works out how far a fit could gain from more cores than this machine has.

    python benches/cores.py [--cores 16] [WORKLOAD ...]

The fit divides its work as for that many threads, and then runs and times the tasks one by one
(see `src/meter.rs`). A stage's *work* is the sum of its tasks, and its *chain* the longest sequence
of tasks that wait for each other. The gain is the time of a real fit on one thread over the time
that the tasks would take on the cores, so work that is added for more threads counts against it.
Memory bandwidth and the cost of waking threads are left out.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

import fextx
from compare import parser_for
from fextx import _core
from report import figure, print_machine, print_table, ratio
from trial import Trial, prepare

LARGE = ["paper-12", "panel-random", "panel-ring", "panel-local"]
LARGE += ["register", "register-four", "register-yearly"]


@dataclass(frozen=True)
class Times:
    """In seconds."""

    work: float = 0.0
    span: float = 0.0
    spread: float = 0.0

    def __add__(self, other: Times) -> Times:
        return Times(*np.add(astuple(self), astuple(other)))


def metered(fit: Callable[[], fextx.Fit], cores: int) -> tuple[dict[str, Times], fextx.Fit]:
    _core.restart_meter(cores)
    try:
        result = fit()
    finally:
        readings = json.loads(_core.restart_meter(0))
    stages: dict[str, Times] = {}
    for stage, times in readings:
        stages[stage] = stages.get(stage, Times()) + Times(**times)
    return stages, result


def study(trial: Trial, cores: int) -> tuple[list[list[str]], bool]:
    """A row for each stage and one for the whole fit; and whether the bits stayed the same."""
    formula, data, options = prepare(trial)

    def fit() -> fextx.Fit:
        return fextx.feols(formula, data, threads=1, progress=False, **options)

    alone, readings, same = [], [], True
    for _ in range(trial.runs):
        start = time.perf_counter()
        plain = fit()
        alone.append(time.perf_counter() - start)
        stages, divided = metered(fit, cores)
        readings.append(stages | {"whole fit": sum(stages.values(), Times())})
        same &= (plain.coef(), plain.se()) == (divided.coef(), divided.se())
        del plain, divided
    # A task that the machine interrupts lengthens the chain, so the best run counts.
    best = min(readings, key=lambda stages: stages["whole fit"].spread)
    rows = []
    for stage, times in best.items():
        one = min(alone) if stage == "whole fit" else times.work
        milliseconds = [figure(1e3 * each) for each in astuple(times)]
        rows.append([trial.workload, stage, *milliseconds, ratio(one, times.spread)])
    return rows, same


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("workloads", nargs="*", default=LARGE)
    parser.add_argument("--cores", type=int, default=16)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    table, faults = [], []
    for name in args.workloads:
        rows, same = study(Trial(name, runs=args.runs, scale=args.scale), args.cores)
        table += rows
        faults += [] if same else [f"{name}: the bits differ"]
    header = ["Workload", "Stage", "Work", "Chain", f"On {args.cores} cores", "Gain"]
    print_table("Milliseconds for clustered slopes:", header, table)
    print_machine(["fextx"])
    print(*faults, sep="\n", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
