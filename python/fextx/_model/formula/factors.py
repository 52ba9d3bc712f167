"""The things that a term multiplies: a column, a transform, `C(...)` or `i(...)`."""

from dataclasses import dataclass
from typing import Any, Literal

from fextx._errors import FormulaError
from fextx._model.formula.arithmetic import (
    Expression,
    at_transform,
    read_expression,
    read_transform,
)
from fextx._model.formula.literals import Level as Level
from fextx._model.formula.literals import (
    LevelChoice,
    Range,
    at_level,
    next_keyword,
    read_bins,
    read_level,
    read_level_sets,
    spell,
    spell_sets,
)
from fextx._model.formula.tokens import Cursor, Token, check_length, column_name, quote

_TREATMENT_CODINGS = {"Treatment": "reference", "contr.treatment": "base"}
_CATEGORICAL = ("C", "factor")
_OF_LEVELS = ("ref", "keep", "bin")
_ALL_LEVELS = LevelChoice()


@dataclass(frozen=True)
class Variable:
    """A column of the data, or one computed from them by `expression`."""

    name: str
    expression: Expression | None = None

    @property
    def text(self) -> str:
        return self.name if self.expression else quote(self.name)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns if self.expression else (self.name,)

    @property
    def is_cut(self) -> bool:
        return bool(self.expression and self.expression.labels)


@dataclass(frozen=True)
class Factor:
    """Two factors with the same `text` are the same factor."""

    text: str
    kind: Literal["plain", "C", "i", "slope"]
    variable: Variable
    reference: Level | None = None
    # The x of i(f, x) or f[[x]], and its own reference level if it is categorical.
    partner: Variable | None = None
    partner_reference: Level | None = None
    partner_is_categorical: bool = False
    levels: LevelChoice = _ALL_LEVELS
    partner_levels: LevelChoice = _ALL_LEVELS
    # All the columns of poly(x, 2) or l(x, 0:2), of which `variable` is the first.
    members: tuple[Variable, ...] = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        if self.members:
            return self.members
        return (self.variable, self.partner) if self.partner else (self.variable,)


def slope_factor(effect: Variable, variable: Variable) -> Factor:
    """`f[[x]]`, among the effects."""
    return Factor(f"{effect.text}[[{variable.text}]]", "slope", effect, partner=variable)


def plain_factor(variable: Variable) -> Factor:
    return Factor(variable.text, "plain", variable)


def read_factor(cursor: Cursor) -> Factor:
    if not cursor.at_call():
        return plain_factor(Variable(column_name(cursor.take())))
    if cursor.peek().text in (*_CATEGORICAL, "i"):
        name, opening = cursor.take(), cursor.take()
        with cursor.nested(opening):
            factor = (_read_indicators if name.text == "i" else _read_categorical)(cursor, name)
        cursor.close(opening)
        return factor
    if at_transform(cursor):
        expressions = read_transform(cursor)
    else:
        expressions = [read_expression(cursor, call_only=True)]
    first, *others = (Variable(expression.text, expression) for expression in expressions)
    if not others:
        return plain_factor(first)
    # The columns of a basis are named like poly(x, 2)[1], and lags stand for their sum.
    is_basis = first.name.endswith("]")
    text = first.name.rpartition("[")[0] if is_basis else f"{first.name} + ..."
    return Factor(text, "plain", first, members=(first, *others))


def read_column_or_arithmetic(text: str, option: str) -> Variable:
    """An option's value. A text that is no arithmetic, and has no bracket, is one column's name."""
    check_length(text, option)
    try:
        cursor = Cursor(text)
        variable = read_variable(cursor)
        if cursor.peek().kind != "end":
            raise cursor.expected(f"the end of the {option}")
    except FormulaError:
        if "(" in text:
            raise
        return Variable(text)
    if variable.expression and [kind for kind, _ in variable.expression.program] == ["column"]:
        return Variable(variable.columns[0])
    return variable


def read_variable(cursor: Cursor) -> Variable:
    expression = read_expression(cursor)
    if expression.text == quote(expression.columns[0]):
        return Variable(expression.columns[0])
    return Variable(expression.text, expression)


def _accept_keyword(cursor: Cursor, keyword: str) -> bool:
    found = cursor.peek().text == keyword and cursor.peek(1).kind == "="
    if found:
        cursor.take()
        cursor.take()
    return found


def _read_categorical(cursor: Cursor, name: Token) -> Factor:
    """The arguments of `C(f)`, `C(f, ref=a)` or `C(f, Treatment(a))`."""
    variable = read_variable(cursor)
    if name.text != "C":
        cursor.saved_version = 2
    if not cursor.accept(","):
        return Factor(f"{name.text}({variable.text})", "C", variable)
    if _accept_keyword(cursor, "ref"):
        level = read_level(cursor)
        option = f"ref={spell(level)}"
    elif cursor.at_call() and cursor.peek().text in _TREATMENT_CODINGS:
        coding, opening = cursor.take().text, cursor.take()
        keyword = _TREATMENT_CODINGS[coding]
        prefix = f"{keyword}=" if _accept_keyword(cursor, keyword) else ""
        level = read_level(cursor)
        cursor.close(opening)
        option = f"{coding}({prefix}{spell(level)})"
    else:
        takes = "takes a column and, if you wish, ref=level or Treatment(level)"
        raise cursor.error(f"{name.text}() {takes}")
    return Factor(f"{name.text}({variable.text}, {option})", "C", variable, level)


def _read_indicators(cursor: Cursor, name: Token) -> Factor:
    """The arguments of `i(f, x, ref, keep=, bin=, ref2=, ...)`. Only the first is needed."""
    variable, _ = _read_marked(cursor)
    partner, is_marked = None, False
    given: dict[str, Any] = {}
    while cursor.accept(","):
        allowed = [*_OF_LEVELS, *(f"{each}2" for each in _OF_LEVELS if partner)]
        if cursor.peek().text in given and cursor.peek(1).kind == "=":
            raise cursor.error(f"{cursor.peek().text}= is given twice")
        if keyword := next_keyword(cursor, name, allowed):
            given[keyword] = (read_bins if keyword.startswith("bin") else read_level_sets)(cursor)
        elif given:
            raise cursor.error("i() takes at most two columns and a reference, then named options")
        elif partner or at_level(cursor):
            given["ref"], cursor.saved_version = read_level_sets(cursor), 2
        else:
            partner, is_marked = _read_marked(cursor)
    if given.keys() - {"ref", "ref2"}:
        cursor.saved_version = 2
    arguments = [variable.text]
    if partner:
        arguments.append(f"C({partner.text})" if is_marked else partner.text)
    for keyword in sorted(given):
        speller = spell if keyword.startswith("bin") else spell_sets
        arguments.append(f"{keyword}={speller(given[keyword])}")
    (reference, levels), (second_reference, second) = _choice(given, ""), _choice(given, "2")
    return Factor(
        text=f"i({', '.join(arguments)})",
        kind="i",
        variable=variable,
        reference=reference,
        levels=levels,
        partner=partner,
        partner_reference=second_reference,
        partner_levels=second,
        partner_is_categorical=is_marked or any(keyword.endswith("2") for keyword in given),
    )


def _read_marked(cursor: Cursor) -> tuple[Variable, bool]:
    """A column, and whether `C()` stands round it."""
    if not (cursor.at_call() and cursor.peek().text in _CATEGORICAL):
        return read_variable(cursor), False
    cursor.take()
    cursor.saved_version = 2
    opening, variable = cursor.take(), read_variable(cursor)
    cursor.close(opening)
    return variable, True


def _choice(given: dict[str, Any], suffix: str) -> tuple[Level | None, LevelChoice]:
    """The first reference, and the rest of what the options say of one column."""
    references, keep, bins = (given.get(keyword + suffix, ()) for keyword in _OF_LEVELS)
    first = next((each for each in references if not isinstance(each, Range)), None)
    return first, LevelChoice(bins, tuple(each for each in references if each != first), keep)
