"""Which columns a model reads, and how a table's columns become the extension's."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._core import Column
from fextx._errors import DataError, FormulaError
from fextx._messages import warn
from fextx._model.dates import Recount
from fextx._model.description import Model, Settings, Spatial
from fextx._model.formula import Expression, ModelFormula
from fextx._model.formula.models import refuse_shadowing
from fextx._model.formula.transforms import BasisColumn
from fextx._model.piecewise import Learned
from fextx._model.samples import Panel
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
    # Lags need all the rows at once.
    has_lags: bool = False

    @staticmethod
    def of(
        formulas: Sequence[ModelFormula],
        settings: Settings,
        expressions: Mapping[str, pl.Expr],
    ) -> Needs:
        weights = settings.weight_columns
        grouping = (*settings.vcov.columns, *(settings.panel.columns if settings.panel else ()))
        formulas = list(map(settings.sampled, formulas))
        if settings.subset and settings.subset.query is not None:
            expressions = {**expressions, settings.subset.variable.name: settings.subset.query}
        lags = [how.text for each in formulas for how in each.derived.values() if how.has_lags]
        if lags and settings.panel is None:
            raise FormulaError(
                f"{lags[0][:60]} needs the panel's columns, as in panel=('firm', 'year')."
            )
        for formula in formulas:
            refuse_shadowing(formula.derived, [*weights, *grouping])
        numeric = {*weights, *(name for each in formulas for name in each.numeric_columns)}
        numeric.update(grouping if isinstance(settings.vcov, Spatial) else ())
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
            has_lags=bool(lags),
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
    learned: Learned = field(default_factory=dict)
    panel: Panel | None = None
    # Whether the rows are others than those that the bases were learned from.
    is_for_new_rows: bool = False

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
        settings = models[0].settings
        numbers += [settings.subset.variable.name] if settings.subset else []
        labels += [settings.split.variable.name] if settings.split else []
        learned = {call: basis for model in models for call, basis in model.learned.items()}
        return Recipe(_once(numbers), _once(labels), derived, {}, learned, settings.panel)

    @staticmethod
    def to_predict(model: Model) -> Recipe:
        parts = [part for term in model.slopes for part in term]
        numbers = [part.column for part in parts if not part.has_levels]
        numbers += [*model.offsets, *model.slope_columns, *model.timing_columns]
        labels = [part.column for part in parts if part.has_levels]
        return Recipe(
            numbers=_once(numbers),
            labels=_once(labels + model.effect_columns),
            derived=model.derived,
            learned=model.learned,
            panel=model.settings.panel,
            is_for_new_rows=True,
        )

    def adding(self, labels: Sequence[str]) -> Recipe:
        return replace(self, labels=_once([*self.labels, *labels]))

    @property
    def has_lags(self) -> bool:
        names = (*self.numbers, *self.labels)
        return any(self.derived[name].has_lags for name in names if name in self.derived)

    @property
    def sources(self) -> tuple[str, ...]:
        """The table's columns that `frame` reads."""
        sources = [
            source
            for name in (*self.numbers, *self.labels)
            for source in (self.derived[name].columns if name in self.derived else [name])
        ]
        return _once([*sources, *(self.panel.columns if self.panel and self.has_lags else ())])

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
                frame[name] = self._computed(self.derived[name], table)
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

    def numbers_of(self, name: str, table: Table) -> NDArray[np.float64]:
        """One of `numbers`, whether it is computed or stored."""
        how = self.derived.get(name)
        return floats(table, name) if how is None else self.evaluate(how, table)

    def evaluate(self, expression: Expression, table: Table) -> NDArray[np.float64]:
        def lag(values: NDArray[np.float64], periods: int) -> NDArray[np.float64]:
            assert self.panel is not None
            return table.lags(self.panel).of(np.require(values, requirements=["C", "A"]), periods)

        get = partial(self._operand, table)
        return expression.evaluate(get, table.equals, table.compare, lag, self._expand)

    def _computed(self, expression: Expression, table: Table) -> Column:
        values = self.evaluate(expression, table)
        if not expression.labels:
            return Column.from_numpy(np.ascontiguousarray(values))
        codes = Column.from_numpy(np.nan_to_num(values, nan=-1).astype(np.int32))
        return codes.with_labels(Column.from_strings(expression.labels), True)

    def _expand(self, column: BasisColumn, values: NDArray[np.float64]) -> NDArray[np.float64]:
        call = column.basis.call
        columns, bounds = self.learned[call]
        if self.is_for_new_rows and bounds and column.place == 0:
            low, high = bounds
            if ((values < low) | (values > high)).any():
                warn(
                    f"{call} was fitted to values from {low:g} to {high:g}. Beyond them it goes on "
                    "as a polynomial, which may be far from the truth."
                )
        return columns[column.place].at(values)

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
