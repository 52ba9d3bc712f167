"""The benchmarks' data, the model fitted to each set and its cluster column.

    python benches/workloads.py [NAME ...]

writes the Parquet files ahead of time. They are kept in the folder that FEXTX_BENCH_DATA names, by
default `fextx-workloads` in the temporary folder.
"""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from fextx import simulate

DATA = Path(os.environ.get("FEXTX_BENCH_DATA") or Path(tempfile.gettempdir(), "fextx-workloads"))


@dataclass(frozen=True)
class Workload:
    make: Callable[[float], pl.DataFrame]  # from the share of the full number of rows
    slopes: tuple[str, ...]  # the continuous regressors, which every tool names alike
    effects: tuple[str, ...]
    cluster: str
    categorical: tuple[str, ...] = ()
    cluster_levels: bool = False  # whether the levels' errors are clustered, or iid
    family: Literal["poisson", "logit"] | None = None

    def formula(self, outcomes: str = "y", more: tuple[str, ...] = ()) -> str:
        regressors = " + ".join(self.slopes + more + self.categorical)
        return f"{outcomes} ~ {regressors} | {' + '.join(self.effects)}"


def crossed(parameter_set: int) -> Workload:
    def make(scale: float) -> pl.DataFrame:
        frame = simulate.crossed(parameter_set)
        return frame.head(round(scale * len(frame)))

    return Workload(make, ("x1", "x2"), ("x3", "x4", "x5"), "x5")


def payroll(rows: int) -> Workload:
    return Workload(
        lambda scale: simulate.payroll(round(scale * rows)),
        ("age", "age2", "educ"),
        ("bureau", "occ", "year"),
        "employee",
        categorical=("sex * race",),
        cluster_levels=True,
    )


def panel(mobility: Literal["random", "ring", "local"]) -> Workload:
    return Workload(
        lambda scale: simulate.panel(round(scale * 10_000_000), mobility),
        ("x1", "x2"),
        ("worker", "firm", "year"),
        "firm",
    )


def register(rows: int, *effects: str) -> Workload:
    return Workload(
        lambda scale: simulate.register(round(scale * rows)), ("x1", "x2"), effects, "firm"
    )


def gravity(countries: int, years: int) -> Workload:
    return Workload(
        lambda scale: simulate.gravity(round(scale**0.5 * countries), years),
        ("agreement", "tariff"),
        ("exporter^year", "importer^year", "pair"),
        "pair",
    )


def event_study(units: int, periods: int) -> Workload:
    return Workload(
        lambda scale: simulate.staggered(round(scale * units), periods),
        ("x1",),
        ("unit", "period"),
        "unit",
        categorical=("C(cell)",),
    )


def generalised(
    linear: Workload, family: Literal["poisson", "logit"], noise: float = 0
) -> Workload:
    """Its outcome becomes the linear predictor. A mean of counts is multiplied by gamma `noise`."""

    def make(scale: float) -> pl.DataFrame:
        frame, rng = linear.make(scale), np.random.default_rng(0)
        predictor = frame["y"].to_numpy()
        if family == "logit":
            return frame.with_columns(
                y=(predictor + rng.logistic(size=len(frame)) > 0).astype("i1")
            )
        factor = rng.gamma(1 / noise, noise, len(frame)) if noise else 1
        return frame.with_columns(y=rng.poisson(factor * np.exp(predictor)))

    return replace(linear, make=make, family=family)


PAPER = {f"paper-{number}": crossed(number) for number in range(1, 14)}
PAYROLLS = {"payroll-small": payroll(2_457_448), "payroll": payroll(24_574_480)}
PANELS = {f"panel-{mobility}": panel(mobility) for mobility in ("random", "ring", "local")}
APPLIED = {
    "register-small": register(1_000_000, "worker", "firm", "year"),
    "register": register(10_000_000, "worker", "firm", "year"),
    "register-four": register(10_000_000, "worker", "firm", "occ^year", "region^year"),
    "register-yearly": register(10_000_000, "worker", "firm^year"),
    "register-trends": register(10_000_000, "worker[year]", "firm", "year"),
    "gravity-linear": gravity(200, 50),
    "event-study": event_study(50_000, 20),
}
WIDE = {"event-study-wide": event_study(500_000, 36)}
GENERALISED = {
    "gravity": generalised(APPLIED["gravity-linear"], "poisson", noise=0.5),
    "register-poisson": generalised(APPLIED["register"], "poisson"),
    "register-logit": generalised(register(10_000_000, "firm", "occ", "year"), "logit"),
}
WORKLOADS = PAPER | PAYROLLS | PANELS | APPLIED | WIDE | GENERALISED
HEADLINE = [*(f"paper-{number}" for number in (4, 9, 11, 12, 13)), *PAYROLLS, *PANELS, *APPLIED]


def path_of(name: str, scale: float = 1.0) -> Path:
    """The workload's Parquet file, which is written when it is first needed."""
    path = DATA / (f"{name}.parquet" if scale == 1 else f"{name}-times-{scale:g}.parquet")
    if not path.is_file():
        DATA.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_name(f"{path.name}.{os.getpid()}")
        WORKLOADS[name].make(scale).write_parquet(unfinished)
        unfinished.replace(path)
    return path


def load(name: str, scale: float = 1.0) -> pl.DataFrame:
    return pl.read_parquet(path_of(name, scale)).rechunk()


if __name__ == "__main__":
    for workload in sys.argv[1:] or WORKLOADS:
        print(path_of(workload))
