"""Which columns a model reads, and how a table's columns become the extension's."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError
from fextx._model.dates import Recount
from fextx._model.description import Model, Settings
from fextx._model.formula import Expression, ModelFormula
from fextx._model.formula.models import refuse_shadowing
from fextx._sources.comparisons import Comparison, comparisons_of
from fextx._sources.tables import Table, Values


@dataclass(frozen=True)
class Needs:
    """What to read. A column in neither `numeric` nor `labels` takes the role of its type."""

    columns: tuple[str, ...]
    numeric: frozenset[str]
    labels: frozenset[str]
    # Those of `columns` that are computed by polars, not stored.
    expressions: Mapping[str, pl.Expr] = field(default_factory=dict)
    # The labels that must be read as text even if they look like numbers, to match a fit's.
    text: frozenset[str] = frozenset()
    # The labels to look for, so that one which no row holds can be reported.
    comparisons: frozenset[Comparison] = frozenset()

    @staticmethod
    def of(
        formulas: Sequence[ModelFormula],
        settings: Settings,
        expressions: Mapping[str, pl.Expr],
    ) -> Needs:
        weights = settings.weight_columns
        grouping = settings.vcov.columns
        for formula in formulas:
            refuse_shadowing(formula.derived, [*weights, *grouping])
        numeric = {*weights, *(name for each in formulas for name in each.numeric_columns)}
        labels = {*grouping, *(name for each in formulas for name in each.label_columns)}
        labels -= numeric.union(*(each.bare_columns for each in formulas))
        columns = [*(name for each in formulas for name in each.columns), *weights, *grouping]
        compared = [one for each in formulas for one in comparisons_of(each, expressions)]
        copies = {one.source: pl.col(one.column) for one in compared if one.source != one.column}
        return Needs(
            columns=_once([*columns, *copies]),
            numeric=frozenset(numeric),
            labels=frozenset(labels),
            expressions={**expressions, **copies},
            comparisons=frozenset(compared),
        )

    def adding(self, names: Sequence[str]) -> Needs:
        """These needs and some more columns of ids."""
        labels = self.labels | (set(names) - set(self.columns))
        return replace(self, columns=_once([*self.columns, *names]), labels=labels)

    @property
    def stored(self) -> tuple[str, ...]:
        """The columns that the data itself must have."""
        if not self.expressions:
            return self.columns
        plain = [name for name in self.columns if name not in self.expressions]
        return _once([*plain, *self.inputs])

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that the expressions read."""
        return _once(name for each in self.expressions.values() for name in each.meta.root_names())


@dataclass(frozen=True)
class Recipe:
    """The columns that the extension asks for, by role. It is sent to a cluster's workers."""

    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    derived: Mapping[str, Expression]
    # The columns of times that must be counted as the fit's own rows counted them.
    recounts: Mapping[str, Recount] = field(default_factory=dict)

    @staticmethod
    def to_fit(models: Sequence[Model]) -> Recipe:
        numbers: list[str] = []
        labels: list[str] = []
        derived: dict[str, Expression] = {}
        for model in models:
            numbers += [model.outcome, *model.offsets, *model.settings.weight_columns]
            numbers += [*model.slope_columns, *model.timing_columns]
            for part in model.parts:
                (labels if part.has_levels else numbers).append(part.column)
            labels += [*model.effect_columns, *model.settings.vcov.columns]
            derived.update(model.derived)
        return Recipe(_once(numbers), _once(labels), derived)

    @staticmethod
    def to_predict(model: Model) -> Recipe:
        parts = [part for term in model.slopes for part in term]
        numbers = [part.column for part in parts if not part.has_levels]
        numbers += [*model.offsets, *model.slope_columns, *model.timing_columns]
        labels = [part.column for part in parts if part.has_levels]
        return Recipe(_once(numbers), _once(labels + model.effect_columns), model.derived)

    def adding(self, labels: Sequence[str]) -> Recipe:
        return replace(self, labels=_once([*self.labels, *labels]))

    @property
    def sources(self) -> tuple[str, ...]:
        """The table's columns that `frame` reads."""
        return _once(
            source
            for name in (*self.numbers, *self.labels)
            for source in (self.derived[name].columns if name in self.derived else [name])
        )

    @property
    def numeric_sources(self) -> tuple[str, ...]:
        """Those of `sources` that it reads as numbers."""
        sources = [name for name in self.numbers if name not in self.derived]
        for name in (*self.numbers, *self.labels):
            if name in self.derived:
                sources += self.derived[name].numeric_columns
        return _once(sources)

    def frame(self, table: Table) -> dict[str, Column]:
        frame = {}
        for name in _once([*self.numbers, *self.labels]):
            if name in self.derived:
                computed = self.derived[name].evaluate(
                    partial(self._operand, table), table.equals, table.compare
                )
                frame[name] = Column.from_numpy(np.ascontiguousarray(computed))
                continue
            if name in self.recounts and name in self.numbers:
                frame[name] = Column.from_numpy(self._operand(table, name))
                continue
            values = _numbers(table, name) if name in self.numbers else table.values(name)
            if values.rounded and name in self.labels:
                raise DataError(
                    f"Column {name!r} has values with too many digits to tell apart as 64-bit "
                    "numbers. Convert it to text to use it as ids."
                )
            frame[name] = values.column
        return frame

    def _operand(self, table: Table, name: str) -> NDArray[np.float64]:
        """In arithmetic a date counts days."""
        times = table.values(name).times
        numbers = floats(table, name) if times is None else times.days()
        return self.recounts[name].apply(numbers) if name in self.recounts else numbers


def floats(table: Table, name: str) -> NDArray[np.float64]:
    read = _numbers(table, name).floats
    assert read is not None
    return read()


def _numbers(table: Table, name: str) -> Values:
    values = table.values(name)
    if values.kind == "time":
        raise DataError(
            f"Column {name!r} holds dates or times where numbers are needed. Wrap it in I() "
            "for a number of days, or in C() for an indicator of each date."
        )
    if values.kind == "category":
        raise DataError(
            f"Column {name!r} holds text or categories where numbers are needed. "
            "Convert it to numbers."
        )
    return values


def _once(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
