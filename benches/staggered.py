"""Time of the event studies on a million rows, beside pyfixest's.

    python benches/staggered.py [--only units|states] [--no-peer] [--runs N] [--scale SHARE]

Both designs have 20 periods, six cohorts and a group that is never treated. `units` follows 50,000
units. `states` has 1,000 people in each of 50 states and periods, because pyfixest's two-stage
errors expand the effects into a dense matrix, which for `units` would take 400 GB.

Each time is of the whole call on rows in memory, up to the effects by period with clustered errors.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import fextx

ROWS, PERIODS, STATES = 1_000_000, 20, 50
COHORTS = (6, 8, 10, 12, 14, 16, 0)

# Gives the effect at the time of treatment, and its standard error.
Call = Callable[[pd.DataFrame], tuple[float, float]]


def simulate(rows: int, units: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(rows) % (units * PERIODS), PERIODS)
    t, g = t + 1, np.array(COHORTS)[unit % len(COHORTS)]
    since = np.where(g > 0, t - g, -1)
    y = rng.normal(size=units)[unit] + np.sin(t) + (since >= 0) * (1 + since) / (1 + g)
    columns = {"unit": unit, "t": t, "g": g, "since": since, "treated": since >= 0}
    return pd.DataFrame({"y": y + rng.normal(size=rows), **columns})


def our_study(estimator: str) -> Call:
    def call(data: pd.DataFrame) -> tuple[float, float]:
        study = fextx.event_study(data, "y", "unit", "t", "g", estimator)
        return study.coef()["t::0"], study.se()["t::0"]

    return call


def our_did2s(data: pd.DataFrame) -> tuple[float, float]:
    fit = fextx.did2s(data, "y", "~ 0 | unit + t", "~ i(since, ref=-1)", "treated", "unit")
    return fit.coef()["since::0"], fit.se()["since::0"]


def their_saturated(data: pd.DataFrame) -> tuple[float, float]:
    import pyfixest

    fit = pyfixest.event_study(data, "y", "unit", "t", "g", estimator="saturated")
    estimate, error = fit.aggregate().loc[0.0, ["Estimate", "Std. Error"]]
    return estimate, error


def their_did2s(data: pd.DataFrame) -> tuple[float, float]:
    import pyfixest

    fit = pyfixest.did2s(data, "y", "~ 0 | unit + t", "~ i(since, ref=-1)", "treated", "unit")
    return fit.coef()["since::0"], fit.se()["since::0"]


def report(name: str, call: Call, data: pd.DataFrame, runs: int) -> float:
    call(simulate(2_800, 14))  # so that no start-up is timed
    times = []
    for _ in range(runs):
        copy = data.copy()  # pyfixest adds columns
        start = time.perf_counter()
        estimate, error = call(copy)
        times.append(time.perf_counter() - start)
    seconds = statistics.median(times)
    print(f"  {name:<24}{seconds:8.3f} s  {estimate:.8f} ({error:.8f})", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=["units", "states"])
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = int(ROWS * arguments.scale)
    for design, units in (("units", rows // PERIODS), ("states", STATES)):
        if arguments.only not in (None, design):
            continue
        print(f"{design}: {rows:,} rows, {units:,} clusters")
        data = simulate(rows, units)
        pairs = {
            "saturated": (our_study("saturated"), their_saturated),
            "did2s": (our_did2s, their_did2s if design == "states" else None),
            "did2s study": (our_study("did2s"), None),
            "imputation": (our_study("imputation"), None),
        }
        for name, (ours, theirs) in pairs.items():
            seconds = report(f"fextx, {name}", ours, data, arguments.runs)
            if theirs and not arguments.no_peer:
                ratio = report(f"pyfixest, {name}", theirs, data, 1) / seconds
                print(f"  pyfixest takes {ratio:.1f} times as long")


if __name__ == "__main__":
    main()
