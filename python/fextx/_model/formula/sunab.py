"""`sunab(cohort, period)`: Sun and Abraham's indicators, which the extension makes and averages."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fextx._errors import FormulaError
from fextx._model.formula.factors import Factor, read_variable
from fextx._model.formula.tokens import Cursor, number_value

# The open end of a bin. JSON has no infinity.
_FAR = sys.float_info.max
_BOOLEANS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_OPTIONS = ("ref", "window", "att")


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
    cursor.take()
    opening = cursor.take()
    with cursor.nested(opening):
        cohort = read_variable(cursor)
        if not cursor.accept(","):
            raise cursor.expected("the period, as in sunab(cohort, year)")
        period = read_variable(cursor)
        options = _Options(cursor)
        while cursor.accept(","):
            options.read()
    cursor.close(opening)
    text = f"sunab({', '.join([cohort.text, period.text, *options.spellings.values()])})"
    treatment = Staggered(
        cohort.name, period.name, tuple(options.references), tuple(options.bins), options.shows_att
    )
    return Sunab(text, "plain", period, partner=cohort, treatment=treatment)


class _Options:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.references: list[float] = []
        self.bins: list[TimeBin] = []
        self.shows_att = False
        self.spellings: dict[str, str] = {}

    def read(self) -> None:
        cursor = self.cursor
        keyword = cursor.peek().text
        if keyword not in _OPTIONS or cursor.peek(1).kind != "=":
            raise cursor.error(
                "after its two columns, sunab() takes ref=-1, window=[-5, 3] and att=True"
            )
        if keyword in self.spellings:
            raise cursor.error(f"{keyword}= is given twice")
        cursor.take()
        cursor.take()
        start = cursor.peek()
        if keyword == "ref":
            self.references = self.times()
        elif keyword == "window":
            ends = self.times()
            if len(ends) != 2 or not ends[0] < 0 <= ends[1]:
                raise cursor.error("a window is [first, last], before 0 and from 0 on", start)
            self.bins += [TimeBin(ends[0], -_FAR, ends[0]), TimeBin(ends[1], ends[1], _FAR)]
        elif start.text in _BOOLEANS:
            self.shows_att = _BOOLEANS[cursor.take().text]
        else:
            raise cursor.expected("True or False")
        typed = cursor.text[start.start : cursor.peek().start]
        self.spellings[keyword] = f"{keyword}={' '.join(typed.split())}"

    def time(self) -> float:
        sign = -1.0 if self.cursor.accept("-") else 1.0
        if self.cursor.peek().kind != "number":
            raise self.cursor.expected("a time since treatment, such as -1")
        return sign * number_value(self.cursor, self.cursor.take()) + 0.0

    def times(self) -> list[float]:
        """One, or several in brackets."""
        if self.cursor.peek().kind not in ("[", "("):
            return [self.time()]
        opening, times = self.cursor.take(), [self.time()]
        while self.cursor.accept(","):
            times.append(self.time())
        self.cursor.close(opening)
        return times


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
