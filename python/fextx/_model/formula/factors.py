"""The things that a term multiplies: a column, a transform, `C(...)` or `i(...)`."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from fextx._model.formula.arithmetic import Expression, read_expression
from fextx._model.formula.tokens import (
    Cursor,
    column_name,
    number_value,
    quote,
    spell_string,
    string_value,
)

Level: TypeAlias = bool | int | float | str

_TREATMENT_CODINGS = {"Treatment": "reference", "contr.treatment": "base"}
_BOOLEANS = {"True": True, "TRUE": True, "False": False, "FALSE": False}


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

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable, self.partner) if self.partner else (self.variable,)


def slope_factor(effect: Variable, variable: Variable) -> Factor:
    """`f[[x]]`, among the effects."""
    return Factor(f"{effect.text}[[{variable.text}]]", "slope", effect, partner=variable)


def read_factor(cursor: Cursor) -> Factor:
    if not cursor.at_call():
        variable = Variable(column_name(cursor.take()))
    elif cursor.peek().text in ("C", "i"):
        name, opening = cursor.take(), cursor.take()
        with cursor.nested(opening):
            factor = _read_categorical(cursor) if name.text == "C" else _read_indicators(cursor)
        cursor.close(opening)
        return factor
    else:
        expression = read_expression(cursor, call_only=True)
        variable = Variable(expression.text, expression)
    return Factor(variable.text, "plain", variable)


def read_variable(cursor: Cursor) -> Variable:
    expression = read_expression(cursor)
    if expression.text == quote(expression.columns[0]):
        return Variable(expression.columns[0])
    return Variable(expression.text, expression)


def _read_level(cursor: Cursor) -> Level:
    token = cursor.peek()
    if token.kind == "string":
        return string_value(cursor.take())
    if token.kind == "name" and token.text in _BOOLEANS:
        return _BOOLEANS[cursor.take().text]
    sign = -1 if cursor.accept("-") else 1
    if cursor.peek().kind != "number":
        raise cursor.expected("one level: a number, True, False or text in quotes")
    return sign * number_value(cursor, cursor.take())


def _spell_level(level: Level) -> str:
    return spell_string(level) if isinstance(level, str) else repr(level)


def _accept_keyword(cursor: Cursor, keyword: str) -> bool:
    found = cursor.peek().text == keyword and cursor.peek(1).kind == "="
    if found:
        cursor.take()
        cursor.take()
    return found


def _read_categorical(cursor: Cursor) -> Factor:
    """The arguments of `C(f)`, `C(f, ref=a)` or `C(f, Treatment(a))`."""
    variable = read_variable(cursor)
    if not cursor.accept(","):
        return Factor(f"C({variable.text})", "C", variable)
    if _accept_keyword(cursor, "ref"):
        level = _read_level(cursor)
        option = f"ref={_spell_level(level)}"
    elif cursor.at_call() and cursor.peek().text in _TREATMENT_CODINGS:
        coding, opening = cursor.take().text, cursor.take()
        keyword = _TREATMENT_CODINGS[coding]
        prefix = f"{keyword}=" if _accept_keyword(cursor, keyword) else ""
        level = _read_level(cursor)
        cursor.close(opening)
        option = f"{coding}({prefix}{_spell_level(level)})"
    else:
        raise cursor.error("C() takes a column and, if you wish, ref=level or Treatment(level)")
    return Factor(f"C({variable.text}, {option})", "C", variable, level)


def _read_indicators(cursor: Cursor) -> Factor:
    """The arguments of `i(f, x, ref=a, ref2=b)`, of which only the first is needed."""
    variable = read_variable(cursor)
    partner = None
    levels: dict[str, Level] = {}
    while cursor.accept(","):
        token = cursor.peek()
        if cursor.peek(1).kind != "=":
            if partner or levels:
                raise cursor.error("i() takes at most two columns, then ref= and ref2=")
            partner = read_variable(cursor)
        elif token.text in levels:
            raise cursor.error(f"{token.text}= is given twice")
        elif _accept_keyword(cursor, "ref") or (partner and _accept_keyword(cursor, "ref2")):
            levels[token.text] = _read_level(cursor)
        else:
            raise cursor.error("i() takes only ref=, and ref2= for a second column")
    arguments = [variable.text, *([partner.text] if partner else [])]
    arguments += [f"{keyword}={_spell_level(levels[keyword])}" for keyword in sorted(levels)]
    text = f"i({', '.join(arguments)})"
    return Factor(text, "i", variable, levels.get("ref"), partner, levels.get("ref2"))
