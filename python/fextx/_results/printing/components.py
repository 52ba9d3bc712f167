"""A decomposition's table, for a terminal and for a notebook."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from fextx._results.printing.layout import align, counted, decimals_for, number, wrap
from fextx._results.printing.summary import as_notebook_html, dropped_rows
from fextx._text import display_width, plain

if TYPE_CHECKING:
    from fextx._results.components import VarianceComponents

_HEADINGS = ("Component", "Plug-in", "Homoskedastic", "Leave-out", "Std. error")
_ESTIMATORS = ("plug_in", "homoskedastic", "leave_out")
_LEAST_WIDTH = 78
_INDENT = 17


def components_text(result: VarianceComponents) -> str:
    blocks: list[list[Sequence[str]]] = [[_HEADINGS], _estimates(result), _shares(result)]
    shown = len(_HEADINGS) - (not result._has_errors)
    padded = align([row[:shown] for block in blocks for row in block], ">")
    rows = iter("  ".join(row) for row in padded)
    rule = "-" * display_width("  ".join(padded[0]))
    width = max(len(rule), _LEAST_WIDTH)
    lines = [*wrap(" ".join(result.fit.spec.formula.split()), width), ""]
    lines += [line for label, text in _facts(result) for line in wrap(text, width, label, _INDENT)]
    lines.append("")
    for block in blocks:
        lines += [*(next(rows).rstrip() for _ in block), rule]
    lines += [line for label, text in _notes(result) for line in wrap(text, width, label, _INDENT)]
    return "\n".join(lines)


def components_html(result: VarianceComponents) -> str:
    return as_notebook_html(f"<pre>{html.escape(components_text(result))}</pre>")


def written(value: float, result: VarianceComponents) -> str:
    """With decimals enough for three digits of each variance, and for two of each error."""
    variances = result.table["plug_in"][: len(result.of)].to_list()
    decimals = decimals_for(variances, significant=3, least=4)
    decimals = decimals_for(result.table["std_error"], significant=2, least=decimals)
    return number(value, decimals, min(variances))


def _estimates(result: VarianceComponents) -> list[Sequence[str]]:
    return [
        (plain(name), *(written(value, result) for value in values))
        for name, *values in result.table.select("component", *_ESTIMATORS, "std_error").rows()
    ]


def parts_of_variance(result: VarianceComponents) -> dict[str, dict[str, float]]:
    """What each component adds to the variance, by estimator. The covariance counts twice."""
    parts = {}
    for at, row in enumerate(result.table[:3].iter_rows(named=True)):
        label, times = (f"2 {row['component']}", 2) if at == 2 else (row["component"], 1)
        parts[plain(label)] = {estimator: times * row[estimator] for estimator in _ESTIMATORS}
    return parts


def is_net(result: VarianceComponents) -> bool:
    """Whether `outcome_variance` leaves out what controls or further effects explain."""
    fit = result.fit
    return bool(fit.coef()) or len(fit.n_levels) > len(result.sample.linked or result.of)


def _shares(result: VarianceComponents) -> list[Sequence[str]]:
    total = result.outcome_variance or math.nan
    parts = {
        label: [value / total for value in part.values()]
        for label, part in parts_of_variance(result).items()
    }
    parts["the rest"] = [1 - sum(column) for column in zip(*parts.values(), strict=True)]
    rows: list[Sequence[str]] = [("Share of the variance", "", "", "", "")]
    for label, shares in parts.items():
        rows.append((f"  {label}", *("-" if math.isnan(x) else f"{x:.1%}" for x in shares), ""))
    return rows


def _facts(result: VarianceComponents) -> Iterator[tuple[str, str]]:
    fit, sample = result.fit, result.sample
    yield "Observations", f"{fit.nobs:,}"
    effects = [f"{name} ({counted(count, 'level')})" for name, count in fit.n_levels.items()]
    yield "Fixed effects", ", ".join(effects)
    if sample.linked is not None:
        worker, firm = sample.linked
        yield "Movers", f"{sample.movers:,} levels of {worker} have several of {firm}"
        yield "Matches", f"{sample.matches:,}"
    if fit.spec.weights is not None:
        kind = "frequency" if fit.spec.weights_type == "fweights" else "analytic"
        yield "Weights", f"{fit.spec.weights} ({kind})"
    how = f"simulated with {result.draws:,} draws" if result.draws else "exact"
    yield "Left out", f"one {result.leave_out} at a time; {how}"
    variance = written(result.outcome_variance, result)
    net = ", net of the controls and further effects" if is_net(result) else ""
    yield "Variance", f"{variance} of {fit.spec.outcome}{net}"


def bound_note(result: VarianceComponents) -> str | None:
    """Says which variance is only an upper bound, if one is."""
    if result.leave_out == "row" or result.sample.linked is None:
        return None
    worker = result.sample.linked[0]
    if worker not in result.of or result.sample.movers == result.fit.n_levels[worker]:
        return None
    return (
        f"The leave-out var({worker}) is an upper bound: levels that never move are left out row "
        "by row, so any noise that their rows share counts as their effect."
    )


def _notes(result: VarianceComponents) -> Iterator[tuple[str, str]]:
    for line, reason in enumerate(dropped_rows(result.fit)):
        yield "" if line else "Dropped rows", reason
    if bound := bound_note(result):
        lacking = "it or the correlation" if len(result.of) == 2 else "it"
        yield "Note", bound + f" There is no standard error for {lacking}." * result._has_errors
    for warning in result.warnings:
        yield "Warning", warning
