"""How time and memory grow: every kind of job at one size, and at ten times that.

    python benches/growth.py [JOB ...] [--scale SHARE]

Time is the processor's, and the least of a few runs. The run fails if either cost grows over
15-fold, but for the jobs whose reasons docs/memory.md gives.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from jobs import JOBS, measure
from report import figure, print_machine, print_table

MOST_GROWTH = 15
EXPLAINED = {"many outcomes"}
# Smaller costs are mostly noise, and are compared as if they were these.
LEAST_SECONDS = 0.02
LEAST_MEGABYTES = 10


def least_cost(name: str, scale: float, folder: Path, runs: int) -> tuple[float, float]:
    costs = [measure(name, scale, folder) for _ in range(runs)]
    if any(cost.refused for cost in costs):
        sys.exit(f"{name} does not fit in this machine's memory; lower --scale")
    return min(cost.seconds for cost in costs), min(cost.megabytes for cost in costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB")
    parser.add_argument("--scale", type=float, default=2.0, help="of the larger size")
    parser.add_argument("--runs", type=int, default=2)
    arguments = parser.parse_args()
    rows, failures = [], []
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.jobs:
            small, (seconds, megabytes) = (
                least_cost(name, scale, Path(folder), arguments.runs)
                for scale in (arguments.scale / 10, arguments.scale)
            )
            slower = seconds / max(small[0], LEAST_SECONDS)
            larger = megabytes / max(small[1], LEAST_MEGABYTES)
            size = f"{JOBS[name].rows * arguments.scale / 1e6:g}"
            rows.append(
                [name, size, figure(seconds), f"{slower:.1f}", f"{megabytes:.0f}", f"{larger:.1f}"]
            )
            if max(slower, larger) > MOST_GROWTH and name not in EXPLAINED:
                failures.append(name)
    header = ["Job", "Million rows", "Seconds", "Times a tenth's", "MB", "Times a tenth's"]
    print_table("Cost at ten times the size", header, rows)
    print_machine(["fextx"])
    sys.exit(f"Over {MOST_GROWTH}-fold: {'; '.join(failures)}" if failures else None)


if __name__ == "__main__":
    main()
