"""The coefficients of `i(...)` or of a staggered treatment, along their levels."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fextx._errors import FormulaError
from fextx._model.formula.literals import Range
from fextx._model.options import check_seed
from fextx._report import axes, legends
from fextx._report.alignment import Alignment
from fextx._report.arguments import Models, Patterns, list_fits, select_terms
from fextx._report.periods import as_numbers, in_order
from fextx._report.series import Series, draw, name_models, points_of
from fextx._results.coefficients import (
    Entry,
    EntryKey,
    EntryPart,
    VariableKey,
    coefficients_of,
    level_key,
)
from fextx._results.fit import BaseFit
from fextx._results.intervals import joint_intervals
from fextx._results.printing.staggered import estimator_name
from fextx._results.staggered import Events, events_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to so many levels each get a tick, where the ends need one.
_MOST_TICKS = 16


class _Request(NamedTuple):
    shown: set[EntryKey]
    alpha: float
    # The seed of the simultaneous bands, if there are to be any.
    seed: int | None


def iplot(
    models: Models,
    column: str | None = None,
    *,
    alpha: float = 0.05,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    joint: bool = False,
    seed: int = 0,
    treatment: float | bool = True,
    model_names: Sequence[str] | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot an event study, or the coefficients of `i(f, ...)` along the levels of `f`.

    A reference is drawn hollow at zero, and a level that was dropped as a cross.

    Args:
        models: One result or several, whose estimators may differ.
        column: `f`, by default that of the first `i(...)`.
        joint: Add bands that hold all of a series' true values at once. `seed` fixes their draws.
        treatment: The first treated level, before which a line is drawn. By default that is 0 if
            the levels are times since treatment. False draws none.

    The other arguments are those of `coefplot`.
    """
    if not isinstance(treatment, numbers.Real):
        raise FormulaError(f"treatment must be a number, True or False, not {treatment!r:.60}")
    fits = list_fits(models)
    alignment = Alignment(fits)
    shown = {term.key for term in select_terms(alignment, keep, drop, exact_match)}
    request = _Request(shown, alpha, check_seed(seed) if joint else None)
    chosen = _choose_columns(fits, alignment, column)
    series: list[Series] = []
    for at, name in enumerate(name_models(fits, model_names)):
        found = _series_of(fits[at], alignment.by_fit[at], chosen[at], request)
        for one in found:
            one.name = ": ".join([name] * (len(fits) > 1) + [one.name] * (len(found) > 1))
        series += found

    drawn = {level for one in series for level in one.levels}
    levels = in_order(drawn, [list(alignment.places(part.key.variable)) for part in chosen])
    events = _events_along(fits, chosen)
    values = as_numbers(levels)
    if values and any(map(math.isfinite, values.values())):
        ax = axes.get_axes(ax, figsize or (axes.WIDTH, axes.HEIGHT))
        _draw_to_scale(ax, series, values, alpha)
        _mark_treatment(ax, series, values, treatment, events is not None)
    else:
        ax = axes.get_axes(ax, figsize or axes.size_for_columns(levels))
        draw(ax, series, {level: at for at, level in enumerate(levels)}, False, alpha)
        axes.name_ticks(ax, levels, vertical=False)
    label = chosen[0].column if events is None else f"Time since treatment ({events.period})"
    ax.set_xlabel(axes.short(label), **axes.AS_TEXT)
    axes.set_title(ax, title)
    legends.clear_of_data(ax)
    return ax


def _choose_columns(
    fits: Sequence[BaseFit], alignment: Alignment, typed: str | None
) -> list[EntryPart]:
    """For each fit, a part of the terms to plot. Estimators may name the time differently."""
    parts = [
        [part for term in terms for part in term.parts if part.is_indicator]
        for terms in alignment.by_fit
    ]
    candidates = parts[0]
    if typed is not None:
        named = [key.variable for key in alignment.vocabulary().read(str(typed))[:1]]
        if not (candidates := [part for part in candidates if part.key.variable in named]):
            raise FormulaError(f"the first model has no coefficient of i({typed}) to plot")
    elif not candidates:
        example = "'y ~ i(period, ref=-1) | id'"
        raise FormulaError(
            f"iplot needs a model with i(...) or effects by period, such as {example}"
        )
    first = candidates[0]
    may_differ = typed is None and any(map(estimator_name, fits))

    def own_part(own: list[EntryPart]) -> EntryPart:
        has_first = any(part.key.variable == first.key.variable for part in own)
        return own[0] if may_differ and own and not has_first else first

    return list(map(own_part, parts))


def _events_along(fits: Sequence[BaseFit], chosen: Sequence[EntryPart]) -> Events | None:
    """Those of the first fit whose times since treatment are on the axis."""
    for fit, part in zip(fits, chosen, strict=True):
        if (events := events_of(fit._state)) and events.period == part.column:
            return events
    return None


def _series_of(
    fit: BaseFit, terms: Sequence[Entry], chosen: EntryPart, request: _Request
) -> list[Series]:
    """Splits the coefficients of one variable into series that differ only in its level."""
    variable, series = chosen.key.variable, dict[EntryKey, Series]()
    estimated: dict[EntryKey, set[str | None]] = {}
    for term, point in points_of(fit, terms, request.alpha):
        for own in _levels_of(term, variable):
            name = ":".join(own.column if part is own else part.name for part in term.parts)
            references = [] if own.reference is None else [own.reference]
            one = series.setdefault(term.key - {own.key}, Series(name, {}, references))
            estimated.setdefault(term.key - {own.key}, set()).add(own.key.level)
            if term.key in request.shown:
                one.points[own.key.level] = point
    for term in coefficients_of(fit._state, fit.dropped_terms):
        for own in _levels_of(term, variable):
            if (rest := term.key - {own.key}) in series and own.key.level != own.reference:
                series[rest].dropped.append(str(own.key.level))
    if (events := _events_along([fit], [chosen])) and frozenset() in series:
        _add_times(series[frozenset()], events)
    for rest, one in series.items():
        _add_choice(one, fit, chosen.column)
        # A level that is named as the reference goes only if the term is collinear.
        one.references = [level for level in one.references if level not in estimated[rest]]
        _forget_far_marks(one, len(one.points) < len(estimated[rest]))
        if request.seed is not None:
            names = [point.term for point in one.points.values()]
            bands = joint_intervals(fit._state, names, request.alpha, request.seed)
            one.bands = dict(zip(one.points, bands, strict=True))
    if found := [one for one in series.values() if one.points]:
        return found
    raise FormulaError(f"{fit.spec.formula!r} has no coefficient of i({chosen.column}) to plot")


def _levels_of(term: Entry, variable: VariableKey) -> list[EntryPart]:
    return [part for part in term.parts if part.is_indicator and part.key.variable == variable]


def _add_times(one: Series, events: Events) -> None:
    for own in events.times:
        level = np.format_float_positional(own.time, trim="-")
        if own.is_reference:
            one.references.append(level)
        if own.is_binned:
            one.bins[level] = (own.first, own.last)


def _add_choice(one: Series, fit: BaseFit, column: str) -> None:
    """The further references of `i(...)`, and the span of each bin of numbers."""
    for part in (part for part in fit._state.model.parts if part.column == column):
        single = (level for level in part.levels.omit if not isinstance(level, Range))
        one.references += [level_key(fit._state, column, level) for level in single]
        for name, members in part.levels.bins:
            ends = [end for own in members for end in (own if isinstance(own, Range) else [own])]
            values = [float(end) for end in (name, *ends) if not isinstance(end, str)]
            if len(values) > len(ends) and min(values) < max(values):
                one.bins[level_key(fit._state, column, name)] = (min(values), max(values))
    one.references = list(dict.fromkeys(one.references))


def _forget_far_marks(one: Series, is_cut: bool) -> None:
    """A code such as -1000 for the never treated would leave the estimates no room on the axis."""
    values = as_numbers(one.levels)
    times = [values[str(level)] for level in one.points] if values else []
    if not values or not (times := list(filter(math.isfinite, times))):
        return
    reach = 0.0 if is_cut else max(max(times) - min(times), 1.0)

    def is_near(level: str) -> bool:
        return min(times) - reach <= values[level] <= max(times) + reach

    one.dropped = list(filter(is_near, one.dropped))
    if len(one.references) > 1:
        one.references = list(filter(is_near, one.references)) or one.references[:1]


def _draw_to_scale(
    ax: Axes, series: list[Series], values: Mapping[str, float], alpha: float
) -> None:
    """An infinite period, as of those never treated, stands apart at its end of the axis."""
    finite = sorted(filter(math.isfinite, values.values()))
    first, last = finite[0], finite[-1]
    gap = max(min(np.diff(finite), default=1.0), (last - first) / 8)
    ends = {-math.inf: first - gap, math.inf: last + gap}
    named = _name_bins(series, values)
    named.update((ends[x], f"{x}") for x in values.values() if x in ends)
    draw(ax, series, {level: ends.get(x, x) for level, x in values.items()}, False, alpha)
    if all(value.is_integer() for value in finite):
        ax.locator_params(axis="x", integer=True, nbins=12, steps=[1, 2, 5, 10])
    ax.ticklabel_format(axis="x", useOffset=False)
    if not named:
        return
    room = (last - first) / _MOST_TICKS
    plain = finite if min(np.diff(finite), default=room) >= room else ax.get_xticks()
    inside = [tick for tick in plain if first <= tick <= last] or [first]
    ticks = {x: f"{x:.12g}" for x in inside if all(abs(x - own) >= room for own in named)}
    ticks.update(named)
    ax.set_xticks(sorted(ticks), [_with_minus(ticks[x]) for x in sorted(ticks)], **axes.AS_TEXT)


def _name_bins(series: list[Series], values: Mapping[str, float]) -> dict[float, str]:
    """The ticks of the bins that all series share. Any other goes into its series' name."""

    def spelt(one: Series, level: str) -> str | None:
        if level not in one.bins:
            return None
        (first, last), at = one.bins[level], values[level]
        others = [values[own] for own in one.levels]
        if last <= at == min(others):
            return f"\N{LESS-THAN OR EQUAL TO}{at:.12g}"
        if first >= at == max(others):
            return f"\N{GREATER-THAN OR EQUAL TO}{at:.12g}"
        return f"{first:.12g} to {last:.12g}"

    ticks: dict[float, str] = {}
    own_bins: list[list[str]] = [[] for _ in series]
    for level, at in values.items():
        names = {j: spelt(one, level) for j, one in enumerate(series) if level in one.levels}
        if len(shared := set(names.values())) == 1 and (name := shared.pop()):
            ticks[at] = name
            continue
        for j, name in names.items():
            own_bins[j] += [name] if name else []
    for one, own in zip(series, own_bins, strict=True):
        one.name += f" (binned: {_with_minus(', '.join(own))})" if own else ""
    return ticks


def _with_minus(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _mark_treatment(
    ax: Axes, series: list[Series], values: Mapping[str, float], asked: float, has_events: bool
) -> None:
    """Halfway between the first treated level and the one before it."""
    references = (values[level] for one in series for level in one.references)
    is_event_time = has_events or (0 in values.values() and any(x < 0 for x in references))
    if asked is False or (asked is True and not is_event_time):
        return
    start = 0.0 if asked is True else float(asked)
    before = [x for x in values.values() if -math.inf < x < start]
    after = [x for x in values.values() if start <= x < math.inf]
    if before and after:
        place = (max(before) + start) / 2
        ax.axvline(place, color="0.55", linewidth=0.8, linestyle="--", zorder=1)
