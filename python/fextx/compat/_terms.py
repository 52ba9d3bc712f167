"""Coefficients in pyfixest's order, on which a matrix of restrictions depends."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator, Sequence
from itertools import groupby, pairwise
from typing import TypeAlias

from fextx._errors import FormulaError
from fextx._model.formula import parse
from fextx._report.periods import as_numbers
from fextx._results.coefficients import Entry, coefficients_of
from fextx._results.fit import BaseFit

Patterns: TypeAlias = str | Sequence[str] | None


def in_order(fit: BaseFit, last: Container[str] = ()) -> list[Entry]:
    """By their number of factors, and among equals with those named in `last` behind the others.

    The engine lists endogenous terms at the end, and varies f fastest in i(f, g).
    """
    model = parse(fit._state.model.formula)[0]
    # The two columns of i(f, g) are one factor.
    pairs = {
        (factor.variable.name, factor.partner.name)
        for product in model.regressors + model.endogenous
        for factor in product
        if factor.partner
    }

    def count_factors(entry: Entry) -> int:
        joined = sum(pair in pairs for pair in pairwise(_columns(entry)))
        return 0 if entry.name == "Intercept" else len(entry.parts) - joined

    entries: list[Entry] = []
    for columns, run in groupby(coefficients_of(fit._state), _columns):
        own = list(run)
        entries += _by_first_level(own) if columns in pairs else own
    return sorted(entries, key=lambda entry: (count_factors(entry), entry.name in last))


def _columns(entry: Entry) -> tuple[str, ...]:
    return tuple(part.column for part in entry.parts)


def _by_first_level(entries: list[Entry]) -> list[Entry]:
    if any(entry.parts[1].level is None for entry in entries):
        return entries
    levels = list(dict.fromkeys(str(entry.parts[0].level) for entry in entries))
    places = as_numbers(levels) or {level: place for place, level in enumerate(levels)}
    return sorted(entries, key=lambda entry: places[str(entry.parts[0].level)])


def select(names: Sequence[str], keep: Patterns, drop: Patterns, exact_match: bool) -> list[str]:
    """Those that `keep` matches, in its order, less those that `drop` matches."""

    def matching(patterns: Patterns) -> Iterator[str]:
        for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
            try:
                found = re.compile(rf"\A{re.escape(pattern)}\Z" if exact_match else pattern)
            except re.error as error:
                raise FormulaError(
                    f"{pattern!r} is not a regular expression: {error}. Try exact_match=True."
                ) from None
            yield from filter(found.search, names)

    dropped = set(matching(drop))
    kept = dict.fromkeys(matching(keep) if keep else names)
    if not (chosen := [name for name in kept if name not in dropped]):
        raise FormulaError(f"keep and drop leave none of the terms, which begin {names[:5]}.")
    return chosen
