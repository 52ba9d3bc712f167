"""The options that choose a model's rows, and that place them in a panel."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from fextx._errors import FormulaError
from fextx._messages import check_unicode
from fextx._model.formula.arithmetic import Expression, read_expression
from fextx._model.formula.dialects import refuse_one_sided
from fextx._model.formula.factors import Variable, read_column_or_arithmetic
from fextx._model.formula.tokens import BACKTICKED, Cursor, check_length

# As effects and clusters are combined or listed.
_NAME = rf"\s*(?:[^\W\d][\w.]*|{BACKTICKED})\s*"
_LISTED_COLUMNS = re.compile(rf"{_NAME}(?:[+*^]{_NAME})+")
_AFTER_A_CONDITION = {
    "=": "compare with ==",
    "and": "write & for 'and'",
    "or": "write | for 'or'",
    "if": "write the condition alone",
}


@dataclass(frozen=True)
class Subset:
    """`variable` is one in the rows to fit. If polars computes it, `query` says how."""

    text: str
    variable: Variable
    is_query: bool = False
    query: pl.Expr | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Split:
    """A fit for each level of `variable`, perhaps after one of all the rows.

    Attributes:
        level: In a fit's own model, which one it is. None is all the rows.
    """

    variable: Variable
    has_whole: bool
    level: str | None = None


@dataclass(frozen=True)
class Panel:
    """`step` is the length of a period, such as {"months": 3}, once the rows have shown it."""

    unit: str
    time: str
    step: Mapping[str, int | float] | None = None

    @property
    def columns(self) -> tuple[str, str]:
        return self.unit, self.time


def check_subset(given: object) -> Subset | None:
    if given is None:
        return None
    if isinstance(given, pl.Expr):
        if given.meta.has_multiple_outputs():
            raise FormulaError(f"subset must be one condition, and {given} may give several.")
        return replace(named_query(str(given)), query=given)
    if not isinstance(given, str):
        raise FormulaError(
            "subset must be a condition such as 'age >= 25', or a polars expression, not a "
            f"{type(given).__name__}."
        )
    refuse_one_sided("subset", given)
    condition = _read_condition(given)
    if [kind for kind, _ in condition.program] == ["column"]:
        return Subset(given.strip(), Variable(condition.columns[0]))
    name = f"subset {condition.text}"
    return Subset(given.strip(), Variable(name, replace(condition, is_condition=True)))


def named_query(text: str) -> Subset:
    """A polars expression, as a saved fit knows it."""
    return Subset(text, Variable(f"subset {text}"), is_query=True)


def _read_condition(text: str) -> Expression:
    check_length(text, "subset")
    cursor = Cursor(text)
    start, condition = cursor.peek(), read_expression(cursor)
    if advice := _AFTER_A_CONDITION.get(cursor.peek().text):
        raise cursor.error(advice)
    if cursor.peek().kind != "end":
        raise cursor.expected("'&', '|' or the end of the condition")
    if len(condition.program) > 1 and not condition.is_comparison:
        raise cursor.error("subset must be true or false, as 'age >= 25' is", start)
    if condition.bases:
        problem = f"{condition.bases[0].call[:40]} is learned from the subset, and cannot choose it"
        raise cursor.error(problem, start)
    return condition


def check_split(split: object, fsplit: object) -> Split | None:
    if split is not None and fsplit is not None:
        raise FormulaError("Give split or fsplit, not both: fsplit also fits the whole sample.")
    option, given = ("split", split) if fsplit is None else ("fsplit", fsplit)
    if given is None:
        return None
    if not isinstance(given, str):
        raise FormulaError(
            f"{option} must name a column or be a condition such as 'year >= 1990', not be a "
            f"{type(given).__name__}."
        )
    refuse_one_sided(option, given)
    variable = read_column_or_arithmetic(given, option)
    if variable.expression and _LISTED_COLUMNS.fullmatch(given):
        raise FormulaError(
            f"{option} takes one column, and would read {given!r:.60} as arithmetic, which can "
            "merge samples. Make a column of the combinations, or for arithmetic write I(...)."
        )
    return Split(variable, has_whole=fsplit is not None)


def check_panel(given: object) -> Panel | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, list | tuple) else []
    if len(names) != 2 or not all(isinstance(name, str) for name in names) or len(set(names)) < 2:
        raise FormulaError(
            f"panel must name the units' column and the time's, as in ('firm', 'year'), not be "
            f"{given!r:.60}."
        )
    unit, time = (check_unicode(name, "A name in panel") for name in names)
    return Panel(unit, time)
