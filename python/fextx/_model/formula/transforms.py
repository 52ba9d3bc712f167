"""The functions that take more than a column: lags, bases that are learned, and `cut`.

Each turns its first argument's postfix program into those of one or more columns.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from math import isfinite
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fextx._model.formula.literals import (
    Range,
    next_keyword,
    read_level,
    read_level_sets,
    read_list,
    read_number,
    read_switch,
    read_whole,
    spell,
    spell_sets,
)
from fextx._model.formula.tokens import Cursor, Token

# An operand is ("column", name), ("equals", (name, text)), ("compare", (name, date)), ("lag", Lag)
# or ("number", value). The others are ("unary", f), ("binary", sign), ("basis", BasisColumn) and
# ("cut", Cut).
Instruction: TypeAlias = tuple[str, Any]
Program: TypeAlias = tuple[Instruction, ...]

READS = ("column", "equals", "compare", "lag")
LAGS = ("l", "f", "d")
BASES = ("poly", "bs")
_MOST_PERIODS = 1_000_000
# Beyond this, a polynomial's powers cancel to fewer than ten digits.
_MOST_DEGREE = 12
_MOST_SPLINES = 100


class Computed(NamedTuple):
    text: str
    program: Program


class Lag(NamedTuple):
    """What `read` gives in the same unit's row, so many periods earlier."""

    read: Instruction
    periods: int


class Orthogonal(NamedTuple):
    """Polynomials of degree one and up, whose columns are orthogonal and have length one."""

    degree: int


class Standardised(NamedTuple):
    """The distance from the mean, in standard deviations."""


class Splines(NamedTuple):
    """B-splines between the least and the greatest value, without the first."""

    degree: int
    # The inner knots, or how many to put at quantiles.
    knots: tuple[float, ...] | int


@dataclass(frozen=True)
class Basis:
    """Functions of `operand` that the data decide. `call` is the formula's text for them all."""

    call: str
    shape: Orthogonal | Standardised | Splines = field(compare=False)
    operand: Program = field(compare=False, repr=False)


class BasisColumn(NamedTuple):
    basis: Basis
    place: int


class Cut(NamedTuple):
    breaks: tuple[float, ...]
    labels: tuple[str, ...]
    closed_right: bool
    includes_ends: bool

    def codes(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Each value's interval, and NaN outside them all."""
        codes = np.searchsorted(self.breaks, values, "left" if self.closed_right else "right") - 1
        if self.includes_ends:
            codes[values == self.breaks[0]] = 0
            codes[values == self.breaks[-1]] = len(self.labels) - 1
        return np.where((codes >= 0) & (codes < len(self.labels)), codes, np.nan)


class _Call:
    """The arguments after the first, by position or by name."""

    def __init__(self, cursor: Cursor, name: Token, operand: Computed) -> None:
        self.cursor, self.name, self.operand = cursor, name, operand
        self._spelled = [operand.text]

    def read(self, readers: Mapping[str, Callable[[Cursor], Any]]) -> dict[str, Any]:
        cursor, values, by_name = self.cursor, dict[str, Any](), False
        while cursor.accept(","):
            left = [name for name in readers if name not in values]
            keyword = next_keyword(cursor, self.name, left)
            if keyword is None and (by_name or values or not left):
                listed = f", then {', '.join(f'{name}=' for name in left)}" if left else ""
                takes = "two arguments" if readers else "one argument"
                raise cursor.error(f"{self.name.text}() takes {takes}{listed}")
            name, by_name = keyword or left[0], keyword is not None
            values[name] = readers[name](cursor)
            self._spelled.append(f"{name}=" * by_name + spell(values[name]))
        return values

    @property
    def text(self) -> str:
        return f"{self.name.text}({', '.join(self._spelled)})"

    def columns(self, shape: Orthogonal | Standardised | Splines, count: int) -> list[Computed]:
        program = self.operand.program
        basis = Basis(self.text, shape, program)
        self.cursor.spend(count * len(program))
        return [
            Computed(f"{basis.call}[{place + 1}]", (*program, ("basis", BasisColumn(basis, place))))
            for place in range(count)
        ]


def _lags(call: _Call) -> list[Computed]:
    cursor, name, (text, program) = call.cursor, call.name.text, call.operand
    if not cursor.accept(","):
        return [Computed(f"{name}({text})", _shifted(cursor, name, program, 1))]
    next_keyword(cursor, call.name, ["k"])
    token, periods = cursor.peek(), list[int]()
    for each in read_level_sets(cursor):
        low, high = each if isinstance(each, Range) else (each, each)
        if type(low) is not int or type(high) is not int or max(-low, high) > _MOST_PERIODS:
            raise cursor.error(f"{name}() takes whole periods, as in {name}(x, 2) or 0:2", token)
        cursor.spend(10 * (high - low))
        periods += range(low, high + 1)
    return [
        Computed(f"{name}({text}, {spell_sets((each,))})", _shifted(cursor, name, program, each))
        for each in dict.fromkeys(periods)
    ]


def _shifted(cursor: Cursor, function: str, program: Program, periods: int) -> Program:
    """Arithmetic goes row by row, so only the columns that it reads need to move."""
    cursor.spend(2 * len(program))

    def moved(instruction: Instruction) -> Instruction:
        if instruction[0] not in READS:
            return instruction
        read, before = instruction[1] if instruction[0] == "lag" else (instruction, 0)
        total = before + (-periods if function == "f" else periods)
        return ("lag", Lag(read, total)) if total else read

    lagged = tuple(map(moved, program))
    return (*program, *lagged, ("binary", "-")) if function == "d" else lagged


def _read_degree(cursor: Cursor) -> int:
    return read_whole(cursor, "the degree", 1, _MOST_DEGREE)


def _polynomials(call: _Call) -> list[Computed]:
    given = call.read({"degree": _read_degree, "raw": read_switch})
    degree = given.get("degree", 1)
    columns = call.columns(Orthogonal(degree), degree)
    if not given.get("raw"):
        return columns
    return [
        Computed(text, (*call.operand.program, ("number", float(power)), ("binary", "**")))
        for power, (text, _) in enumerate(columns, 1)
    ]


def _read_rising(cursor: Cursor) -> tuple[int | float, ...]:
    token, numbers = cursor.peek(), read_list(cursor, read_number)
    if any(float(first) >= float(second) for first, second in pairwise(numbers)):
        raise cursor.error("these numbers must rise", token)
    return numbers


def _splines(call: _Call) -> list[Computed]:
    def read_df(cursor: Cursor) -> int:
        return read_whole(cursor, "df", 1, _MOST_SPLINES)

    given = call.read({"df": read_df, "knots": _read_rising, "degree": _read_degree})
    degree, knots = given.get("degree", 3), tuple(map(float, given.get("knots", ())))
    count = given.get("df", degree + len(knots))
    if knots and "df" in given:
        raise call.cursor.error("bs() takes df or knots, and not both", call.name)
    if count < degree:
        raise call.cursor.error(f"df must be at least the degree, which is {degree}", call.name)
    if count > _MOST_SPLINES or not all(map(isfinite, knots)):
        message = f"bs() takes finite knots, for up to {_MOST_SPLINES} columns"
        raise call.cursor.error(message, call.name)
    return call.columns(Splines(degree, knots or count - degree), count)


def _scale(call: _Call) -> list[Computed]:
    call.read({})
    [column] = call.columns(Standardised(), 1)
    return [column._replace(text=call.text)]


def _cut(call: _Call) -> list[Computed]:
    given = call.read(
        {
            "breaks": _read_rising,
            "labels": lambda cursor: read_list(cursor, read_level),
            "right": read_switch,
            "include_lowest": read_switch,
        }
    )
    breaks, closed_right = given.get("breaks", ()), given.get("right", True)
    includes_ends = given.get("include_lowest", False)
    if len(breaks) < 3:
        message = "cut() needs three breaks or more, as in cut(age, [0, 30, 50, inf])"
        raise call.cursor.error(message, call.name)
    form = "({}, {}]" if closed_right else "[{}, {})"
    labels = [form.format(*ends) for ends in pairwise(breaks)]
    if includes_ends:
        labels[0] = "[" + labels[0][1:]
        labels[-1] = labels[-1][:-1] + "]"
    labels = list(map(str, given.get("labels", labels)))
    if not len(labels) == len(set(labels)) == len(breaks) - 1:
        raise call.cursor.error(f"cut() needs {len(breaks) - 1} different labels", call.name)
    cut = Cut(tuple(map(float, breaks)), tuple(labels), closed_right, includes_ends)
    return [Computed(call.text, (*call.operand.program, ("cut", cut)))]


TRANSFORMS = {
    **dict.fromkeys(LAGS, _lags),
    "poly": _polynomials,
    "bs": _splines,
    "scale": _scale,
    "cut": _cut,
}


def transformed(cursor: Cursor, name: Token, operand: Computed) -> list[Computed]:
    """Reads the rest of the arguments, up to the closing bracket."""
    return TRANSFORMS[name.text](_Call(cursor, name, operand))
