"""The numbers in a table's cells, written with the decimals that they need or were asked for."""

from __future__ import annotations

import decimal
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fextx._report.table_columns import TableModel
from fextx._results.coefficients import Entry, EntryKey
from fextx._results.printing.hooks import COLUMNS, STATISTIC_LABELS, joinable
from fextx._results.printing.layout import decimals_for, number, scale_of

_DECIMALS = 3
# An error below this would take over six decimals. It is left to scientific notation.
_FINEST_FIXED = 1e-5
# The numbers that are in a coefficient's own units, and maketables' names for them in a note.
_IN_UNITS = {
    "b": "Coefficient",
    "se": "Std. Error",
    "ci95l": "95% CI Lower",
    "ci95u": "95% CI Upper",
}
# Ends a format that we add. maketables would read the ";" of "b;se" as a part of it.
# It is a noncharacter, which no text has. NumPy 1 would drop a NUL from the end of a string.
_END_MARK = " \uffff"


class ModelColumn:
    """A model as maketables reads it: ids for its names, and its numbers already written."""

    def __init__(
        self,
        model: TableModel,
        coefficients: Any,
        outcome: str,
        effects: list[str],
        digits: int | None,
    ) -> None:
        self._model = model
        self._digits = digits
        self.__maketables_coef_table__ = coefficients
        self.__maketables_depvar__ = outcome
        self.__maketables_fixef_string__ = "+".join(effects) or None
        self.__maketables_stat_labels__ = STATISTIC_LABELS

    def __maketables_stat__(self, key: str) -> int | str | None:
        value = self._model.statistic(key)
        if not isinstance(value, float):
            return value
        if self._digits is not None:
            return _fixed(value, self._digits)
        if key == "outcome_mean" and self._is_rounding_error(value):
            value = 0.0
        return number(value, _DECIMALS, None if key in ("rmse", "outcome_mean") else 1.0)

    def _is_rounding_error(self, mean: float) -> bool:
        """As the mean of a standardised outcome is, even in single precision."""
        spread = self._model.statistic("outcome_sd")
        return isinstance(spread, float) and abs(mean) < 1e-6 * spread


def _fixed(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def coefficient_tables(
    models: Sequence[TableModel],
    terms: Sequence[Sequence[Entry]],
    ids: Mapping[EntryKey, str],
    digits: int | None,
) -> list[Any]:
    """Each model's rows among `ids`. All have the decimals that give every error two digits.

    A row's finest error decides whether its small numbers are in scientific notation.
    """
    tables = [
        model.table.set_axis([ids.get(term.key, "") for term in own]).rename_axis("Coefficient")
        for model, own in zip(models, terms, strict=True)
    ]
    tables = [table[table.index != ""] for table in tables]
    finest: dict[str, float] = {}
    for table in tables:
        for row, scale in zip(table.index, map(scale_of, table["b"], table["se"]), strict=True):
            if scale > 0:
                finest[row] = min(scale, finest.get(row, math.inf))
    fixed = [scale for scale in finest.values() if scale >= _FINEST_FIXED]
    decimals = decimals_for(fixed, significant=2, least=_DECIMALS)

    def written(table: Any, key: str) -> list[str]:
        if digits is not None:
            return [_fixed(x, digits) for x in table[key]]
        return [number(x, decimals, finest.get(row)) for row, x in table[key].items()]

    return [
        joinable(table.assign(**{f"written_{key}": written(table, key) for key in _IN_UNITS}))
        for table in tables
    ]


def cell_format(
    given: str | None, digits: int | None, stars: bool, errors: bool, custom: Iterable[str]
) -> str:
    """The `coef_fmt` for maketables. Each number that has no format gets the table's decimals."""
    if not given:
        return "written_b:s" + "*" * stars + "\n(written_se:s)" * errors
    names = "|".join(map(re.escape, sorted([*COLUMNS, *map(str, custom)], key=len, reverse=True)))

    def complete(match: re.Match[str]) -> str:
        name, own, star = match.groups("")
        if own or (digits is None and name not in COLUMNS):
            return name + own + star * stars
        if name in _IN_UNITS:
            return f"written_{name}:s{star * stars}{_END_MARK}"
        return f"{name}:.{_DECIMALS if digits is None else digits}f{star * stars}{_END_MARK}"

    return re.sub(rf"({names})(:[^ \n()\[\]\\*a-z]*[d-g]?)?(\*)?", complete, given)


def finish(table: Any) -> None:
    """Takes our marks out of an assembled table, and says Yes or No of each effect."""
    cells = table.df.map(lambda cell: cell.replace(_END_MARK, "")).astype(object)
    answers = dict(zip(table.DEFAULT_FE_MARKER, ("Yes", "No"), strict=True))
    is_effect = cells.index.get_level_values(0) == "fe"
    cells.iloc[is_effect] = cells.iloc[is_effect].map(answers.__getitem__).to_numpy()
    table.df = cells
    notes = table.notes.replace(_END_MARK, "")
    table.notes = re.sub(rf"written_({'|'.join(_IN_UNITS)})", lambda m: _IN_UNITS[m[1]], notes)


def custom_rows(rows: Mapping[str, Sequence[object]], digits: int | None) -> dict[str, list[str]]:
    return {name: _custom_row(values, digits) for name, values in rows.items()}


def _custom_row(values: Sequence[object], digits: int | None) -> list[str]:
    """Whole numbers and text stay as they are. Numbers that were all rounded gain no decimals."""
    fractions = {
        at: float(value)
        for at, value in enumerate(values)
        if isinstance(value, numbers.Real | decimal.Decimal)
        and not isinstance(value, numbers.Integral)
    }
    finite = list(filter(math.isfinite, fractions.values()))
    if digits is None:
        enough = (d for d in range(1, _DECIMALS + 1) if all(round(x, d) == x for x in finite))
        digits = next(enough, None)
    cells = ["" if value is None else str(value) for value in values]
    for at, x in fractions.items():
        cells[at] = number(x, _DECIMALS) if digits is None else _fixed(x, digits)
    return cells
