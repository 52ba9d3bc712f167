"""Labels that a model compares a column with, and the warning for one that no row holds."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from fextx._messages import nearest
from fextx._model.formula import ModelFormula
from fextx._sources.expressions import compared_labels
from fextx._sources.tables import Table

# These bound the search for a like spelling, which is only a hint, to a second or so.
_ROWS_SEARCHED = 1_000_000
_MOST_CANDIDATES = 20_000


class Comparison(NamedTuple):
    column: str
    label: str
    # The column's name in a table. A polars expression may have taken its own.
    source: str


def comparisons_of(formula: ModelFormula, expressions: Mapping[str, pl.Expr]) -> list[Comparison]:
    found = [
        Comparison(column, label, column)
        for derived in formula.derived.values()
        for column, label in derived.equalities
    ]
    found += [Comparison(column, label, column) for column, label in formula.listed_labels]
    for name, expression in expressions.items():
        if name in formula.columns:
            compared = compared_labels(expression)
            found += [Comparison(column, label, f"fextx {column}") for column, label in compared]
    return list(dict.fromkeys(found))


def absent_from(table: Table, comparisons: Iterable[Comparison]) -> frozenset[Comparison]:
    return frozenset(each for each in comparisons if table.lacks(each.source, each.label))


def candidates(tables: Iterable[Table], source: str) -> set[str]:
    """The labels in rows spread evenly over each table, until there are enough to search."""
    labels: set[str | None] = set()
    for table in tables:
        if (texts := table.values(source).texts) is not None:
            labels.update(texts(np.arange(0, table.rows, table.rows // _ROWS_SEARCHED + 1)))
        if len(labels) >= _MOST_CANDIDATES:
            break
    return {label for label in labels if label is not None}


def absence_warning(comparison: Comparison, labels: Collection[str]) -> str:
    column, label, _ = comparison
    message = f"The model compares column {column!r} with {label!r}, which no row holds."
    # If there are too many to search, those beside it in alphabetical order are the likeliest.
    ordered = sorted(labels, key=lambda each: (each.casefold(), each))
    place = bisect(ordered, label.casefold(), key=str.casefold)
    near = ordered[max(place - _MOST_CANDIDATES // 2, 0) :][:_MOST_CANDIDATES]
    return f"{message} {nearest(label, near)}" if labels else message
