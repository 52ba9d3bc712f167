"""Times that make a panel's lags doubtful."""

from __future__ import annotations

import numpy as np

from fextx._model.samples import Panel
from fextx._sources.rows import Rows

# A number such as 202003: the power of ten that its year is worth, and the rest at a year's ends.
_WRITTEN_DATES = ((10, 1, 4), (100, 1, 12), (10_000, 101, 1231))


def time_warnings(panel: Panel | None, rows: Rows) -> list[str]:
    """Warns of dates that are written as digits, and so leap at the end of each year."""
    if panel is None or not rows.needs.has_lags:
        return []
    [table] = rows.tables()
    if (read := table.values(panel.time).floats) is None:
        return []
    times = read()
    times = times[np.isfinite(times)]
    for unit, first, last in _WRITTEN_DATES:
        earliest, latest = times.min() // unit, times.max() // unit
        if 1500 <= earliest < latest <= 2200:
            rest = times % unit
            if first <= rest.min() < rest.max() <= last:
                return [
                    f"The times in {panel.time!r}, such as {times[0]:.0f}, look like dates written "
                    "as digits. Lags take them for plain numbers, with a gap after each year. "
                    "Convert them to dates."
                ]
    return []
