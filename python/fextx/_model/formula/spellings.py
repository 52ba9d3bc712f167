"""Finds a term by the spelling that was typed: `I(age^2)` is the term `I(age ** 2)`.

Two calls are the same if they compile to the same steps. So `l(x)` also finds `l(x, 1)`.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from fextx._errors import FormulaError
from fextx._model.formula.arithmetic import read_expression
from fextx._model.formula.factors import read_factor
from fextx._model.formula.tokens import BACKTICKED, STRING, Cursor, unquote

_V = TypeVar("_V")

# Longer texts are left as they are, which bounds the work.
_LONGEST = 2_000
_OPENING = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*\(")
_BRACKETS = re.compile(rf"{BACKTICKED}|{STRING}|[()]")
_BACKTICKED = re.compile(BACKTICKED)


class _Call(NamedTuple):
    start: int
    end: int
    meaning: Hashable


def respell(text: str, names: Collection[str]) -> str:
    """`text`, with each function's call spelled as one of the `names` spells it."""
    if len(text) > _LONGEST:
        return text
    if "::" in text:
        text = _respace_heads(text, names)
    if "(" not in text:
        return text
    known = _spellings(tuple(name for name in names if "(" in name))
    for call in reversed(list(_calls(text))):
        own = known.get(call.meaning, ())
        if own and text[call.start : call.end] not in own:
            text = text[: call.start] + own[0] + text[call.end :]
    return text


def own_spelling(typed: _V, names: Collection[str]) -> _V | str:
    """The one of the `names` that was meant. Failing any, what was typed."""
    if not isinstance(typed, str) or typed in names or len(typed) > _LONGEST:
        return typed
    text = respell(typed.strip(), names)
    unquoted = _BACKTICKED.sub(lambda match: unquote(match[0]), text)
    found = (each for each in (text, unquoted, _as_arithmetic(text)) if each and each in names)
    return next(found, typed)


def _respace_heads(text: str, names: Collection[str]) -> str:
    """In `i(year//10)` the arithmetic names the column, without a function round it."""
    for head in dict.fromkeys(name.partition("::")[0] for name in names if "::" in name):
        if " " in head and len(head) <= _LONGEST and not set(head) & set("'\"`"):
            loose = r"(?<![\w.])" + " *".join(map(re.escape, head.split())) + "(?=::)"
            text = head.join(re.split(loose, text)) if _as_arithmetic(head) == head else text
    return text


def _as_arithmetic(text: str) -> str | None:
    """The column before any `::` as arithmetic is printed, if it is arithmetic."""
    head, joint, level = text.partition("::")
    with suppress(FormulaError):
        cursor = Cursor(head)
        spelled = read_expression(cursor).text
        if cursor.peek().kind == "end":
            return spelled + joint + level
    return None


@lru_cache(maxsize=8)
def _spellings(names: tuple[str, ...]) -> dict[Hashable, list[str]]:
    spellings: dict[Hashable, dict[str, None]] = {}
    for name in names:
        for call in _calls(name) if len(name) <= _LONGEST else ():
            spellings.setdefault(call.meaning, {})[name[call.start : call.end]] = None
    return {meaning: list(own) for meaning, own in spellings.items()}


def _calls(text: str) -> Iterator[_Call]:
    """The outermost calls that a formula could hold."""
    position = 0
    while opening := _OPENING.search(text, position):
        position, depth = opening.end(), 1
        for sign in _BRACKETS.finditer(text, position):
            depth += (sign[0] == "(") - (sign[0] == ")")
            if depth == 0:
                if (meaning := _meaning(text[opening.start() : sign.end()])) is not None:
                    position = sign.end()
                    yield _Call(opening.start(), position, meaning)
                break


@lru_cache(maxsize=256)
def _meaning(call: str) -> Hashable | None:
    try:
        factor = read_factor(Cursor(call))
    except (FormulaError, RecursionError):
        return None
    steps = tuple(v.expression.program if v.expression else v.name for v in factor.variables)
    return factor.kind, steps, factor.reference


class ByTerm(dict[str, _V]):
    """A dict whose keys may also be given as the formula spelled them."""

    def __missing__(self, key: str) -> _V:
        if (name := own_spelling(key, set(self))) == key:
            raise KeyError(key)
        return self[name]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or super().__contains__(own_spelling(key, set(self)))

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __reduce__(self) -> tuple[type[dict[str, _V]], tuple[Mapping[str, _V]]]:
        """A pickle holds a plain dict, which opens without fextx."""
        return dict, (dict(self),)
