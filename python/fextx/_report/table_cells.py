"""The numbers in a table's cells, written with the decimals that they need or were asked for."""

from __future__ import annotations

import decimal
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fextx._results.coefficients import Entry, EntryKey
from fextx._results.fit import BaseFit
from fextx._results.printing.hooks import (
    COLUMNS,
    STATISTIC_LABELS,
    coefficient_table,
    joinable,
    statistic,
)
from fextx._results.printing.layout import decimals_for, number, scale_of

_DECIMALS = 3
# Ends a format that `digits` adds. maketables would read the ";" of "b;se" as a part of it.
# It is a noncharacter, which no text has. NumPy 1 would drop a NUL from the end of a string.
_END_MARK = " \uffff"


class ModelColumn:
    """A fit as maketables reads it: ids for its names, and its numbers already written."""

    def __init__(
        self, fit: BaseFit, coefficients: Any, outcome: str, effects: list[str], digits: int | None
    ) -> None:
        self._fit = fit
        self._digits = digits
        self.__maketables_coef_table__ = coefficients
        self.__maketables_depvar__ = outcome
        self.__maketables_fixef_string__ = "+".join(effects) or None
        self.__maketables_stat_labels__ = STATISTIC_LABELS

    def __maketables_stat__(self, key: str) -> int | str | None:
        value = statistic(self._fit, key)
        if not isinstance(value, float):
            return value
        if self._digits is not None:
            return _fixed(value, self._digits)
        return number(value, _DECIMALS, None if key == "rmse" else 1.0)


def _fixed(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def coefficient_tables(
    fits: Sequence[BaseFit],
    terms: Sequence[Sequence[Entry]],
    ids: Mapping[EntryKey, str],
    digits: int | None,
) -> list[Any]:
    """Each fit's rows among `ids`. A row's decimals are enough for two digits of all its errors."""
    tables = [
        coefficient_table(fit, [ids.get(term.key, "") for term in own])
        for fit, own in zip(fits, terms, strict=True)
    ]
    tables = [table[table.index != ""] for table in tables]
    scales = defaultdict(list)
    for table in tables:
        for row, b, se in zip(table.index, table["b"], table["se"], strict=True):
            scales[row].append(scale_of(b, se))
    decimals = {row: decimals_for(scales[row], significant=2, least=_DECIMALS) for row in scales}

    def written(table: Any, key: str) -> list[str]:
        if digits is not None:
            return [_fixed(x, digits) for x in table[key]]
        cells = zip(table.index, table[key], table["se"], strict=True)
        return [number(x, decimals[row], se) for row, x, se in cells]

    return [
        joinable(table.assign(written_b=written(table, "b"), written_se=written(table, "se")))
        for table in tables
    ]


def cell_format(
    given: str | None, digits: int | None, stars: bool, errors: bool, custom: Iterable[str]
) -> str:
    """The `coef_fmt` for maketables. `digits` goes to each number that has no format."""
    if not given:
        return "written_b:s" + "*" * stars + "\n(written_se:s)" * errors
    names = "|".join(map(re.escape, sorted([*COLUMNS, *map(str, custom)], key=len, reverse=True)))

    def complete(match: re.Match[str]) -> str:
        name, own, star = match.groups("")
        if own or digits is None:
            return name + own + star * stars
        return f"{name}:.{digits}f{star * stars}{_END_MARK}"

    return re.sub(rf"({names})(:[^ \n()\[\]\\*a-z]*[d-g]?)?(\*)?", complete, given)


def remove_marks(table: Any) -> None:
    table.df = table.df.map(lambda cell: cell.replace(_END_MARK, ""))
    table.notes = table.notes.replace(_END_MARK, "")


def custom_rows(rows: Mapping[str, Sequence[object]], digits: int | None) -> dict[str, list[str]]:
    """Whole numbers and text stay as they are, and so does a number that was rounded already."""

    def written(value: object) -> str:
        if value is None:
            return ""
        if isinstance(value, numbers.Integral):
            return str(value)
        if not isinstance(value, numbers.Real | decimal.Decimal):
            return str(value)
        if digits is not None:
            return _fixed(float(value), digits)
        rounded = round(float(value), _DECIMALS) == float(value)
        return str(value) if rounded else number(float(value), _DECIMALS)

    return {name: [written(value) for value in values] for name, values in rows.items()}
