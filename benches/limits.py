"""Whether `memory_limit` holds: every kind of job, under shares of what it takes without a limit.

    python benches/limits.py [JOB ...] [--scale SHARE]

A cell is the process's growth over the limit, and for a refusal the processor's seconds before it.
The run fails if a job grew by over 1.15 times its limit, unless it was refused within two seconds.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from jobs import JOBS, measure
from report import print_machine, print_table

SHARES = (0.3, 0.6, 0.9, 1.5)
LEAST_LIMIT = 16
MOST_GROWTH = 1.15
MOST_SECONDS = 2


def row(name: str, scale: float, folder: Path, failures: list[str]) -> list[str]:
    free = measure(name, scale, folder)
    cells = [name, f"{free.megabytes:.0f}"]
    for share in SHARES:
        limit = max(share * free.megabytes, LEAST_LIMIT)
        cost = measure(name, scale, folder, limit)
        growth = cost.megabytes / limit
        cells.append(f"{growth:.2f}" + (f", refused in {cost.seconds:.1f} s" * cost.refused))
        if growth > MOST_GROWTH and not (cost.refused and cost.seconds <= MOST_SECONDS):
            failures.append(f"{name} under {limit:.0f} MB")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB")
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    failures: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(name, arguments.scale, Path(folder), failures) for name in arguments.jobs]
    header = ["Job", "MB without a limit", *(f"Limit of {share:.0%}" for share in SHARES)]
    print_table("Growth over the limit", header, rows)
    print_machine(["fextx"])
    sys.exit(f"Beyond the limit: {'; '.join(failures)}" if failures else None)


if __name__ == "__main__":
    main()
