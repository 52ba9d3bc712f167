"""Linear restrictions on named coefficients, such as `x1 = 2*x2 + 1`.

Terms' names hold spaces and signs (`I(a - b)`, `year::-1`), so the known names are matched first,
the longest before the others.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from fextx._errors import FormulaError
from fextx._messages import closest
from fextx._model.formula.dialects import advice_for_term
from fextx._model.formula.spellings import respell
from fextx._model.formula.tokens import (
    BACKTICKED,
    MAX_DEPTH,
    NUMBER,
    check_length,
    error_at,
    unquote,
)
from fextx._model.formula.trie import NameFinder

# Weights by name. The constant has the key None.
_Linear: TypeAlias = dict[str | None, float]

_BOUNDARY = r"(?=$|[\s+\-*/=)])"
_ENDS = re.compile(_BOUNDARY)
_NUMBER = re.compile(NUMBER + _BOUNDARY)
_BACKTICKED = re.compile(BACKTICKED)
_LEVEL = re.compile(r"[^\s+\-*/=()\[\]]+\[.*?\]" + _BOUNDARY)
_WORD = re.compile(r"[^\s+\-*/=()]+")
_SPACE = re.compile(r"\s*")


class TermReader:
    """A place in a text of terms, numbers and signs."""

    def __init__(self, text: str, names: Iterable[str], dropped: Mapping[str, str]) -> None:
        """`dropped` says why each term without an estimate has none."""
        self.dropped = dropped
        self.text = text
        self.names = tuple(filter(None, names))
        self.dropped_finder = NameFinder(text, tuple(filter(None, dropped)), _ENDS)
        self.finder = NameFinder(text, self.names, _ENDS)
        self.position = 0

    def error(self, message: str) -> FormulaError:
        return error_at(self.text, self.position, message)

    def accept(self, *signs: str) -> str | None:
        """Step over white space, then over the first of these signs that comes next."""
        self.match(_SPACE)
        for sign in signs:
            if self.text.startswith(sign, self.position):
                self.position += len(sign)
                return sign
        return None

    def match(self, pattern: re.Pattern[str]) -> str | None:
        found = pattern.match(self.text, self.position)
        if found is None:
            return None
        self.position = found.end()
        return found.group()

    def signs(self) -> tuple[str | None, float]:
        """Step over any signs. Gives any known name after them, and their product."""
        scale = 1.0
        self.accept()
        while (name := self.known_name()) is None and (sign := self.accept("+", "-")):
            scale *= -1.0 if sign == "-" else 1.0
            self.accept()
        return name, scale

    def number(self) -> float | None:
        return float(number) if (number := self.match(_NUMBER)) else None

    def known_name(self) -> str | None:
        # A term named like a number needs backticks, or "x = 1" would change its meaning.
        if _NUMBER.match(self.text, self.position):
            return None
        found = self.finder.longest(self.position)
        if found is None:
            return None
        self.position = found.end
        return found.name

    def other_name(self) -> str:
        """A level, the intercept or a name in backticks, all of which the core looks up."""
        if backticked := self.match(_BACKTICKED):
            return unquote(backticked)
        if not self.text.startswith("_b[", self.position) and (level := self.match(_LEVEL)):
            return level
        start = self.position
        word = self.match(_WORD)
        if word is None:
            raise self.error("expected a term or a number")
        if word != "Intercept":
            self.refuse_dropped(start)
            nearest = closest(word, self.names) or self.names[:3]
            advice = f"; the nearest are {', '.join(map(repr, nearest))}" if nearest else ""
            advice = f"; {own}" if (own := advice_for_term(word)) else advice
            raise error_at(self.text, start, f"the model has no term {word[:100]!r}{advice}")
        return word

    def refuse_dropped(self, start: int) -> None:
        if dropped := self.dropped_finder.longest(start):
            cause = self.dropped[dropped.name]
            problem = f"{dropped.name[:100]!r} is not identified: it was dropped as {cause}"
            raise error_at(self.text, start, problem)


class _RestrictionParser(TermReader):
    def sum(self, depth: int) -> _Linear:
        total: _Linear = {}
        sign: str | None = "+"
        while sign:
            _add(total, self.product(depth), -1.0 if sign == "-" else 1.0)
            sign = self.accept("+", "-")
        return total

    def product(self, depth: int) -> _Linear:
        left, scale = self.operand(depth), 1.0
        while sign := self.accept("*", "/"):
            place = self.position - 1
            right = self.operand(depth)
            if sign == "*" and _is_constant(left):
                left, right = right, left
            if not _is_constant(right):
                raise error_at(self.text, place, "a restriction must be linear in the terms")
            if sign == "/" and right[None] == 0:
                raise error_at(self.text, place, "this divides by zero")
            scale *= right[None] if sign == "*" else 1 / right[None]
        return {name: weight * scale for name, weight in left.items()}

    def operand(self, depth: int) -> _Linear:
        name, scale = self.signs()
        if name is not None:
            return {name: scale}
        if (number := self.number()) is not None:
            return {None: scale * number}
        if self.accept("("):
            if depth == MAX_DEPTH:
                raise self.error(f"the restriction is nested more than {MAX_DEPTH} deep")
            inner = self.sum(depth + 1)
            if not self.accept(")"):
                raise self.error("expected ')'")
            return {name: weight * scale for name, weight in inner.items()}
        return {self.other_name(): scale}


def _is_constant(linear: _Linear) -> bool:
    return len(linear) == 1 and None in linear


def _add(total: _Linear, other: _Linear, scale: float) -> None:
    for name, weight in other.items():
        total[name] = total.get(name, 0.0) + scale * weight


def parse_restriction(
    text: str, names: Iterable[str], dropped: Mapping[str, str] | None = None
) -> tuple[dict[str, float], float]:
    """The weights of the named parameters, and the value of their sum. No "=" means "= 0"."""
    check_length(text, "restriction")
    names = tuple(names)
    text = respell(text, names)
    reader = _RestrictionParser(text, names, dropped or {})
    difference = reader.sum(0)
    if reader.accept("==", "="):
        _add(difference, reader.sum(0), -1.0)
    reader.accept()
    if reader.position < len(text):
        raise reader.error("expected '+', '-' or the end: a restriction is one linear equation")
    if not all(map(math.isfinite, difference.values())):
        raise error_at(text, 0, "a number in this restriction is too large")
    weights = {name: weight for name, weight in difference.items() if name is not None and weight}
    if not weights:
        raise error_at(text, 0, "this restriction involves no term")
    return weights, 0.0 - difference.get(None, 0.0)
