"""Columns computed from others: `log(pay)`, `I(age ** 2)`, `I(year >= 1990)`.

An expression is kept as a flat postfix program, so that neither running nor pickling a long one
recurses. Its text is spelled as Python would print it, which is how pyfixest names the term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fextx._errors import FormulaError
from fextx._model.dates import parse_moment
from fextx._model.formula.tokens import (
    Cursor,
    Token,
    column_name,
    number_value,
    quote,
    spell_string,
    string_value,
)

_Floats: TypeAlias = NDArray[np.float64]
_Comparer: TypeAlias = Callable[[str, str], _Floats]
# ("column", name), ("number", value), ("equals", (name, text)), ("compare", (name, date)),
# ("unary", f) or ("binary", sign)
_Instruction: TypeAlias = tuple[str, Any]

_FUNCTIONS: dict[str, np.ufunc] = {
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "arcsinh": np.arcsinh,
}
_UNARY: dict[str, np.ufunc] = {**_FUNCTIONS, "-": np.negative, "~": np.logical_not}

_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(8)
_BINARY: dict[str, tuple[int, np.ufunc]] = {
    "|": (_OR, np.logical_or),
    "&": (_AND, np.logical_and),
    "<": (_COMPARISON, np.less),
    "<=": (_COMPARISON, np.less_equal),
    ">": (_COMPARISON, np.greater),
    ">=": (_COMPARISON, np.greater_equal),
    "==": (_COMPARISON, np.equal),
    "!=": (_COMPARISON, np.not_equal),
    "+": (_SUM, np.add),
    "-": (_SUM, np.subtract),
    "*": (_PRODUCT, np.multiply),
    "/": (_PRODUCT, np.divide),
    "//": (_PRODUCT, np.floor_divide),
    "%": (_PRODUCT, np.remainder),
    "**": (_POWER, np.power),
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# The others can turn NaN or an infinity into a number (NaN > 0, 1 / inf, NaN ** 0).
_KEEP_NON_FINITE = frozenset({"+", "-", "*", *_FUNCTIONS}) - {"exp"}


@dataclass(frozen=True)
class Expression:
    """Arithmetic on columns."""

    text: str
    program: tuple[_Instruction, ...]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that is read."""
        return tuple(dict.fromkeys(self.numeric_columns + self.text_columns))

    @property
    def numeric_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for kind, name in self.program if kind == "column"))

    @property
    def text_columns(self) -> tuple[str, ...]:
        """The columns compared with something in quotes, as in `I(sex == 'F')`."""
        compared = (pair for kind, pair in self.program if kind in ("equals", "compare"))
        return tuple(dict.fromkeys(name for name, _ in compared))

    @property
    def equalities(self) -> tuple[tuple[str, str], ...]:
        """Each column and text that stand either side of `==` or `!=`."""
        return tuple(pair for kind, pair in self.program if kind == "equals")

    def evaluate(
        self,
        get: Callable[[str], _Floats],
        equals: _Comparer | None = None,
        compare: _Comparer | None = None,
    ) -> _Floats:
        """The values: NaN where an input is missing, else infinite where any step is not finite.

        `get(column)` gives a column's numbers. `equals(column, text)` gives 1 where the column
        holds that text and 0 elsewhere, and `compare(column, date)` the sign of the column less
        the date. Each gives NaN where the column is missing, and no result is written to.
        """
        inputs: dict[Any, _Floats] = {}
        stack: list[Any] = []
        undefined: Any = False
        with np.errstate(all="ignore"):
            for kind, argument in self.program:
                if kind == "number":
                    stack.append(np.float64(argument))
                elif kind in ("column", "equals", "compare"):
                    if (kind, argument) not in inputs:
                        comparer = equals if kind == "equals" else compare
                        inputs[kind, argument] = self._read(argument, get, comparer)
                    stack.append(inputs[kind, argument])
                else:
                    function = _UNARY[argument] if kind == "unary" else _BINARY[argument][1]
                    operands = [stack.pop() for _ in range(function.nin)][::-1]
                    if argument not in _KEEP_NON_FINITE:
                        for operand in operands:
                            undefined = undefined | ~np.isfinite(operand)
                    stack.append(np.asarray(function(*operands), dtype=np.float64))
        values: _Floats = stack.pop()
        undefined = undefined | ~np.isfinite(values)
        if undefined.any():
            values = np.where(undefined, np.inf, values)
            for column in inputs.values():
                values[np.isnan(column)] = np.nan
        return values

    def _read(
        self,
        source: str | tuple[str, str],
        get: Callable[[str], _Floats],
        comparer: _Comparer | None,
    ) -> _Floats:
        if isinstance(source, str):
            return np.asarray(get(source), dtype=np.float64)
        if comparer is None:
            raise FormulaError(f"{self.text} compares with text: write C({quote(source[0])})")
        return np.asarray(comparer(*source), dtype=np.float64)


class _Spelling(NamedTuple):
    text: str
    precedence: int

    def at_least(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class _Compiler:
    """Precedence climbing that appends to `program` and returns the spelling."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.program: list[_Instruction] = []

    def expression(self, lowest: int = _OR) -> _Spelling:
        cursor = self.cursor
        left = self.text_comparison() if lowest <= _COMPARISON else None
        compared = left is not None
        left = left or self.operand()
        while True:
            token = cursor.peek()
            sign = "**" if token.kind == "^" else token.kind
            if sign not in _BINARY or (precedence := _BINARY[sign][0]) < lowest:
                return left
            if compared and precedence >= _COMPARISON:
                raise cursor.error("put each comparison in brackets, as in (a < x) & (x < b)")
            compared = precedence == _COMPARISON
            cursor.take()
            if precedence == _POWER:
                with cursor.nested(token):
                    right = self.expression(_SIGN)
                sides = left.at_least(_ATOM), right.at_least(_POWER)
            else:
                right = self.expression(precedence + 1)
                # Python binds & and | tighter than comparisons: brackets read the same to all.
                tight = max(precedence + 1, _SUM)
                chained = left.precedence == precedence != _COMPARISON
                sides = left.text if chained else left.at_least(tight), right.at_least(tight)
            self.program.append(("binary", sign))
            left = _Spelling(f"{sides[0]} {sign} {sides[1]}", precedence)

    def text_comparison(self) -> _Spelling | None:
        """A column against a text or a date in quotes, on either side."""
        left, sign, right, after = (self.cursor.peek(ahead) for ahead in range(4))
        mirrored = left.kind == "string"
        column, text = (right, left) if mirrored else (left, right)
        if not (
            text.kind == "string"
            and sign.kind in _MIRRORED
            and column.kind in ("name", "quoted")
            and not (mirrored and after.kind == "(")
        ):
            return None
        name, value = column_name(column), string_value(text)
        if sign.kind in ("==", "!="):
            self.program.append(("equals", (name, value)))
            if sign.kind == "!=":
                self.program.append(("unary", "~"))
        elif parse_moment(value) is None:
            problem = f"text in quotes is compared by == or !=; {sign.kind} needs a date"
            raise self.cursor.error(f"{problem}, as in I(day >= '2020-01-04')", text)
        else:
            operator = _MIRRORED[sign.kind] if mirrored else sign.kind
            self.program += [("compare", (name, value)), ("number", 0.0), ("binary", operator)]
        for _ in range(3):
            self.cursor.take()
        sides = (spell_string(value), quote(name))[:: 1 if mirrored else -1]
        return _Spelling(f"{sides[0]} {sign.kind} {sides[1]}", _COMPARISON)

    def operand(self) -> _Spelling:
        cursor = self.cursor
        token = cursor.peek()
        if cursor.at_call():
            function = self.function(cursor.take())
            opening = cursor.take()
            with cursor.nested(opening):
                argument = self.expression()
            if cursor.peek().kind == ",":
                raise cursor.error(f"{token.text}() takes one argument")
            cursor.close(opening)
            if function != "I":
                self.program.append(("unary", function))
            return _Spelling(f"{token.text}({argument.text})", _ATOM)
        if token.kind in ("name", "quoted"):
            name = column_name(cursor.take())
            self.program.append(("column", name))
            return _Spelling(quote(name), _ATOM)
        if token.kind == "number":
            value = number_value(cursor, cursor.take())
            self.program.append(("number", float(value)))
            return _Spelling(repr(value), _ATOM)
        if token.kind in ("-", "+", "~"):
            with cursor.nested(cursor.take()):
                signed = self.expression(_SIGN)
            if token.kind != "+":
                self.program.append(("unary", token.kind))
            return _Spelling(token.kind + signed.at_least(_SIGN), _SIGN)
        if token.kind == "(":
            with cursor.nested(cursor.take()):
                inner = self.expression()
            cursor.close(token)
            return inner
        if token.kind == "string":
            raise cursor.error(
                "text can only be compared with a column, as in I(sex == 'F') or "
                "I(day >= '2020-01-04')"
            )
        raise cursor.expected("a column or a number")

    def function(self, token: Token) -> str:
        name = token.text.removeprefix("np.")
        if name in _FUNCTIONS or token.text == "I":
            return name
        if name in ("C", "i", "sw", "sw0", "csw", "csw0", "mvsw"):
            raise self.cursor.error(f"{name}() cannot stand inside another function", token)
        if name == "sunab":
            raise self.cursor.error(
                "sunab() is a regressor by itself: y ~ sunab(g, t) | id + t", token
            )
        aliases = {"ln": "log", "factor": "C", "as.factor": "C", "asinh": "arcsinh"}
        nearest = [aliases[name]] if name in aliases else get_close_matches(name, _FUNCTIONS, 1)
        advice = (
            f"did you mean {nearest[0]}()?"
            if nearest
            else f"compute the column first, or use I, C, i, {', '.join(_FUNCTIONS)}"
        )
        raise self.cursor.error(f"{token.text[:40]}() is not supported: {advice}", token)


def power_of(column: str, degree: int) -> Expression:
    """`I(column ** degree)`."""
    program = ("column", column), ("number", float(degree)), ("binary", "**")
    return Expression(f"I({quote(column)} ** {degree})", program)


def is_step(expression: Expression, column: str | None = None) -> bool:
    """Whether it changes only by jumps when `column` does, or when any column does."""
    moves: list[bool] = []
    for kind, argument in expression.program:
        if kind in ("unary", "binary"):
            operands = [moves.pop() for _ in range(1 if kind == "unary" else 2)]
            jumps = argument in ("floor", "~", "//", "|", "&", *_MIRRORED)
            moves.append(any(operands) and not jumps)
        else:
            moves.append(kind == "column" and column in (None, argument))
    return not moves.pop()


def named_program(
    expression: Expression, operand: Callable[[_Instruction], str]
) -> list[dict[str, Any]]:
    """The program with NumPy's names of its functions, and with a column for each `operand`."""

    def named(kind: str, argument: Any) -> dict[str, Any]:
        if kind in ("unary", "binary"):
            return {kind: (_UNARY[argument] if kind == "unary" else _BINARY[argument][1]).__name__}
        return {kind: argument} if kind == "number" else {"column": operand((kind, argument))}

    return [named(*instruction) for instruction in expression.program]


def read_expression(cursor: Cursor, *, call_only: bool = False) -> Expression:
    """Read arithmetic, or with `call_only` just the function call that comes next."""
    start = cursor.peek()
    compiler = _Compiler(cursor)
    spelling = compiler.operand() if call_only else compiler.expression()
    expression = Expression(spelling.text, tuple(compiler.program))
    if not expression.columns:
        raise cursor.error(f"{spelling.text[:40]} uses no column", start)
    return expression
