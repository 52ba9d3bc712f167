"""Coefficients with their intervals: by term, and along the levels of `i(...)`."""

from __future__ import annotations

import math
import re
from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fextx._errors import FormulaError
from fextx._formula import parse
from fextx._formula.factors import Factor
from fextx._formula.terms import Term
from fextx._report import axes
from fextx._report.arguments import Models, Patterns, list_fits, select_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fextx import Fit

_MARKERS = "osD^vP"


@dataclass
class _Series:
    """Estimates with the two ends of their intervals, by term or by level."""

    name: str
    points: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    reference: str | None = None


def coefplot(
    models: Models,
    *,
    alpha: float = 0.05,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    model_names: Sequence[str] | None = None,
    coord_flip: bool = True,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the coefficients of one or several models, with their intervals.

    Args:
        models: A `Fit`, a `Fits`, or a list of either.
        alpha: One minus the intervals' coverage.
        keep: The terms to show, as names or regular expressions. By default all but the intercept.
        drop: The terms to leave out.
        exact_match: Read `keep` and `drop` as whole names only.
        labels: Other names for terms.
        model_names: The legend's name for each model.
        coord_flip: List the terms down the side; False puts them along the bottom.
        title: A title.
        figsize: The size of a new figure, in inches.
        ax: The axes to draw on. By default those of a new figure.
    """
    fits = list_fits(models)
    names = _name_models(fits, model_names)
    series = [_Series(name, _points(fit, alpha)) for fit, name in zip(fits, names, strict=True)]
    terms = select_terms((term for one in series for term in one.points), keep, drop, exact_match)
    if not keep and len(terms) > 1:
        terms = [term for term in terms if term != "Intercept"]
    if not terms:
        raise FormulaError("there is no coefficient to plot; levelplot shows an effect's levels")
    rows = len(terms) * max(1.2, 0.6 * len(series))
    size = axes.size_for_rows(rows) if coord_flip else (axes.WIDTH, axes.HEIGHT)
    ax = axes.get_axes(ax, figsize or size)
    _draw(ax, series, {term: at for at, term in enumerate(terms)}, coord_flip, alpha)
    axes.name_ticks(ax, [(labels or {}).get(term, term) for term in terms], vertical=coord_flip)
    axes.set_title(ax, title)
    return ax


def iplot(
    models: Models,
    column: str | None = None,
    *,
    alpha: float = 0.05,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    model_names: Sequence[str] | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the coefficients of `i(f, ...)` along the levels of `f`, as in an event study.

    A level named in `ref=` is drawn hollow, at zero. `column` is `f`, by default that of the first
    `i(...)`. The other arguments are those of `coefplot`.
    """
    fits = list_fits(models)
    terms = (term for fit in fits for term in fit.coef())
    shown = set(select_terms(terms, keep, drop, exact_match))
    if column is None:
        columns = (f.variable.name for term in _terms(fits[0]) for f in term if f.kind == "i")
        column = next(columns, None)
    if column is None:
        raise FormulaError("iplot needs a model with i(...), such as 'y ~ i(period, ref=-1) | id'")
    series: list[_Series] = []
    for fit, name in zip(fits, _name_models(fits, model_names), strict=True):
        points = {term: point for term, point in _points(fit, alpha).items() if term in shown}
        found = _indicator_series(_terms(fit), column, points)
        if not found:
            raise FormulaError(f"{fit.spec.formula!r} has no coefficient of i({column}) to plot")
        for one in found:
            parts = [name] * (len(fits) > 1) + [one.name] * (len(found) > 1)
            series.append(_Series(": ".join(parts), one.points, one.reference))
    ax = axes.get_axes(ax, figsize or (axes.WIDTH, axes.HEIGHT))
    if numbers := _as_numbers(series):
        _draw(ax, series, numbers, False, alpha)
        if all(value.is_integer() for value in numbers.values()):
            ax.locator_params(axis="x", integer=True, nbins=12, steps=[1, 2, 5, 10])
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        levels = _in_order(series)
        _draw(ax, series, {level: at for at, level in enumerate(levels)}, False, alpha)
        axes.name_ticks(ax, levels, vertical=False)
    ax.set_xlabel(axes.short(column), **axes.AS_TEXT)
    axes.set_title(ax, title)
    return ax


def _points(fit: Fit, alpha: float) -> dict[str, tuple[float, float, float]]:
    tidy = fit.tidy(alpha)
    columns = (tidy[name].to_numpy().tolist() for name in ("estimate", "conf_low", "conf_high"))
    return dict(zip(tidy["term"], zip(*columns, strict=True), strict=True))


def _name_models(fits: list[Fit], given: Sequence[str] | None) -> list[str]:
    """The shortest description that tells the models apart."""
    if given is not None:
        if isinstance(given, str) or len(given) != len(fits):
            raise FormulaError(f"model_names must list one name for each of {len(fits)} models")
        return [str(name) for name in given]
    for names in (
        [fit.spec.outcome for fit in fits],
        [fit.spec.formula for fit in fits],
        [str(fit.__maketables_stat__("se_type")) for fit in fits],
    ):
        if len({axes.short(name) for name in names}) == len(fits):
            return [axes.short(name) for name in names]
    return [f"({number})" for number in range(1, len(fits) + 1)]


def _terms(fit: Fit) -> tuple[Term, ...]:
    model = parse(fit.spec.formula)[0]
    return model.regressors + model.endogenous


def _indicator_series(
    terms: Sequence[Term], column: str, points: Mapping[str, tuple[float, float, float]]
) -> list[_Series]:
    """Split the coefficients of i(column) into series whose names differ only in its level."""
    patterns = []
    for term in terms:
        own = next((f for f in term if f.kind == "i" and f.variable.name == column), None)
        if own:
            parts = [part for factor in term for part in _name_patterns(factor, factor is own)]
            patterns.append((len(parts), re.compile(":".join(parts), re.DOTALL), own))
    # "t::1:x" would also pass for the level "1:x" of i(t), so longer terms are tried first.
    patterns.sort(key=lambda pattern: -pattern[0])
    series: dict[str, _Series] = {}
    for name, point in points.items():
        for _, pattern, factor in patterns:
            if match := pattern.fullmatch(name):
                rest = name[: match.start(1) - len("::")] + name[match.end(1) :]
                reference = None if factor.reference is None else str(factor.reference)
                series.setdefault(rest, _Series(rest, {}, reference)).points[match[1]] = point
                break
    return list(series.values())


def _name_patterns(factor: Factor, capture: bool) -> list[str]:
    labels = [factor.text] if factor.kind == "C" else [v.name for v in factor.variables]
    patterns = [re.escape(label) + r"(?:\[.*\]|::.*)?" for label in labels]
    if capture:
        patterns[0] = re.escape(labels[0]) + "::(.*)"
    return patterns


def _as_numbers(series: list[_Series]) -> dict[str, float] | None:
    levels = {level for one in series for level in one.points}
    references = {one.reference for one in series if one.reference is not None}
    try:
        numbers = {level: float(level) for level in levels | references}
    except ValueError:
        return None
    distinct = len({numbers[level] for level in levels}) == len(levels)
    return numbers if distinct and all(map(math.isfinite, numbers.values())) else None


def _in_order(series: list[_Series]) -> list[str]:
    """The levels in the fit's order. A reference goes in its place, or first if that is unknown."""
    levels = list(dict.fromkeys(level for one in series for level in one.points))
    ascending = all(list(one.points) == sorted(one.points) for one in series)
    if ascending:
        levels.sort()
    for one in series:
        if one.reference is not None and one.reference not in levels:
            levels.insert(bisect(levels, one.reference) if ascending else 0, one.reference)
    return levels


def _draw(
    ax: Axes, series: list[_Series], places: Mapping[str, float], flip: bool, alpha: float
) -> None:
    gaps = np.diff(sorted(set(places.values())))
    spacing = (gaps.min() if len(gaps) else 1.0) * min(0.2, 0.7 / len(series))
    entries = []
    has_intervals = False
    for number, one in enumerate(series):
        shift = (number - (len(series) - 1) / 2) * spacing
        keys = [key for key in one.points if key in places]
        at = np.array([places[key] for key in keys]) + shift
        estimate, low, high = np.array([one.points[key] for key in keys]).reshape(-1, 3).T
        marker = _MARKERS[number % len(_MARKERS)]
        (dots,) = ax.plot(*((estimate, at) if flip else (at, estimate)), marker, markersize=5)
        color = dots.get_color()
        (ax.hlines if flip else ax.vlines)(at, low, high, color=color, linewidth=1.5)
        if one.reference is not None:
            place = places[one.reference] + shift
            ax.plot(place, 0, marker, markersize=5, color=color, markerfacecolor="white")
        has_intervals |= bool(np.isfinite(low).any())
        entries.append((dots, one.name))
    axes.mark_zero(ax, vertical=flip)
    label = f"Estimate and {axes.interval_name(alpha)}" if has_intervals else "Estimate"
    (ax.set_xlabel if flip else ax.set_ylabel)(label, **axes.AS_TEXT)
    if len(series) > 1:
        axes.add_legend(ax, entries)
