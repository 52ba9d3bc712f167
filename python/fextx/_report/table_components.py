"""The rows that variance components add to a table, below the coefficients of their fits."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fextx._results.components import VarianceComponents
from fextx._results.printing.components import bound_note, written
from fextx._text import plain


def rows(models: Sequence[object], digits: int | None) -> dict[str, list[str]]:
    """The leave-out estimates with their errors, then the plug-in ones, then the movers."""
    leave_out: dict[str, list[str]] = {}
    plug_in: dict[str, list[str]] = {}
    counts: dict[str, list[str]] = {}

    def put(block: dict[str, list[str]], label: str, column: int, text: str) -> None:
        block.setdefault(plain(label), [""] * len(models))[column] = text

    for column, model in enumerate(models):
        if not isinstance(model, VarianceComponents):
            continue
        for row in model.table.iter_rows(named=True):
            name, cell = row["component"], _written(row["leave_out"], model, digits)
            if not math.isnan(row["std_error"]):
                cell += f"\n({_written(row['std_error'], model, digits)})"
            put(leave_out, f"{name}, leave-out", column, cell)
            put(plug_in, f"{name}, plug-in", column, _written(row["plug_in"], model, digits))
        put(counts, "Left out", column, model.leave_out)
        if model.sample.linked is not None:
            put(counts, "Movers", column, f"{model.sample.movers:,}")
    return leave_out | plug_in | counts


def notes(models: Sequence[object]) -> list[str]:
    """The caveats of the decompositions, each with the columns that it holds for."""
    columns: dict[str, list[str]] = {}
    for column, model in enumerate(models, 1):
        if isinstance(model, VarianceComponents) and (bound := bound_note(model)):
            columns.setdefault(plain(bound[0].lower() + bound[1:]), []).append(f"({column})")
    sentences = [f"In {', '.join(numbers)} {note}" for note, numbers in columns.items()]
    if any(isinstance(model, VarianceComponents) and model._has_errors for model in models):
        sentences.insert(0, "The variance components have leave-out errors, in parentheses.")
    return sentences


def stand_alone(models: Sequence[object]) -> bool:
    """Whether all are decompositions without coefficients, so that the fits' errors do not show."""
    return all(isinstance(model, VarianceComponents) and not model.fit.coef() for model in models)


def _written(value: float, model: VarianceComponents, digits: int | None) -> str:
    if digits is None or math.isnan(value):
        return written(value, model)
    return f"{value:.{digits}f}"
