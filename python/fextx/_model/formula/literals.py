"""The values that a function in a formula takes: levels, ranges, lists and bins."""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple, TypeAlias, TypeVar

from fextx._model.formula.tokens import Cursor, Token, number_value, spell_string, string_value

Level: TypeAlias = bool | int | float | str
_T = TypeVar("_T")

# A longer list is a register that the data need not exhaust, not labels typed by hand.
MOST_TYPED_LABELS = 20
_BOOLEANS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_INFINITIES = ("inf", "Inf", "np.inf")


class Range(NamedTuple):
    """`low:high`, which includes both if they are finite. An infinite level is both its ends."""

    low: int | float
    high: int | float


LevelSet: TypeAlias = Level | Range


class Bin(NamedTuple):
    name: Level
    members: tuple[LevelSet, ...]


class LevelChoice(NamedTuple):
    """Which levels share an indicator, and which have none.

    Attributes:
        bins: They are made first, so the other two name a bin and not its members.
        omit: References after the first.
        keep: Unless it is empty, the only levels that have indicators.
    """

    bins: tuple[Bin, ...] = ()
    omit: tuple[LevelSet, ...] = ()
    keep: tuple[LevelSet, ...] = ()

    @property
    def texts(self) -> list[str]:
        """The labels that it expects the data to hold, and whose absence is no error."""
        names = {each.name for each in self.bins}
        listed = [member for each in self.bins for member in each.members]
        listed += [level for level in self.keep if level not in names]
        texts = [level for level in listed if isinstance(level, str)]
        return texts if len(texts) <= MOST_TYPED_LABELS else []


def at_level(cursor: Cursor) -> bool:
    """Whether one level, or a list, is all of the next argument."""
    ahead = int(cursor.peek().kind == "-")
    token = cursor.peek(ahead)
    is_level = token.kind in ("number", "string") or token.text in _BOOLEANS
    return token.kind == "[" or (is_level and cursor.peek(ahead + 1).kind in (",", ")", ":"))


def read_level(cursor: Cursor) -> Level:
    token = cursor.peek()
    if token.kind == "string":
        return string_value(cursor.take())
    if token.kind == "name" and token.text in _BOOLEANS:
        return _BOOLEANS[cursor.take().text]
    if token.text == "c" and cursor.at_call():
        raise cursor.error("write a list in square brackets, as in [1, 2]")
    sign = -1 if cursor.accept("-") else 1
    if cursor.peek().kind != "number":
        raise cursor.expected("one level: a number, True, False or text in quotes")
    return sign * number_value(cursor, cursor.take())


def read_number(cursor: Cursor) -> int | float:
    """It may be infinite."""
    sign = -1 if cursor.accept("-") else 1
    if cursor.peek().text in _INFINITIES:
        cursor.take()
        return sign * inf
    if cursor.peek().kind != "number":
        raise cursor.expected("a number")
    return sign * number_value(cursor, cursor.take())


def read_whole(cursor: Cursor, what: str, least: int, most: int) -> int:
    token, value = cursor.peek(), read_number(cursor)
    if not isinstance(value, int) or not least <= value <= most:
        raise cursor.error(f"{what} must be a whole number from {least:,} to {most:,}", token)
    return value


def read_switch(cursor: Cursor) -> bool:
    if cursor.peek().text not in _BOOLEANS:
        raise cursor.expected("True or False")
    return _BOOLEANS[cursor.take().text]


def read_list(cursor: Cursor, read_item: Callable[[Cursor], _T]) -> tuple[_T, ...]:
    opening = cursor.peek()
    if opening.text == "c":
        raise cursor.error("write a list in square brackets, as in [1, 2]")
    if not cursor.accept("["):
        raise cursor.expected("a list in square brackets")
    cursor.saved_version = 2
    items = [read_item(cursor)]
    while cursor.accept(",") and cursor.peek().kind != "]":
        items.append(read_item(cursor))
    cursor.close(opening)
    return tuple(items)


def read_level_sets(cursor: Cursor) -> tuple[LevelSet, ...]:
    """A level, a range, or a list of either."""
    if cursor.peek().kind == "[":
        return read_list(cursor, _read_level_set)
    return (_read_level_set(cursor),)


def _read_level_set(cursor: Cursor) -> LevelSet:
    start = cursor.peek()
    ahead = int(start.kind == "-")
    if cursor.peek(ahead + 1).kind != ":" and cursor.peek(ahead).text not in _INFINITIES:
        return read_level(cursor)
    cursor.saved_version = 2
    low = read_number(cursor)
    if not cursor.accept(":"):
        return Range(low, low)
    if (high := read_number(cursor)) < low:
        raise cursor.error("a range goes from its lower end to its higher", start)
    return Range(low, high)


def read_bins(cursor: Cursor) -> tuple[Bin, ...]:
    opening = cursor.peek()
    if not cursor.accept("{"):
        raise cursor.error("write bins as {new: [old, ...]}, or as {-4: -10:-4, 3: 3:10}")
    bins: dict[Level, Bin] = {}
    while not bins or (cursor.accept(",") and cursor.peek().kind != "}"):
        token, name = cursor.peek(), read_level(cursor)
        if name in bins:
            raise cursor.error("two bins have this name", token)
        if not cursor.accept(":"):
            raise cursor.expected("':' and the bin's levels")
        bins[name] = Bin(name, read_level_sets(cursor))
    cursor.close(opening)
    return tuple(bins.values())


def spell(value: object) -> str:
    """As Python would print it, and as the readers above take it."""
    if isinstance(value, Range):
        is_one = value.low == value.high and abs(value.low) == inf
        return repr(value.low) if is_one else f"{value.low!r}:{value.high!r}"
    if isinstance(value, Bin):
        return f"{spell(value.name)}: {spell_sets(value.members)}"
    if isinstance(value, tuple):
        opening, closing = "{}" if isinstance(value[0], Bin) else "[]"
        return opening + ", ".join(map(spell, value)) + closing
    return spell_string(value) if isinstance(value, str) else repr(value)


def spell_sets(sets: tuple[LevelSet, ...]) -> str:
    return spell(sets[0] if len(sets) == 1 else sets)


def next_keyword(cursor: Cursor, function: Token, allowed: Sequence[str]) -> str | None:
    """Steps over `name=` if it comes next. `allowed` are the names that have not been given."""
    if cursor.peek(1).kind != "=":
        return None
    if (name := cursor.peek().text) not in allowed:
        listed = ", ".join(f"{each}=" for each in allowed)
        takes = f"takes only {listed} here" if allowed else "takes no more arguments"
        raise cursor.error(f"{function.text}() {takes}")
    cursor.take()
    cursor.take()
    return name
