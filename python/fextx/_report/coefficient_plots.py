"""Coefficients with their intervals: by term, and along the levels of `i(...)`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fextx._errors import FormulaError
from fextx._report import axes
from fextx._report.alignment import Alignment
from fextx._report.arguments import Models, Patterns, list_fits, select_terms
from fextx._report.periods import as_numbers
from fextx._report.vocabulary import Labels
from fextx._results.coefficients import Entry, EntryKey, VariableKey
from fextx._results.fit import BaseFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MARKERS = "osD^vP"


class _Point(NamedTuple):
    """An estimate and the ends of its interval, which are NaN if it has no standard error."""

    estimate: float
    low: float
    high: float


@dataclass
class _Series:
    """Points by term or by level."""

    name: str
    points: dict[Hashable, _Point] = field(default_factory=dict)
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
        labels: Other names for terms, levels and columns.
        model_names: The legend's name for each model.
        coord_flip: List the terms down the side; False puts them along the bottom.
        title: A title.
        figsize: The size of a new figure, in inches.
        ax: The axes to draw on. By default those of a new figure.
    """
    fits = list_fits(models)
    alignment = Alignment(fits)
    series = [
        _Series(name, {term.key: point for term, point in _points(fit, terms, alpha)})
        for fit, terms, name in zip(
            fits, alignment.by_fit, _name_models(fits, model_names), strict=True
        )
    ]
    terms = select_terms(alignment, keep, drop, exact_match)
    if not keep and len(terms) > 1:
        terms = [term for term in terms if term.name != "Intercept"]
    if not terms:
        raise FormulaError("there is no coefficient to plot; levelplot shows an effect's levels")
    labelled = Labels(alignment.vocabulary(), labels)
    names = [_name_term(alignment.spellings[term.key], labelled) for term in terms]
    rows = len(terms) * max(1.2, 0.6 * len(series))
    size = axes.size_for_rows(rows, names) if coord_flip else axes.size_for_columns(names)
    ax = axes.get_axes(ax, figsize or size)
    _draw(ax, series, {term.key: at for at, term in enumerate(terms)}, coord_flip, alpha)
    axes.name_ticks(ax, names, vertical=coord_flip)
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

    A level named as the reference is drawn hollow, at zero. `column` is `f`, by default that of
    the first `i(...)`. The other arguments are those of `coefplot`.
    """
    fits = list_fits(models)
    alignment = Alignment(fits)
    shown = {term.key for term in select_terms(alignment, keep, drop, exact_match)}
    column, variable = _choose_column(alignment, column)
    series: list[_Series] = []
    for fit, terms, name in zip(
        fits, alignment.by_fit, _name_models(fits, model_names), strict=True
    ):
        found = _indicator_series(_points(fit, terms, alpha), variable, shown)
        if not found:
            raise FormulaError(f"{fit.spec.formula!r} has no coefficient of i({column}) to plot")
        for one in found:
            parts = [name] * (len(fits) > 1) + [one.name] * (len(found) > 1)
            series.append(_Series(": ".join(parts), one.points, one.reference))
    drawn = {level for one in series for level in (*one.points, one.reference)}
    levels = [level for level in alignment.places(variable) if level in drawn]
    numbers = as_numbers(levels)
    if numbers and any(map(math.isfinite, numbers.values())):
        ax = axes.get_axes(ax, figsize or (axes.WIDTH, axes.HEIGHT))
        _draw_to_scale(ax, series, numbers, alpha)
    else:
        ax = axes.get_axes(ax, figsize or axes.size_for_columns(levels))
        _draw(ax, series, {level: at for at, level in enumerate(levels)}, False, alpha)
        axes.name_ticks(ax, levels, vertical=False)
    ax.set_xlabel(axes.short(column), **axes.AS_TEXT)
    axes.set_title(ax, title)
    return ax


def _points(fit: BaseFit, terms: Sequence[Entry], alpha: float) -> list[tuple[Entry, _Point]]:
    tidy = fit.tidy(alpha)
    columns = (tidy[name].to_numpy().tolist() for name in ("estimate", "conf_low", "conf_high"))
    return list(zip(terms, map(_Point, *columns), strict=True))


def _name_term(spellings: Sequence[Entry], labelled: Labels) -> str:
    """Its own name, unless it has a label or the models code it in different ways."""
    codings = {frozenset(part.name for part in term.parts) for term in spellings}
    first = spellings[0]
    return labelled.of(first) if labelled.touch(first) or len(codings) > 1 else first.name


def _name_models(fits: list[BaseFit], given: Sequence[str] | None) -> list[str]:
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


def _choose_column(alignment: Alignment, typed: str | None) -> tuple[str, VariableKey]:
    indicators = [part for term in alignment.by_fit[0] for part in term.parts if part.is_indicator]
    if typed is None:
        if not indicators:
            example = "'y ~ i(period, ref=-1) | id'"
            raise FormulaError(f"iplot needs a model with i(...), such as {example}")
        return indicators[0].column, indicators[0].key.variable
    named = [key.variable for key in alignment.vocabulary().read(str(typed))[:1]]
    for part in indicators:
        if part.key.variable in named:
            return part.column, part.key.variable
    raise FormulaError(f"the first model has no coefficient of i({typed}) to plot")


def _indicator_series(
    points: Sequence[tuple[Entry, _Point]], variable: VariableKey, shown: set[EntryKey]
) -> list[_Series]:
    """Split the coefficients of i(variable) into series that differ only in its level."""
    series: dict[EntryKey, _Series] = {}
    for term, point in points:
        for own in term.parts:
            if own.is_indicator and own.key.variable == variable:
                name = ":".join(own.column if part is own else part.name for part in term.parts)
                one = series.setdefault(term.key - {own.key}, _Series(name, {}, own.reference))
                if own.key.level == one.reference:  # it goes only if the term is collinear
                    one.reference = None
                if term.key in shown:
                    one.points[own.key.level] = point
    return [one for one in series.values() if one.points]


def _draw_to_scale(
    ax: Axes, series: list[_Series], numbers: Mapping[str, float], alpha: float
) -> None:
    """An infinite period, as of those never treated, stands apart at its end of the axis."""
    finite = sorted(filter(math.isfinite, numbers.values()))
    first, last = finite[0], finite[-1]
    gap = max(min(np.diff(finite), default=1.0), (last - first) / 8)
    ends = {-math.inf: first - gap, math.inf: last + gap}
    _draw(ax, series, {level: ends.get(x, x) for level, x in numbers.items()}, False, alpha)
    if all(value.is_integer() for value in finite):
        ax.locator_params(axis="x", integer=True, nbins=12, steps=[1, 2, 5, 10])
    ax.ticklabel_format(axis="x", useOffset=False)
    if len(finite) < len(numbers):
        inside = [tick for tick in ax.get_xticks() if first <= tick <= last] or [first]
        ticks = {tick: f"{tick:.12g}" for tick in inside}
        ticks.update((ends[x], f"{x}") for x in numbers.values() if x in ends)
        names = [ticks[tick].replace("-", "\N{MINUS SIGN}") for tick in sorted(ticks)]
        ax.set_xticks(sorted(ticks), names, **axes.AS_TEXT)


def _draw(
    ax: Axes, series: list[_Series], places: Mapping[Any, float], flip: bool, alpha: float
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
