"""The coefficients of several fits in one list, with each term's levels together and in order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import polars as pl

from fextx._report.other_packages import OtherModel
from fextx._report.periods import as_numbers, in_order
from fextx._report.vocabulary import Vocabulary
from fextx._results.coefficients import (
    Entry,
    EntryKey,
    VariableKey,
    coefficients_of,
    level_key,
)
from fextx._results.fit import BaseFit


class Alignment:
    """Matches coefficients across fits.

    Attributes:
        by_fit: Each fit's coefficients, in the order of its `tidy()`.
        spellings: For each distinct coefficient, its spelling in every fit that has it.
    """

    def __init__(self, fits: Sequence[BaseFit | OtherModel]) -> None:
        self._fits = fits
        self.by_fit = [
            fit.terms if isinstance(fit, OtherModel) else coefficients_of(fit._state)
            for fit in fits
        ]
        self.spellings: dict[EntryKey, list[Entry]] = {}
        for terms in self.by_fit:
            for term in terms:
                self.spellings.setdefault(term.key, []).append(term)
        self._places: dict[VariableKey, dict[str, int]] = {}

    def vocabulary(self, more: Sequence[Entry] = ()) -> Vocabulary:
        return Vocabulary([*(term for terms in self.by_fit for term in terms), *more])

    def terms(self) -> list[Entry]:
        """Each coefficient once, as it was first spelled."""
        families: dict[frozenset[tuple[VariableKey, bool]], list[Entry]] = defaultdict(list)
        for key, (first, *_) in self.spellings.items():
            families[frozenset((part.variable, part.level is None) for part in key)].append(first)
        return [term for family in families.values() for term in self._sorted(family)]

    def places(self, variable: VariableKey) -> dict[str, int]:
        """The position of each level of a variable, references included."""
        if variable not in self._places:
            levels: set[str] = set()
            declared: list[list[str]] = []
            for fit, terms in zip(self._fits, self.by_fit, strict=True):
                column, runs, references = _runs_of_levels(terms, variable)
                if runs:
                    levels.update(references, *runs)
                if runs and not isinstance(fit, OtherModel):
                    declared += _declared_orders(fit, column, runs)
            ordered = in_order(levels, declared)
            self._places[variable] = {level: at for at, level in enumerate(ordered)}
        return self._places[variable]

    def _sorted(self, family: list[Entry]) -> list[Entry]:
        """`family` are the coefficients of one term, which differ only in their levels."""
        if len(family) == 1:
            return family
        levels = {
            term.key: {key.variable: key.level for key in term.key if key.level is not None}
            for term in family
        }

        def changes(variable: VariableKey) -> int:
            return sum(a[variable] != b[variable] for a, b in pairwise(levels.values()))

        parts = (part.key for part in family[0].parts)
        slowest_first = sorted((k.variable for k in parts if k.level is not None), key=changes)
        return sorted(
            family,
            key=lambda term: [self.places(each)[levels[term.key][each]] for each in slowest_first],
        )


def _runs_of_levels(
    terms: Sequence[Entry], variable: VariableKey
) -> tuple[str, list[list[str]], set[str]]:
    """The variable's column, its levels among coefficients that agree otherwise, its references."""
    column = ""
    runs: dict[EntryKey, list[str]] = defaultdict(list)
    references = set()
    for term in terms:
        for part in term.parts:
            if part.key.variable == variable and part.key.level is not None:
                column = part.column
                runs[term.key - {part.key}].append(part.key.level)
                if part.reference is not None:
                    references.add(part.reference)
    return column, list(runs.values()), references


def _declared_orders(fit: BaseFit, column: str, runs: list[list[str]]) -> list[list[str]]:
    """What is known of an ordered category's order; nothing for any other column.

    The coefficients are in that order, but they do not show where the reference belongs.
    """
    if categories := [level_key(fit._state, column, level) for level in _categories(fit, column)]:
        return [categories, *runs]
    if all(map(_is_sorted, runs)):
        return []
    if column in fit.spec.effects:
        levels = fit.fixef(column).to_series(1)
        return [*runs, [level_key(fit._state, column, level) for level in levels]]
    return runs


def _is_sorted(levels: list[str]) -> bool:
    numbers = as_numbers(levels)
    return levels == sorted(levels) or bool(numbers and levels == sorted(levels, key=float))


def _categories(fit: BaseFit, column: str) -> list[Any]:
    dtype, rows = fit._state.label_types.get(column), fit._state.rows
    if isinstance(dtype, pl.Enum):
        return dtype.categories.to_list()
    if rows is None or rows.streamed:
        return []
    values = next(rows.tables()).columns.get(column)
    if getattr(getattr(values, "dtype", None), "ordered", False):  # pandas
        return list(values.dtype.categories)  # type: ignore[union-attr]
    if getattr(getattr(values, "type", None), "ordered", False):  # Arrow
        chunks = getattr(values, "chunks", [values])
        return list(chunks[0].dictionary.to_pylist())
    return []
