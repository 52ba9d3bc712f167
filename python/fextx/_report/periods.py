"""The order in which levels are shown: as declared, by value, or as the periods that they spell."""

from __future__ import annotations

import heapq
import math
import re
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTHS, 1) for spelling in (name, name[:3])
}
_BEFORE_EVENT = frozenset({"pre", "before", "lead"})
_AFTER_EVENT = frozenset({"post", "after", "lag"})
_WORD = re.compile(r"[^\W\d_]+")
_DIGITS = re.compile(r"[0-9]+")
_YEAR = re.compile(r"(?:1[5-9]|2[01])[0-9]{2}")
_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")
_MINUS = ("-", "\N{MINUS SIGN}")


class _SortKey(NamedTuple):
    prefix: str
    number: float = 0.0
    # -1 for "<5" and 1 for ">5", which lie on either side of "5".
    bound: int = 0
    # Each further piece of text, with the number after it.
    rest: tuple[tuple[str, float], ...] = ()


def as_numbers(levels: Iterable[str]) -> dict[str, float] | None:
    """The levels' values, infinite ones included, if each is a different number."""
    try:
        numbers = {level: float(level) for level in levels}
    except ValueError:
        return None
    distinct = len(set(numbers.values())) == len(numbers)
    return numbers if distinct and not any(map(math.isnan, numbers.values())) else None


def in_order(levels: Iterable[str], declared: Sequence[Sequence[str]] = ()) -> list[str]:
    """The levels in every one of the declared orders, and otherwise in their natural one."""
    wanted = set(levels)
    natural = _natural_order(sorted(wanted.union(*declared)))
    place = {level: at for at, level in enumerate(natural)}
    earlier: dict[str, set[str]] = {level: set() for level in natural}
    for order in declared:
        for first, second in pairwise(order):
            earlier[second].add(first)
    sorter = TopologicalSorter(earlier)
    try:
        sorter.prepare()
    except CycleError:  # the models disagree, so the earlier ones decide
        return in_order(wanted, declared[:-1])
    merged: list[str] = []
    ready: list[int] = []
    while sorter.is_active():
        for level in sorter.get_ready():
            heapq.heappush(ready, place[level])
        merged.append(natural[heapq.heappop(ready)])
        sorter.done(merged[-1])
    return [level for level in merged if level in wanted]


def _natural_order(levels: list[str]) -> list[str]:
    """A reading counts only if it fits every level: "May" among other names is not a month."""
    if numbers := as_numbers(levels):
        return sorted(levels, key=numbers.__getitem__)
    if times := _calendar_times(levels) or _event_times(levels):
        return sorted(levels, key=times.__getitem__)
    # The dash of "t-2" beside "t0" is a sign, and that of "wave-2" beside "wave-3" is not.
    prefixes = {_NUMBER.split(level)[0] for level in levels if _DIGITS.search(level)}
    signed = len(prefixes) > 1 or prefixes == {"t-"}
    return sorted(levels, key=lambda level: _by_text_and_numbers(level, signed))


def _calendar_times(levels: list[str]) -> dict[str, list[float]] | None:
    """The year, then the finer units, of "Q3 2010", "Mar 2010", "31.03.2010" or "March"."""
    months = [_month(level) for level in levels]
    named = None not in months
    digits = [_DIGITS.findall(level) for level in levels]
    years = [[run for run in runs if _YEAR.fullmatch(run)] for runs in digits]
    dated = all(len(found) == 1 for found in years)
    if not dated and not named:
        return None
    units = [
        [float(run) for run in runs if not (dated and run == year[0])]
        for runs, year in zip(digits, years, strict=True)
    ]
    if not dated:  # "Mar-10" could be a day or a year, so only bare months are read
        return None if any(units) else {a: [b or 0] for a, b in zip(levels, months, strict=True)}
    year_leads = [runs[0] == year[0] for runs, year in zip(digits, years, strict=True)]
    if named:
        units = [[month or 0, *rest] for month, rest in zip(months, units, strict=True)]
    elif all(year_leads):
        return None  # in order as they are written
    elif all(len(rest) >= 2 and rest[1] <= 12 for rest in units):  # the day before the month
        units = [[month, day, *rest] for day, month, *rest in units]
    times = zip(levels, years, units, strict=True)
    return {level: [float(year[0]), *rest] for level, year, rest in times}


def _month(level: str) -> int | None:
    numbers = (_MONTH_NUMBERS.get(word) for word in _WORD.findall(level.casefold()))
    return next(filter(None, numbers), None)


def _event_times(levels: list[str]) -> dict[str, list[float]] | None:
    """The side of the event, then the time from it, of "pre2", "pre1", "0" and "post1"."""
    times: dict[str, list[float]] = {}
    for level in levels:
        words = set(_WORD.findall(level.casefold()))
        side = bool(words & _AFTER_EVENT) - bool(words & _BEFORE_EVENT)
        distance = float(next(iter(_DIGITS.findall(level)), 0))
        if not side and (distance or not _DIGITS.search(level)):
            return None
        times[level] = [side, side * distance]
    return times


def _by_text_and_numbers(level: str, signed: bool) -> _SortKey:
    """Puts "2010m2" before "2010m10", and "<=-5" before "-4" before "5+"."""
    prefix, *rest = _NUMBER.split(level)
    if not rest:
        return _SortKey(prefix)
    first, *others = map(float, rest[::2])
    lettered = bool(_WORD.search(prefix))
    if prefix.endswith(_MINUS) and (signed or not lettered):
        first = -first
    return _SortKey(
        prefix=prefix.rstrip("+ " + "".join(_MINUS)) if lettered else "",
        number=first,
        bound=(">" in prefix) - ("<" in prefix),
        rest=tuple(zip(rest[1::2], [*others, -math.inf], strict=True)),
    )
