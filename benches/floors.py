"""The least time in which this machine could run each stage of a fit.

A floor is the time to read the stage's input once, in order and on every core. It leaves out all
arithmetic, hashing, scattered access and fresh pages, so no program reaches it.
"""

from __future__ import annotations

import os
import re
import timeit
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import polars as pl

from workloads import Workload

STAGES = ("index", "normal", "solve", "variance")
TEXT_BYTES = 16  # Arrow keeps a short string within its view.
INDEX_BYTES = 4


def read_rate() -> float:
    """Bytes a second, from arrays far larger than the caches."""
    parts = [np.ones(1 << 25, np.uint64) for _ in os.sched_getaffinity(0)]
    with ThreadPoolExecutor(len(parts)) as pool:
        times = timeit.repeat(lambda: list(pool.map(np.bitwise_or.reduce, parts)), number=1)
    return sum(part.nbytes for part in parts) / min(times)


def bytes_read(workload: Workload, frame: pl.DataFrame, steps: int) -> dict[str, int]:
    """By stage. A solve reads every pair of levels that occurs, in each of its `steps` if any."""

    def stored(names: set[str]) -> int:
        columns = frame.select(names)
        widths = (TEXT_BYTES if c.dtype == pl.String else c[:1].to_numpy().nbytes for c in columns)
        return len(frame) * sum(widths)

    def coded(names: set[str]) -> int:
        return len(frame) * sum(2 if frame[name].n_unique() < 1 << 16 else 4 for name in names)

    def columns_in(*terms: str) -> set[str]:
        return set(re.findall(r"\w+", " ".join(terms))) & set(frame.columns)

    factors = columns_in(*workload.categorical, *workload.effects)
    labels, numbers = factors | {workload.cluster}, stored({"y", *workload.slopes})
    pairs = sum(
        frame.n_unique(sorted(columns_in(*pair))) for pair in combinations(workload.effects, 2)
    )
    return {
        "index": numbers + stored(labels),
        "normal": numbers + coded(factors),
        "solve": max(steps, 1) * pairs * INDEX_BYTES,
        "variance": numbers + coded(labels),
    }
