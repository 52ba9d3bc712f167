"""The rows that variance components add to a table, below the coefficients of their fits."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fextx._results.components import VarianceComponents
from fextx._results.printing.components import bound_note, is_net, parts_of_variance, written
from fextx._text import plain


def rows(models: Sequence[object], digits: int | None) -> dict[str, list[str]]:
    """The leave-out estimates with their errors, their shares, the plug-in ones and the movers."""
    leave_out: dict[str, list[str]] = {}
    totals: dict[str, list[str]] = {}
    shares: dict[str, list[str]] = {}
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
        total = _total_variance(model)
        put(totals, "Variance of outcome", column, _written(total, model, digits))
        if is_net(model):
            net = _written(model.outcome_variance, model, digits)
            put(totals, "Variance net of controls", column, net)
        for name, part in parts_of_variance(model).items():
            share = f"{part['leave_out'] / total:.1%}" if total > 0 else "-"
            put(shares, f"{name}, share", column, share)
        put(counts, "Left out", column, model.leave_out)
        if model.sample.linked is not None:
            put(counts, "Movers", column, f"{model.sample.movers:,}")
    return leave_out | totals | shares | plug_in | counts


def notes(models: Sequence[object], brackets: str) -> list[str]:
    """The caveats of the decompositions, each with the columns that it holds for."""
    columns: dict[str, list[str]] = {}
    for column, model in enumerate(models, 1):
        if isinstance(model, VarianceComponents) and (bound := bound_note(model)):
            columns.setdefault(plain(bound[0].lower() + bound[1:]), []).append(f"({column})")
    sentences = [f"In {', '.join(numbers)} {note}" for note, numbers in columns.items()]
    decompositions = [model for model in models if isinstance(model, VarianceComponents)]
    if decompositions:
        sentences.insert(0, "Shares are leave-out estimates over the outcome's total variance.")
    if any(model._has_errors for model in decompositions):
        sentences.insert(0, f"The variance components have leave-out errors, in {brackets}.")
    return sentences


def stand_alone(models: Sequence[object]) -> bool:
    """Whether all are decompositions without coefficients, so that the fits' errors do not show."""
    return all(isinstance(model, VarianceComponents) and not model.fit.coef() for model in models)


def _total_variance(model: VarianceComponents) -> float:
    deviation = model.fit._state.core.summary()["outcome_sd"]
    return math.nan if deviation is None else deviation**2


def _written(value: float, model: VarianceComponents, digits: int | None) -> str:
    if digits is None or math.isnan(value):
        return written(value, model)
    return f"{value:.{digits}f}"
