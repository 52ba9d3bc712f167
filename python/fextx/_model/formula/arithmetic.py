"""Columns computed from others: `log(pay)`, `I(age ** 2)`, `I(year >= 1990)`.

An expression is kept as a flat postfix program, so that neither running nor pickling a long one
recurses. Its text is spelled as Python would print it, which is how pyfixest names the term.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fextx._errors import FormulaError
from fextx._model.dates import parse_moment
from fextx._model.formula.dialects import advice_for_function, advice_for_instruments
from fextx._model.formula.literals import read_level, read_list, read_whole, spell
from fextx._model.formula.tokens import (
    Cursor,
    Token,
    column_name,
    number_value,
    quote,
    spell_string,
    string_value,
)
from fextx._model.formula.transforms import (
    BASES,
    READS,
    TRANSFORMS,
    Basis,
    BasisColumn,
    Computed,
    Instruction,
    Program,
    transformed,
)
from fextx._model.piecewise import LearnedBasis

_Floats: TypeAlias = NDArray[np.float64]
_Comparer: TypeAlias = Callable[[str, str], _Floats]
_Lagger: TypeAlias = Callable[[_Floats, int], _Floats]
_Expander: TypeAlias = Callable[[BasisColumn, _Floats], _Floats]
_Given = TypeVar("_Given")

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
_TRUTHS = frozenset({"~", "|", "&", *_MIRRORED})
_ARITY = {"unary": 1, "binary": 2, "basis": 1, "cut": 1}
# The others can turn NaN or an infinity into a number (NaN > 0, 1 / inf, NaN ** 0).
_KEEP_NON_FINITE = frozenset({"+", "-", "*", *_FUNCTIONS}) - {"exp"}


@dataclass(frozen=True)
class Expression:
    """Arithmetic on columns."""

    text: str
    program: Program
    # Whether it chooses rows. Then, as in SQL, one true side of | decides, and one false side of &.
    is_condition: bool = False

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that is read."""
        return tuple(dict.fromkeys(self.numeric_columns + self.text_columns))

    @property
    def numeric_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for kind, name in self._reads if kind == "column"))

    @property
    def text_columns(self) -> tuple[str, ...]:
        """The columns compared with something in quotes, as in `I(sex == 'F')`."""
        compared = (pair for kind, pair in self._reads if kind in ("equals", "compare"))
        return tuple(dict.fromkeys(name for name, _ in compared))

    @property
    def equalities(self) -> tuple[tuple[str, str], ...]:
        """Each column and text that stand either side of `==` or `!=`."""
        return tuple(pair for kind, pair in self._reads if kind == "equals")

    @property
    def has_lags(self) -> bool:
        return any(kind == "lag" for kind, _ in self.program)

    @property
    def timed_columns(self) -> list[str]:
        """What it reads, with each lag of a column as a column of its own."""
        return [name_of(each) for each in dict.fromkeys(self.program) if each[0] in READS]

    @property
    def bases(self) -> list[Basis]:
        """What must be learned from the data before it can be computed."""
        return [column.basis for kind, column in self.program if kind == "basis"]

    @property
    def labels(self) -> tuple[str, ...]:
        """Those of the intervals that its values number, if it is a `cut`."""
        kind, cut = self.program[-1]
        return cut.labels if kind == "cut" else ()

    @property
    def is_comparison(self) -> bool:
        kind, argument = self.program[-1]
        return kind == "equals" or (kind in ("unary", "binary") and argument in _TRUTHS)

    @property
    def _reads(self) -> list[Instruction]:
        """At whatever time."""
        return [own.read if kind == "lag" else (kind, own) for kind, own in self.program]

    def evaluate(
        self,
        get: Callable[[str], _Floats],
        equals: _Comparer | None = None,
        compare: _Comparer | None = None,
        lag: _Lagger | None = None,
        expand: _Expander | None = None,
    ) -> _Floats:
        """The values: NaN where an input is missing, else infinite where any step is not finite.

        `get(column)` gives a column's numbers. `equals(column, text)` gives 1 where the column
        holds that text and 0 elsewhere, and `compare(column, date)` the sign of the column less
        the date. `lag(values, periods)` moves values in time, and `expand` applies one function of
        a basis. Each gives NaN where the column is missing, and no result is written to.
        """

        def read(kind: str, source: Any) -> _Floats:
            if kind == "column":
                return np.asarray(get(source), dtype=np.float64)
            if kind == "lag":
                return self._given(lag, "a panel")(read(*source.read), source.periods)
            if (comparer := equals if kind == "equals" else compare) is None:
                raise FormulaError(f"{self.text} compares with text: write C({quote(source[0])})")
            return np.asarray(comparer(*source), dtype=np.float64)

        inputs = {each: read(*each) for each in dict.fromkeys(self.program) if each[0] in READS}
        with np.errstate(all="ignore"):
            values, undefined = self._run(inputs, expand)
        if self.is_condition:
            return values
        undefined = undefined | ~np.isfinite(values)
        if undefined.any():
            values = np.where(undefined, np.nan if self.labels else np.inf, values)
            for column in inputs.values():
                values[np.isnan(column)] = np.nan
        return values

    def _run(
        self, inputs: Mapping[Instruction, _Floats], expand: _Expander | None
    ) -> tuple[_Floats, Any]:
        """The values, and where a step that was not finite may have left no trace."""
        stack: list[Any] = []
        undefined: Any = False
        for kind, argument in self.program:
            if kind not in _ARITY:
                stack.append(np.float64(argument) if kind == "number" else inputs[kind, argument])
                continue
            operands = [stack.pop() for _ in range(_ARITY[kind])][::-1]
            result = np.asarray(self._function(kind, argument, expand)(*operands), np.float64)
            if self.is_condition:
                result = _three_valued(argument, operands, result)
            elif argument not in _KEEP_NON_FINITE:
                for operand in operands:
                    undefined = undefined | ~np.isfinite(operand)
            stack.append(result)
        return stack.pop(), undefined

    def _function(self, kind: str, argument: Any, expand: _Expander | None) -> Any:
        if kind == "basis":
            return partial(self._given(expand, "the data's rows"), argument)
        if kind == "cut":
            return argument.codes
        return _UNARY[argument] if kind == "unary" else _BINARY[argument][1]

    def _given(self, function: _Given | None, what: str) -> _Given:
        if function is None:
            raise FormulaError(f"{self.text} needs {what}.")
        return function


def _three_valued(operator: object, operands: Sequence[_Floats], result: _Floats) -> _Floats:
    """NaN where the result depends on a missing operand."""
    unknown: Any = False
    decided: Any = False
    for operand in operands:
        unknown = unknown | np.isnan(operand)
        if operator in ("|", "&"):
            decided = decided | (np.abs(operand) > 0 if operator == "|" else operand == 0)
    return np.where(np.logical_and(unknown, np.logical_not(decided)), np.nan, result)


class _Spelling(NamedTuple):
    text: str
    precedence: int

    def at_least(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class _Compiler:
    """Precedence climbing that appends to `program` and returns the spelling."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.program: list[Instruction] = []

    def expression(self, lowest: int = _OR) -> _Spelling:
        cursor = self.cursor
        left = (self.text_comparison() or self.membership()) if lowest <= _COMPARISON else None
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

    def membership(self) -> _Spelling | None:
        """A column among some levels, as in `state in ['CA', 'NY']`."""
        cursor = self.cursor
        if cursor.peek().kind not in ("name", "quoted") or cursor.peek(1).text != "in":
            return None
        name = column_name(cursor.take())
        cursor.take()
        levels, cursor.saved_version = read_list(cursor, read_level), 2
        for place, level in enumerate(levels):
            if isinstance(level, str):
                self.program.append(("equals", (name, level)))
            else:
                self.program += [("column", name), ("number", float(level)), ("binary", "==")]
            self.program += [("binary", "|")] * bool(place)
        return _Spelling(f"{quote(name)} in {spell(levels)}", _COMPARISON)

    def columns(self) -> list[Computed]:
        """All that one of the `TRANSFORMS` gives, or the one that `[2]` after it picks."""
        cursor = self.cursor
        cursor.saved_version = 2
        name, opening, inner = cursor.take(), cursor.take(), _Compiler(cursor)
        with cursor.nested(opening):
            operand = Computed(inner.expression().text, tuple(inner.program))
        _check(cursor, Expression(*operand), name, is_whole=False)
        columns = transformed(cursor, name, operand)
        cursor.close(opening)
        if name.text not in BASES or (cursor.peek().kind, cursor.peek(1).kind) != ("[", "number"):
            return columns
        bracket = cursor.take()
        place = read_whole(cursor, "the column", 1, len(columns))
        cursor.close(bracket)
        return [columns[place - 1]]

    def operand(self) -> _Spelling:
        cursor = self.cursor
        token = cursor.peek()
        if at_transform(cursor):
            first, *others = self.columns()
            if others:
                message = f"only one column can stand here, such as {first.text[:40]}"
                raise cursor.error(message, token)
            self.program += first.program
            return _Spelling(first.text, _ATOM)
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
        if token.kind in ("&", "|") and cursor.peek(-1).kind == token.kind:
            raise cursor.error(f"write {token.kind} once")
        raise cursor.expected("a column or a number")

    def function(self, token: Token) -> str:
        name = token.text.removeprefix("np.")
        if name in _FUNCTIONS or token.text == "I":
            return name
        if name in ("C", "factor", "i", "sw", "sw0", "csw", "csw0", "mvsw"):
            raise self.cursor.error(f"{name}() cannot stand inside another function", token)
        if name == "sunab":
            raise self.cursor.error(
                "sunab() is a regressor by itself: y ~ sunab(g, t) | id + t", token
            )
        if advice := advice_for_instruments(self.cursor.text[token.start + len(token.text) :]):
            raise self.cursor.error(advice, token)
        aliases = {"ln": "log", "asinh": "arcsinh"}
        nearest = [aliases[name]] if name in aliases else get_close_matches(name, _FUNCTIONS, 1)
        known = ", ".join(["I", "C", "i", *_FUNCTIONS, *TRANSFORMS])
        advice = advice_for_function(name) or (
            f"did you mean {nearest[0]}()?"
            if nearest
            else f"compute the column first, or use {known}"
        )
        raise self.cursor.error(f"{token.text[:40]}() is not supported: {advice}", token)


def power_of(column: str, degree: int) -> Expression:
    """`I(column ** degree)`."""
    program = ("column", column), ("number", float(degree)), ("binary", "**")
    return Expression(f"I({quote(column)} ** {degree})", program)


def name_of(read: Instruction) -> str:
    """The column that an operand reads, as `x` or `l(x, 1)`."""
    kind, source = read
    if kind == "lag":
        function = "l" if source.periods > 0 else "f"
        return f"{function}({quote(name_of(source.read))}, {abs(source.periods)})"
    return str(source if kind == "column" else source[0])


def varied_operands(expression: Expression) -> list[Instruction]:
    """The columns and lags of columns that it has a derivative in. A step has none."""
    moving: list[dict[Instruction, None]] = []
    for kind, argument in expression.program:
        if kind in _ARITY:
            operands = [moving.pop() for _ in range(_ARITY[kind])][::-1]
            for other in operands[1:]:
                operands[0].update(other)
            jumps = kind == "cut" or argument in ("floor", "//", *_TRUTHS)
            moving.append({} if jumps else operands[0])
        else:
            is_number = (argument.read[0] if kind == "lag" else kind) == "column"
            moving.append({(kind, argument): None} if is_number else {})
    return list(moving.pop())


def named_program(
    expression: Expression,
    operand: Callable[[Instruction], str],
    learned: Mapping[str, LearnedBasis],
) -> list[dict[str, Any]]:
    """The program with NumPy's names of its functions, and with a column for each `operand`."""

    def named(kind: str, argument: Any) -> dict[str, Any]:
        if kind in ("unary", "binary"):
            return {kind: (_UNARY[argument] if kind == "unary" else _BINARY[argument][1]).__name__}
        if kind == "basis":
            return {"piecewise": learned[argument.basis.call].columns[argument.place].encoded()}
        return {kind: argument} if kind == "number" else {"column": operand((kind, argument))}

    return [named(*instruction) for instruction in expression.program]


def at_transform(cursor: Cursor) -> bool:
    return cursor.at_call() and cursor.peek().text in TRANSFORMS


def read_transform(cursor: Cursor) -> list[Expression]:
    """The columns of the call that `at_transform` has seen."""
    return [Expression(*column) for column in _Compiler(cursor).columns()]


def read_expression(cursor: Cursor, *, call_only: bool = False) -> Expression:
    """Read arithmetic, or with `call_only` just the function call that comes next."""
    start = cursor.peek()
    compiler = _Compiler(cursor)
    spelling = compiler.operand() if call_only else compiler.expression()
    expression = Expression(spelling.text, tuple(compiler.program))
    _check(cursor, expression, start, is_whole=True)
    return expression


def _check(cursor: Cursor, expression: Expression, start: Token, is_whole: bool) -> None:
    if not expression.columns:
        raise cursor.error(f"{expression.text[:40]} uses no column", start)
    if any(kind == "cut" for kind, _ in expression.program[: -1 if is_whole else None]):
        raise cursor.error("cut() gives categories, which cannot stand inside a function", start)
