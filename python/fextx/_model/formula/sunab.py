"""`sunab(cohort, period)`: Sun and Abraham's indicators, which the extension makes and averages."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fextx._errors import FormulaError
from fextx._model.formula.factors import Factor, read_variable
from fextx._model.formula.literals import (
    Range,
    next_keyword,
    read_bins,
    read_level_sets,
    read_list,
    read_number,
    read_switch,
    spell,
    spell_sets,
)
from fextx._model.formula.tokens import Cursor

# The open end of a bin. JSON has no infinity.
_FAR = sys.float_info.max
_OPTIONS = ("ref", "window", "bin", "att")


class TimeBin(NamedTuple):
    """The times since treatment from `first` to `last`, which all count as `time`."""

    time: float
    first: float
    last: float


@dataclass(frozen=True)
class Staggered:
    """A treatment that begins in the `period` which `cohort` holds.

    Attributes:
        references: The times without an indicator. By default the last before the treatment.
        shows_att: Whether the fit lists the ATT in place of the effects by period.
    """

    cohort: str
    period: str
    references: tuple[float, ...] = ()
    bins: tuple[TimeBin, ...] = ()
    shows_att: bool = False


@dataclass(frozen=True, kw_only=True)
class Sunab(Factor):
    """Its `variable` is the period, and its `partner` the cohort."""

    treatment: Staggered


def read_sunab(cursor: Cursor) -> Sunab:
    function, opening = cursor.take(), cursor.take()
    spellings: dict[str, str] = {}
    with cursor.nested(opening):
        cohort = read_variable(cursor)
        if not cursor.accept(","):
            raise cursor.expected("the period, as in sunab(cohort, year)")
        period = read_variable(cursor)
        treatment = Staggered(cohort.name, period.name)
        while cursor.accept(","):
            keyword = next_keyword(cursor, function, [k for k in _OPTIONS if k not in spellings])
            if keyword is None:
                raise cursor.error("after its two columns, sunab() takes options such as ref=-1")
            treatment, spelling = _read_option(cursor, keyword, treatment)
            spellings[keyword] = f"{keyword}={spelling}"
    cursor.close(opening)
    text = f"sunab({', '.join([cohort.text, period.text, *spellings.values()])})"
    return Sunab(text, "plain", period, partner=cohort, treatment=treatment)


def _read_option(cursor: Cursor, keyword: str, treatment: Staggered) -> tuple[Staggered, str]:
    """The treatment with the option that comes next, and the spelling of its value."""
    start = cursor.peek()

    def time(value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise cursor.error(f"{keyword}= takes times since treatment, such as -1", start)
        return max(-_FAR, min(_FAR, value + 0.0))

    def time_bin(name: object, times: object) -> TimeBin:
        first, last = times if isinstance(times, Range) else (times, times)
        return TimeBin(time(name), time(first), time(last))

    if keyword == "att":
        shows_att = read_switch(cursor)
        return replace(treatment, shows_att=shows_att), spell(shows_att)
    if keyword == "ref":
        times = read_level_sets(cursor)
        return replace(treatment, references=tuple(map(time, times))), spell_sets(times)
    if keyword == "bin":
        typed = read_bins(cursor)
        bins = [time_bin(name, times) for name, members in typed for times in members]
        return replace(treatment, bins=(*treatment.bins, *bins)), spell(typed)
    ends = read_list(cursor, read_number)
    if len(ends) != 2 or not ends[0] < 0 <= ends[1]:
        raise cursor.error("a window is [first, last], before 0 and from 0 on", start)
    bins = [time_bin(ends[0], Range(-_FAR, ends[0])), time_bin(ends[1], Range(ends[1], _FAR))]
    return replace(treatment, bins=(*treatment.bins, *bins)), spell(ends)


def take_sunab(
    regressors: Sequence[tuple[Factor, ...]], others: Iterable[tuple[Factor, ...]]
) -> tuple[list[tuple[Factor, ...]], Sunab | None]:
    """The regressors without their `sunab`, and that. The `others` may have none."""
    found = [factor for term in regressors for factor in term if isinstance(factor, Sunab)]
    is_misplaced = any(isinstance(factor, Sunab) for term in others for factor in term)
    if is_misplaced or len(found) > 1 or (found and (found[0],) not in regressors):
        raise FormulaError(
            "a model takes one sunab(), as a regressor by itself and in no interaction"
        )
    rest = [term for term in regressors if not isinstance(term[0], Sunab)]
    return rest, found[0] if found else None
