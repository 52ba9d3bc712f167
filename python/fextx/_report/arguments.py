"""The arguments that tables and plots have in common."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from fextx._errors import FormulaError
from fextx._report.alignment import Alignment
from fextx._results.coefficients import Entry, EntryKey, PartKey
from fextx._results.components import VarianceComponents
from fextx._results.event_study import TreatmentEffects
from fextx._results.fit import BaseFit

_Model: TypeAlias = BaseFit | TreatmentEffects
Models: TypeAlias = _Model | Iterable[_Model | Iterable[_Model]]
Columns: TypeAlias = Models | VarianceComponents | Iterable[Models | VarianceComponents]
Patterns: TypeAlias = str | Sequence[str] | None


def _items(value: object) -> list[object]:
    is_whole = isinstance(value, str) or hasattr(value, "columns")  # a table is no list of models
    return list(value) if isinstance(value, Iterable) and not is_whole else [value]


def list_models(models: Columns) -> list[object]:
    """Flatten a result, a `Fits`, or a list of either."""
    return [model for item in _items(models) for model in _items(item)]


def fit_within(result: object) -> object:
    """The fit that has a result's coefficients, if the result is not one itself."""
    if isinstance(result, TreatmentEffects):
        return result._fit
    return result.fit if isinstance(result, VarianceComponents) else result


def list_fits(models: Columns) -> list[BaseFit]:
    """Flatten them to the fits that have their coefficients."""
    fits = list(map(fit_within, list_models(models)))
    for fit in fits:
        if not isinstance(fit, BaseFit):
            raise FormulaError(
                f"expected the results of feols, ols or feglm, not {type(fit).__name__}"
            )
    if not fits:
        raise FormulaError("the list of models is empty")
    return fits  # type: ignore[return-value]


def list_names(option: str, given: object) -> list[str]:
    """One name, several or none, as a list."""
    if given is None:
        return []
    listed: list[Any] = _items(given)
    for name in listed:
        if not isinstance(name, str | re.Pattern):
            raise FormulaError(f"{option} takes text or a list of texts, not {name!r}")
    return listed


def select_terms(alignment: Alignment, keep: Patterns, drop: Patterns, exact: bool) -> list[Entry]:
    """The coefficients that `keep` matches, in its order, less those that `drop` matches.

    A pattern names a coefficient in any spelling. Unless `exact`, it may also name a whole term,
    as `C(year)` does, or be a regular expression. It is not read as one if it names something and
    would not match its own text: nobody who writes `I(age ** 2)` or `sex[T.F]` means one.
    """
    terms = {term.key: term for term in alignment.terms()}
    vocabulary = alignment.vocabulary()

    def match(pattern: str) -> list[EntryKey]:
        typed = frozenset(vocabulary.read(pattern) if isinstance(pattern, str) else ())
        named = [key for key in terms if key == typed or (not exact and _is_of_term(key, typed))]
        if exact:
            return named
        try:
            expression = re.compile(pattern)
        except (re.error, OverflowError, RecursionError) as error:
            if named:
                return named
            message = f"{pattern!r} is not a term or a regular expression: {error}"
            raise FormulaError(message) from None
        if named and not expression.search(pattern):
            return named
        found = set(named)
        return [
            key
            for key in terms
            if key in found or any(expression.search(t.name) for t in alignment.spellings[key])
        ]

    wanted = list_names("keep", keep)
    kept = dict.fromkeys([key for each in wanted for key in match(each)] if wanted else terms)
    if wanted and not kept:
        names = [term.name for term in terms.values()]
        raise FormulaError(f"keep={keep!r} matches none of the terms, which begin {names[:5]}")
    dropped = {key for pattern in list_names("drop", drop) for key in match(pattern)}
    return [terms[key] for key in kept if key not in dropped]


def _is_of_term(coefficient: EntryKey, typed: EntryKey) -> bool:
    """Whether `typed` is this coefficient with some of its levels left unsaid."""
    return len(coefficient) == len(typed) and all(
        part in typed or PartKey(part.variable) in typed for part in coefficient
    )
