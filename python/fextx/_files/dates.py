"""Dates among a column's labels. As text they would be in the wrong order for lags and plots."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

_DAY, _YEAR, _MONTH = "[0-9]{1,2}", "[0-9]{4}", "[A-Za-z]{3}"
# Each format's shape is checked too, because %Y would also take 20 for a year.
SHAPES = {
    "%Y-%m-%d": f"{_YEAR}-{_DAY}-{_DAY}",
    "%Y/%m/%d": f"{_YEAR}/{_DAY}/{_DAY}",
    "%d.%m.%Y": rf"{_DAY}\.{_DAY}\.{_YEAR}",
    "%d/%m/%Y": f"{_DAY}/{_DAY}/{_YEAR}",
    "%m/%d/%Y": f"{_DAY}/{_DAY}/{_YEAR}",
    "%d-%m-%Y": f"{_DAY}-{_DAY}-{_YEAR}",
    "%m-%d-%Y": f"{_DAY}-{_DAY}-{_YEAR}",
    "%d %b %Y": f"{_DAY} {_MONTH} {_YEAR}",
    "%d-%b-%Y": f"{_DAY}-{_MONTH}-{_YEAR}",
    "%d%b%Y": f"{_DAY}{_MONTH}{_YEAR}",
    "%b %d, %Y": f"{_MONTH} {_DAY}, {_YEAR}",
}
# What a reader would take for a date, even where the format cannot be told.
RESEMBLANCE = "|".join(
    [*SHAPES.values(), f"{_DAY}/{_DAY}/[0-9]{{2}}", f"{_DAY}-{_MONTH}-[0-9]{{2}}"]
)


def candidate_formats(given: str | None) -> set[str]:
    return set(SHAPES) if given is None else {given}


def fits(text: pl.Series, date_format: str) -> bool:
    """Whether every cell is a date in this format."""
    shape = SHAPES.get(date_format)
    for cells in (text.head(1), text):
        if shape is not None and not cells.str.contains(f"^{shape}$").all():
            return False
        if cells.str.to_date(date_format, strict=False).has_nulls():
            return False
    return True


def shared_formats(possible: Sequence[set[str] | None]) -> list[str] | None:
    """A format for each file, if there is no doubt. A file without values is given as `None`."""
    filled = [formats for formats in possible if formats is not None]
    if not filled:
        return None
    common = set.intersection(*filled)
    chosen = [common or formats for formats in filled]
    if any(len(formats) != 1 for formats in chosen):
        return None
    return [min(common or formats or SHAPES) for formats in possible]
