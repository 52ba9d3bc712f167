"""The arguments that tables and plots have in common."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from fextx._errors import FormulaError
from fextx._report.hooks import MakeTablesHooks

if TYPE_CHECKING:
    from fextx import Fit

Models: TypeAlias = "Fit | Iterable[Fit | Iterable[Fit]]"
Patterns: TypeAlias = str | Sequence[str] | None


def list_fits(models: Models) -> list[Fit]:
    """Flatten a `Fit`, a `Fits`, or a list of either."""

    def items(value: object) -> list[object]:
        return (
            list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        )

    fits = [fit for item in items(models) for fit in items(item)]
    for fit in fits:
        if not isinstance(fit, MakeTablesHooks):
            raise FormulaError(f"expected the results of feols or ols, not {type(fit).__name__}")
    if not fits:
        raise FormulaError("the list of models is empty")
    return fits  # type: ignore[return-value]


def select_terms(terms: Iterable[str], keep: Patterns, drop: Patterns, exact: bool) -> list[str]:
    """The terms that `keep` matches, in its order, less those that `drop` matches.

    A pattern is a regular expression, unless it is a term's whole name and would not match that
    name as an expression: nobody who writes `I(age ** 2)` or `sex[T.F]` means one.
    """
    names = list(dict.fromkeys(terms))

    def matches(patterns: Patterns) -> list[str]:
        listed = [patterns] if isinstance(patterns, str) else patterns or []
        return [name for pattern in listed for name in _match(pattern, names, exact)]

    kept = dict.fromkeys(matches(keep) if keep else names)
    if keep and not kept:
        raise FormulaError(f"keep={keep!r} matches none of the terms, which begin {names[:5]}")
    dropped = set(matches(drop))
    return [name for name in kept if name not in dropped]


def _match(pattern: str, names: list[str], exact: bool) -> list[str]:
    literal = [name for name in names if name == pattern]
    if exact:
        return literal
    try:
        expression = re.compile(pattern)
    except re.error as error:
        if literal:
            return literal
        raise FormulaError(f"{pattern!r} is not a term or a regular expression: {error}") from None
    if literal and not expression.search(pattern):
        return literal
    return [name for name in names if expression.search(name)]
