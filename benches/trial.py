"""One tool's time, memory and answer on one workload, measured in a process of its own.

The clock covers the fit alone. The table is in memory beforehand, as the kind of frame that the
tool documents, and a fit of its first rows has paid for imports and compilation. Memory is the rise
of the resident peak during the first timed fit, which only Linux reports.
"""

from __future__ import annotations

import json
import re
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from workloads import WORKLOADS, load, path_of

PEERS = ("fereg", "pyfixest", "pyfixest-lsmr", "hdfe-stream")
FORMS = ("text", "categorical", "pandas", "shuffled", "weights", "50 regressors", "1,000 rows")
JOBS = {
    "slopes": "the slopes with clustered errors",
    "levels": "also an estimate for every level",
    "full": "also an error for every level, clustered on the payrolls and iid elsewhere",
}


@dataclass(frozen=True)
class Trial:
    workload: str
    tool: str = "fextx"
    job: str = "slopes"
    form: str = "text"
    vcov: str | dict[str, str] | None = None  # by default, as the job says
    tolerance: float | None = None  # for the levels' errors, which are otherwise exact
    outcomes: int = 1
    threads: int | None = None
    runs: int = 3
    scale: float = 1.0
    timeout: float = 300.0


@dataclass(frozen=True)
class Result:
    """A trial that failed has NaN for its figures, and says why."""

    seconds: float = np.nan
    megabytes: float = np.nan
    rows: int = 0
    estimates: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # of the fit whose time is reported
    failure: str = ""


def run(trial: Trial) -> Result:
    if trial.tool == "hdfe-stream" and WORKLOADS[trial.workload].family:
        return Result(failure="not run")
    path_of(trial.workload, trial.scale)
    command = [sys.executable, __file__, json.dumps(asdict(trial))]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=trial.timeout)
    except subprocess.TimeoutExpired:
        result = Result(failure=f"over {trial.timeout:.0f} s")
    else:
        complaint = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        if done.returncode:
            result = Result(failure=complaint[:100])
        else:
            result = Result(**json.loads(done.stdout.splitlines()[-1]))
    outcome = result.failure or f"{result.seconds:.4f} s, {result.megabytes:.0f} MB"
    print(f"{trial.workload}, {trial.tool}, {trial.job}, {trial.form}: {outcome}", file=sys.stderr)
    return result


def estimator_of(tool: str, family: str | None = None) -> Callable[..., Any]:
    module = import_module(tool.removesuffix("-lsmr").replace("-", "_"))
    if tool == "hdfe-stream":
        return module.feols_stream
    estimator = module.feols
    if family is not None:
        estimator = module.fepois if family == "poisson" else partial(module.feglm, family=family)
    if tool.startswith("pyfixest"):
        demeaner = module.LsmrDemeaner() if tool.endswith("lsmr") else None
        return partial(estimator, demeaner=demeaner, copy_data=False)
    return estimator


def prepare(trial: Trial) -> tuple[str, Any, dict[str, Any]]:
    """The formula, the data and the options."""
    workload, rng = WORKLOADS[trial.workload], np.random.default_rng(0)
    frame = load(trial.workload, trial.scale)
    clustered = trial.job != "full" or workload.cluster_levels
    options: dict[str, Any] = {
        "vcov": trial.vcov or ({"CRV1": workload.cluster} if clustered else "iid")
    }
    if trial.threads:
        options["threads"] = trial.threads
    regressors: tuple[str, ...] = ()
    if trial.form == "categorical":
        labels = frame.select(pl.col(pl.String))
        frame = frame.cast({column.name: pl.Enum(column.unique().sort()) for column in labels})
    elif trial.form == "shuffled":
        frame = frame[rng.permutation(len(frame))]
    elif trial.form == "weights":
        frame = frame.with_columns(weight=rng.uniform(0.5, 2, len(frame)))
        options["weights"] = "weight"
    elif trial.form == "50 regressors":
        regressors = tuple(f"v{number}" for number in range(len(workload.slopes), 50))
    elif trial.form == "1,000 rows":
        frame = frame.head(1_000)
    outcomes = [f"y{number}" for number in range(1, trial.outcomes)]
    frame = frame.with_columns(**{v: rng.normal(size=len(frame)) for v in (*regressors, *outcomes)})
    wants_pandas = trial.form == "pandas" or trial.tool.startswith(("fereg", "pyfixest"))
    data = frame.to_pandas() if wants_pandas and trial.tool != "hdfe-stream" else frame
    return workload.formula(" + ".join(["y", *outcomes]), regressors), data, options


def resident(kind: str) -> float:
    kilobytes = re.findall(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes[0]) / 1024


def settle() -> None:
    """Waits while allocators hand freed memory back, which would hide what a fit takes."""
    before = np.inf
    while (now := resident("VmRSS")) < before - 1:
        before = now
        time.sleep(2)


def answer(trial: Trial, fit: Any) -> tuple[list[float], list[float]]:
    estimates = fit.coef()
    errors = dict(zip(estimates.keys(), fit.se, strict=True)) if not callable(fit.se) else fit.se()
    slopes = WORKLOADS[trial.workload].slopes
    return [float(estimates[name]) for name in slopes], [float(errors[name]) for name in slopes]


def measure(trial: Trial) -> Result:
    warnings.simplefilter("ignore")
    estimator = estimator_of(trial.tool, WORKLOADS[trial.workload].family)
    formula, data, options = prepare(trial)
    estimator(formula, data[:100_000], **options)
    settle()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    baseline, times, seen = resident("VmRSS"), [], []
    # A fit of milliseconds is repeated until its median is steady, and a slow one is cut short.
    while sum(times) < 0.5 or (len(times) < trial.runs and sum(times) < 30):
        start = time.perf_counter()
        fits = estimator(formula, data, **options)
        fit = fits.to_list()[0] if trial.outcomes > 1 else fits
        found = answer(trial, fit)
        levels = fit.fixef() if trial.job == "levels" else None
        if trial.job == "full":
            levels = fit.fixef(se=True, tolerance=trial.tolerance)
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            megabytes = resident("VmHWM") - baseline
        seen.append(details(fit, levels, trial))
        del fits, fit, levels
    middle = times.index(statistics.median_high(times))
    return Result(times[middle], megabytes, len(data), *found, seen[middle])


def details(fit: Any, levels: Any, trial: Trial) -> dict[str, Any]:
    if trial.tool != "fextx":
        return {}
    found = {"solver": fit.solver.name, "steps": fit.solver.iterations, "timings": {**fit.timings}}
    if trial.job == "full":
        errors = levels.filter(is_reference=False)["std_error"]
        found |= {"levels": len(levels), "without_error": len(errors) - errors.is_finite().sum()}
    return found


if __name__ == "__main__":
    print(json.dumps(asdict(measure(Trial(**json.loads(sys.argv[1]))))))
