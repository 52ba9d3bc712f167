"""Markdown tables of measurements, and the line that says where they were taken."""

from __future__ import annotations

import math
import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

from trial import Result


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |", flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    if not math.isfinite(value):
        return ""
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0) if value > 0 else 0}f}"


def seconds(result: Result) -> str:
    return result.failure or figure(result.seconds)


def megabytes(result: Result) -> str:
    return "" if result.failure else f"{result.megabytes:,.0f}"


def ratio(top: float, bottom: float) -> str:
    return figure(top / bottom) if bottom > 0 else ""


def print_machine(packages: Iterable[str]) -> None:
    names = {package.removesuffix("-lsmr") for package in packages} | {"numpy", "polars"}
    installed = {found.name.replace("_", "-"): found.version for found in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in sorted(names & set(installed)))
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = models[0] if models else platform.machine()
    cores = len(os.sched_getaffinity(0))
    print(f"\n{cores} cores of {processor}; Python {platform.python_version()}, {versions}.")
