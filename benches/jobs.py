"""Every kind of job, on simulated rows of any size, and its cost in a process of its own.

The rows are made beforehand, and a small run of the same job has paid for imports and threads.
Memory is the rise of the resident peak, which only Linux reports.
"""

from __future__ import annotations

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fextx
from fextx import simulate
from trial import resident

_WARMING_SHARE = 0.01


def register(rows: int) -> pl.DataFrame:
    frame, rng = simulate.register(rows), np.random.default_rng(0)
    index = frame["x1"].to_numpy() / 4
    return frame.with_columns(
        z=frame["x1"] + rng.normal(size=len(frame)),
        count=rng.poisson(np.exp(index) * rng.gamma(2, 1, len(frame))),
        chose=(rng.logistic(index) > 0).astype(float),
        lat=pl.col("firm").hash(1) % 10_000 / 10_000 * (rows / 1e4) ** 0.5,
        lon=pl.col("firm").hash(2) % 10_000 / 10_000 * (rows / 1e4) ** 0.5,
    )


def long_labels(rows: int) -> pl.DataFrame:
    return simulate.panel(rows).with_columns(pl.col("worker").cast(pl.String).str.zfill(300))


def ring(rows: int) -> pl.DataFrame:
    return simulate.panel(rows, "ring")


def roll_out(rows: int) -> pl.DataFrame:
    return simulate.staggered(rows // 20, 20)


def outcomes(cells: int) -> pl.DataFrame:
    """It is the outcomes that grow, and not the rows."""
    frame, rng = simulate.panel(20_000), np.random.default_rng(0)
    count = max(cells // len(frame), 2)
    return frame.with_columns(**{f"y_{j}": rng.normal(size=len(frame)) for j in range(count)})


def ages_periods_cohorts(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    (y, x1), (age, period) = rng.normal(size=(2, rows)), rng.integers(0, 5, (2, rows))
    levels = {"region": np.arange(rows) // 100, "age": age, "period": period}
    return pl.DataFrame({"y": y, "x1": x1, "cohort": period - age, **levels})


@dataclass(frozen=True)
class Job:
    make: Callable[[int], pl.DataFrame]
    rows: int
    run: Callable[..., object]  # takes the data and `memory_limit`
    from_file: bool = False


def fit(
    formula: str, then: Callable[[Any], object] = id, by: Any = fextx.feols, **settings: Any
) -> Callable[..., object]:
    return lambda data, **options: then(by(formula, data, **settings, **options))


def fit_every_outcome(data: pl.DataFrame, **options: Any) -> object:
    names = " + ".join(name for name in data.columns if name.startswith("y_"))
    return fextx.feols(f"{names} ~ x1 | worker + firm", data, **options)


def glm(formula: str, family: str, then: Callable[[Any], object] = id) -> Callable[..., object]:
    return fit(formula, then, fextx.feglm, family=family, vcov={"CRV1": "firm"})


def event_study(estimator: Any) -> Callable[..., object]:
    columns = ("y", "unit", "period", "cohort")
    return lambda data, **options: fextx.event_study(data, *columns, estimator, **options)


PAY = "y ~ x1 + x2 | worker + firm + year"
BY_FIRM = {"CRV1": "firm"}
NEAR = {"lat": "lat", "lon": "lon", "cutoff": 50}

JOBS = {
    "slopes, clustered": Job(register, 2_000_000, fit(PAY, vcov=BY_FIRM)),
    "two-way clusters": Job(register, 2_000_000, fit(PAY, vcov={"CRV1": "firm + worker"})),
    "instruments": Job(register, 2_000_000, fit("y ~ x2 | worker + firm | x1 ~ z", vcov="HC1")),
    "varying slopes": Job(register, 1_000_000, fit("y ~ x1 | worker[x2] + year", vcov="HC1")),
    "many outcomes": Job(outcomes, 4_000_000, fit_every_outcome),
    "dependent effects": Job(
        ages_periods_cohorts, 1_000_000, fit("y ~ x1 | region^age + region^period + region^cohort")
    ),
    "long labels": Job(long_labels, 1_000_000, fit(PAY)),
    "file": Job(register, 2_000_000, fit(PAY, vcov="HC1"), from_file=True),
    "streamed": Job(register, 1_000_000, fit(PAY, vcov=BY_FIRM, stream=True), from_file=True),
    "streamed long labels": Job(long_labels, 500_000, fit(PAY, stream=True)),
    "HC3": Job(ring, 2_000_000, fit(PAY, vcov="HC3")),
    "CRV2": Job(ring, 300_000, fit(PAY, vcov={"CRV2": "worker"})),
    "CRV3": Job(ring, 300_000, fit(PAY, vcov={"CRV3": "worker"})),
    "Conley": Job(register, 2_000_000, fit(PAY, vcov="conley", vcov_kwargs=NEAR)),
    "wild bootstrap": Job(
        register, 1_000_000, fit(PAY, lambda f: f.wildboottest("x1"), vcov={"CRV1": "year"})
    ),
    "levels' errors": Job(ring, 2_000_000, fit(PAY, lambda f: f.fixef("firm", se=True))),
    "levels' clustered errors": Job(
        ring, 1_000_000, fit(PAY, lambda f: f.fixef("firm", se=True), vcov={"CRV1": "worker"})
    ),
    "levels' simulated errors": Job(
        register, 300_000, fit(PAY, lambda f: f.fixef("firm", se=True, tolerance=0.1))
    ),
    "shrinkage": Job(ring, 2_000_000, fit(PAY, lambda f: f.shrink("firm"))),
    "variance components": Job(
        register, 500_000, fit(PAY, by=fextx.variance_components, tolerance=0.05)
    ),
    "Poisson": Job(register, 500_000, glm("count ~ x1 | worker + firm", "poisson")),
    "negative binomial": Job(register, 1_000_000, glm("count ~ x1 | firm + year", "negbin")),
    "logit, corrected": Job(
        register, 500_000, glm("chose ~ x1 | worker + year", "logit", fextx.GlmFit.bias_corrected)
    ),
    "saturated event study": Job(roll_out, 2_000_000, event_study("saturated")),
    "imputed event study": Job(roll_out, 2_000_000, event_study("imputation")),
}


@dataclass(frozen=True)
class Cost:
    seconds: float  # of processor time
    megabytes: float
    refused: bool


def measure(name: str, scale: float, folder: Path, limit: float | None = None) -> Cost:
    """`limit` is in megabytes. The rows are kept in `folder` for later calls."""
    job, paths = JOBS[name], []
    for rows in (int(job.rows * _WARMING_SHARE), int(job.rows * scale)):
        paths.append(folder / f"{job.make.__name__}-{rows}.parquet")
        if not paths[-1].exists():
            job.make(rows).write_parquet(paths[-1], compression="lz4")
    order = json.dumps([name, *map(str, paths), limit and int(limit * 1e6)])
    printed = subprocess.check_output([sys.executable, __file__, order], text=True)
    return Cost(*json.loads(printed.splitlines()[-1]))


def _measure_here(name: str, small: str, large: str, limit: int | None) -> None:
    warnings.simplefilter("ignore")
    job, refused = JOBS[name], False
    warming, data = (path if job.from_file else pl.read_parquet(path) for path in (small, large))
    job.run(warming)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident("VmRSS"), time.process_time()
    try:
        job.run(data, memory_limit=limit)
    except fextx.ResourceError:
        refused = True
    growth = (resident("VmHWM") - before) * 2**20 / 1e6
    print(json.dumps([time.process_time() - start, growth, refused]))


if __name__ == "__main__":
    _measure_here(*json.loads(sys.argv[1]))
