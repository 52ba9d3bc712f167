"""The warning before an exact computation that will take long."""

from __future__ import annotations

import math
from collections.abc import Callable

from fextx._messages import warn
from fextx._progress import Run

_LONG_SECONDS = 10.0


def warn_if_long(what: str, seconds_for: Callable[[float, Run], float], run: Run) -> None:
    seconds = seconds_for(_LONG_SECONDS, run)
    if _LONG_SECONDS < seconds < math.inf:
        warn(
            f"The exact {what} may take about {_roughly(seconds)}. Pass tolerance=0.02 to allow "
            "simulation, which puts at least 99% of them within 2% of the exact ones."
        )


def _roughly(seconds: float) -> str:
    unit, name = (3600, "hours") if seconds > 7200 else (60, "minutes")
    if seconds < 120:
        unit, name = 1, "seconds"
    return f"{float(f'{seconds / unit:.1g}'):,.0f} {name}"
