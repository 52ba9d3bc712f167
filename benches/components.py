"""Time of the leave-out variance components, beside hdfe-stream's and beside fereg's slopes.

    python benches/components.py [--only small|large] [--skip TOOL ...] [--runs N] [--scale SHARE]

On `register-small` fextx runs exactly and with a tolerance, and hdfe-stream runs once with its
default of 250 draws. On `register` fextx runs with a tolerance, and fereg fits only the slopes.
Each time is of the whole call on rows in memory: the connected set, the fit and the correction.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import polars as pl

import fextx
from workloads import WORKLOADS, load

TOLERANCE = 0.02
FORMULA = WORKLOADS["register"].formula()


def report(name: str, call: Callable[[], Any], describe: Callable[[Any], str], runs: int) -> None:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        text = describe(result)
        del result
    print(f"  {name:<24}{statistics.median(times):8.2f} s  {text}", flush=True)


def listed(rows: int, values: list[float]) -> str:
    worker, firm, covariance = values
    return f"{rows:,} rows; var(worker) {worker:.6f}, var(firm) {firm:.6f}, cov {covariance:.6f}"


def time_fextx(frame: pl.DataFrame, tolerance: float | None, runs: int) -> None:
    def describe(result: fextx.VarianceComponents) -> str:
        values = listed(result.sample.used, result.table["leave_out"].to_list()[:3])
        return f"{values}; {result.draws} draws"

    call = partial(fextx.variance_components, FORMULA, frame, tolerance=tolerance)
    report(f"fextx, tolerance {tolerance}" if tolerance else "fextx, exact", call, describe, runs)


def time_hdfe_stream(frame: pl.DataFrame) -> None:
    from hdfe_stream import leave_out_kss

    def describe(result: Any) -> str:
        keys = ("var(alpha)", "var(psi)", "cov(psi, alpha)")
        return listed(result.n_obs, [result.leave_out[key] for key in keys])

    options = {"leave_out": "match", "centering": "weighted", "psi": "firm", "verbose": False}
    report("hdfe-stream", partial(leave_out_kss, FORMULA, frame, **options), describe, 1)


def time_fereg(frame: pl.DataFrame, runs: int) -> None:
    from fereg import feols

    data, vcov = frame.to_pandas(), {"CRV1": "firm"}
    feols(FORMULA, data[:100_000], vcov=vcov)  # so that no start-up is timed
    call = partial(feols, FORMULA, data, vcov=vcov)
    report("fereg, slopes only", call, lambda _: "", runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=["small", "large"])
    parser.add_argument("--skip", nargs="+", choices=["hdfe-stream", "fereg"], default=[])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    if arguments.only != "large":
        print("register-small")
        frame = load("register-small", arguments.scale)
        for tolerance in (None, TOLERANCE):
            time_fextx(frame, tolerance, arguments.runs)
        if "hdfe-stream" not in arguments.skip:
            time_hdfe_stream(frame)
    if arguments.only != "small":
        print("register")
        frame = load("register", arguments.scale)
        time_fextx(frame, TOLERANCE, arguments.runs)
        if "fereg" not in arguments.skip:
            time_fereg(frame, arguments.runs)


if __name__ == "__main__":
    main()
