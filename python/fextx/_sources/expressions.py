"""The polars expressions that `ols` takes: computing them, and what can be told from their form."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import polars as pl

from fextx._model.formula.literals import MOST_TYPED_LABELS


def with_expressions(
    query: pl.LazyFrame, expressions: Mapping[str, pl.Expr], floats: Collection[str]
) -> pl.LazyFrame:
    """Adds the columns, for which a NaN in one of the columns `floats` is null.

    polars would take NaN for a number above all others. An expression that itself asks whether a
    column is NaN, as `fill_nan` does, still sees that column's.
    """
    if not floats:
        return query.with_columns(**expressions)
    # An expression may be named as an input of another, so all go by other names until the end.
    stored = {name: pl.col(f"fextx stored {place}") for place, name in enumerate(floats)}
    computed = {name: f"fextx computed {place}" for place, name in enumerate(expressions)}
    groups: dict[frozenset[str], dict[str, pl.Expr]] = {}
    for name, expression in expressions.items():
        groups.setdefault(_tested_for_nan(expression), {})[computed[name]] = expression
    query = query.with_columns(
        pl.col(name).alias(copy.meta.output_name()) for name, copy in stored.items()
    )
    for tested, members in groups.items():
        query = query.with_columns(
            (copy if name in tested else copy.fill_nan(None)).alias(name)
            for name, copy in stored.items()
        ).with_columns(**members)
    results = {name: pl.col(alias) for name, alias in computed.items()}
    return query.with_columns(**{**stored, **results})


def is_row_wise(expression: pl.Expr, inputs: pl.Schema) -> bool:
    """Whether a row's value is the same whatever the other rows are.

    It is just then that polars lets a filter that is written after the expression run before it.
    """
    expression = expression.meta.undo_aliases()
    if str(expression).endswith(".cut()"):  # its breaks are given, yet it stops a filter
        return all(is_row_wise(each, inputs) for each in expression.meta.pop())
    rows = pl.LazyFrame(schema={**inputs, "fextx kept": pl.Boolean})
    query = rows.with_columns(expression.alias("fextx value")).filter(pl.col("fextx kept"))
    return not query.explain().lstrip().startswith("FILTER")


def compared_labels(expression: pl.Expr) -> Iterator[tuple[str, str]]:
    """Each column and text in `pl.col(column) == text`, with `!=`, or in `is_in([text, ...])`."""
    for node, operands in _nodes(expression):
        columns = [each for each in operands if each.meta.is_column()]
        literals = [each for each in operands if each.meta.is_literal()]
        if len(operands) != 2 or not columns or not literals:
            continue
        [column], [literal] = columns, literals
        if str(literal).startswith("dyn "):  # a bare number, which is the common case
            continue
        if any(node.meta.eq(form) for form in _comparisons(column, literal)):
            values = pl.select(literal).to_series()
            labels = values.explode() if values.dtype == pl.List else values
            if labels.dtype == pl.String and len(labels) <= MOST_TYPED_LABELS:
                yield from ((column.meta.output_name(), text) for text in labels.drop_nulls())


def _comparisons(column: pl.Expr, literal: pl.Expr) -> Iterator[pl.Expr]:
    for left, right in ((column, literal), (literal, column)):
        yield from (left == right, left != right, left.eq_missing(right), left.ne_missing(right))
    yield from (column.is_in(literal), column.is_in(literal, nulls_equal=True))


def _tested_for_nan(expression: pl.Expr) -> frozenset[str]:
    tests = (pl.Expr.is_nan, pl.Expr.is_not_nan, pl.Expr.is_finite)
    return frozenset(
        name
        for node, operands in _nodes(expression)
        if len(operands) == 1 and any(node.meta.eq(test(operands[0])) for test in tests)
        for name in node.meta.root_names()
    )


def _nodes(expression: pl.Expr) -> Iterator[tuple[pl.Expr, list[pl.Expr]]]:
    """Every part of the expression, with its operands."""
    pending = [expression]
    while pending:
        node = pending.pop()
        operands = node.meta.pop()
        pending += operands
        yield node, operands
