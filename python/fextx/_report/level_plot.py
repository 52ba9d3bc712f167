"""An effect's levels, ranked. What is drawn depends on how many there are.

A few dozen get a named row each, and a few hundred a bar each. Beyond that, bars would merge into
a block as wide as the widest of them, so neighbours in rank are summarised as bands. The figure's
size in memory and on disk is then the same for a thousand levels and for a million.
"""

from __future__ import annotations

from collections.abc import Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import FormulaError
from fextx._messages import nearest
from fextx._model.options import Center, check_alpha, check_center
from fextx._report import axes, legends, rank_plot
from fextx._report.arguments import list_fits
from fextx._report.vocabulary import Vocabulary, check_labels
from fextx._results.coefficients import effects_of, without_point
from fextx._results.fit import BaseFit
from fextx._results.printing.layout import counted
from fextx._results.ranking import shrinkage_columns
from fextx.results import Shrinkage

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


_MOST_NAMED = 60
_MOST_BARS = 400
_BANDS = 200
_LEAST_IN_BAND = 20
_CURVE_POINTS = 1000
_MOST_DOTS = 1500
_LONGEST_REFERENCE = 32
_LONGEST_MEASURE = 45
_COLOR, _DOUBT_COLOR = "C0", "C1"
# The opacity and the legend of the bands at the median and the 90th percentile of the widths.
_BAND_STYLES = ((0.3, "Typical {}"), (0.13, "Wide {} (1 in 10 is wider)"))
_MEASURES = {
    "mean": "Difference from the mean of the levels",
    "weighted": "Difference from the mean over rows",
    "shrunk": "Shrunken difference from the mean",
}


class _Ranked(NamedTuple):
    """Levels in rising order of their estimates."""

    rows: NDArray[np.intp]
    estimate: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    is_reference: NDArray[np.bool_]
    # The interval leaves out the level's own noise: it has a `note`.
    doubtful: NDArray[np.bool_]


def levelplot(
    fit: BaseFit | Shrinkage | pl.DataFrame,
    effect: str | None = None,
    *,
    center: Center | None = None,
    alpha: float = 0.05,
    se: bool = True,
    tolerance: float | None = None,
    seed: int = 0,
    component: int | None = None,
    labels: Mapping[Any, str] | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot an effect's levels in order of their estimates, with their intervals.

    Args:
        fit: One model, or the result of its `shrink` or its `ranks`. A shrinkage is drawn as the
            shrunken estimates with their posterior intervals, beside the estimates before
            shrinkage. Ranks are drawn with their confidence sets, whose coverage `ranks` fixed.
        effect: The effect's name, which may be left out if the model has only one.
        center: "mean" or "weighted" measures the levels from their mean, as in `fixef`. Otherwise
            they are differences from the reference, whose own noise is in every interval.
        alpha: One minus the intervals' coverage.
        se: False leaves out the intervals, and the work of computing them.
        tolerance: Allows simulated errors, as in `fixef`. A shrinkage has its intervals already.
        seed: Fixes their draws.
        component: The connected component to show, since levels of different ones cannot be
            compared. By default the one with the most levels.
        labels: Other names for levels, by their values (tuples for a combined effect).
        title: A title.
        figsize: The size of a new figure, in inches.
        ax: The axes to draw on. By default those of a new figure.
    """
    labels, center = check_labels(labels), check_center(center)
    if isinstance(fit, pl.DataFrame):
        if center or component is not None or tolerance is not None or alpha != 0.05 or not se:
            raise FormulaError(
                "a table of ranks is drawn as it is: give alpha and component to fit.ranks. "
                "center, se and tolerance do not apply."
            )
        return _finish(_draw_ranks(rank_plot.read(fit), labels, figsize, ax), title)
    is_shrunk, slope = isinstance(fit, Shrinkage), None
    if isinstance(fit, Shrinkage):
        levels, table = _shrunk_levels(fit, effect, center, check_alpha(alpha))
    else:
        fit, *others = list_fits(fit)
        if others:
            raise FormulaError("levelplot shows one model: pick it by its position, as in fits[0]")
        effect, columns, slope = _choose_effect(fit, effect)
        se = se and fit.inference.name != "none"
        tolerance = tolerance if se else None
        found = fit.fixef(effect, se=se, alpha=alpha, center=center, tolerance=tolerance, seed=seed)
        levels, table = _split(found, columns)
    ranked = _rank(table, component, se)
    count = len(ranked.rows)
    named = count <= _MOST_NAMED
    names = _names(levels, ranked.rows[::-1], labels) if named else []
    size = axes.size_for_rows(count, names) if named else (axes.WIDTH, axes.HEIGHT)
    ax = axes.get_axes(ax, figsize or size)
    interval = axes.interval_name(alpha)
    if is_shrunk:
        interval = interval.replace("interval", "posterior interval")
    if count <= _MOST_BARS:
        entries = _draw_bars(ax, ranked, named, interval)
    else:
        entries = _draw_bands(ax, ranked, "Shrunk" if is_shrunk else "Estimate", interval)
    if is_shrunk:
        entries.append(_draw_unshrunk(ax, table["unshrunk"].to_numpy()[ranked.rows], named))
    if (references := int(ranked.is_reference.sum())) > 1:
        entries.append(_remark(ax, f"{references:,} references: not all levels can be compared"))
    axes.mark_zero(ax, vertical=named)
    scope = axes.short("^".join(levels.columns))
    if count < table.height:
        scope += f" ({count:,} connected levels of {table.height:,})"
    elif not named:
        scope += f" ({count:,} levels)"
    if is_shrunk or center:
        value = _MEASURES[center if center and not is_shrunk else "shrunk"]
        if slope is not None:
            value = f"Slope on {axes.short(slope)}: {value.lower()}"
    elif slope is not None:
        value = f"Slope on {axes.short(slope)}"
    else:
        value = _from_reference(levels, table, ranked, labels, " " if named else "\n")
    if named:
        joint = ",\nand" if len(value) > _LONGEST_MEASURE else ", and"
        axes.name_ticks(ax, names, vertical=True)
        ax.set_ylabel(scope, **axes.AS_TEXT)
        ax.set_xlabel(value + (f"{joint} {interval}" if se else ""), **axes.AS_TEXT)
    else:
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set_xlabel(f"Rank in {scope}; 1 is the largest", **axes.AS_TEXT)
        ax.set_ylabel(value, **axes.AS_TEXT)
    if entries:
        axes.add_legend(ax, entries)
    return _finish(ax, title)


def _finish(ax: Axes, title: str | None) -> Axes:
    axes.set_title(ax, title)
    legends.clear_of_data(ax)
    return ax


def _draw_ranks(
    sets: rank_plot.RankSets,
    labels: Mapping[Any, str],
    figsize: tuple[float, float] | None,
    ax: Axes | None,
) -> Axes:
    count, scope = sets.levels.height, axes.short("^".join(sets.levels.columns))
    if count <= _MOST_NAMED:
        names = _names(sets.levels, np.arange(count), labels)
        ax = axes.get_axes(ax, figsize or axes.size_for_rows(count, names))
        rank_plot.draw_named(ax, sets, names, scope)
    else:
        ax = axes.get_axes(ax, figsize or (axes.WIDTH, axes.HEIGHT))
        rank_plot.draw_band(ax, sets, f"{scope} ({count:,} levels)")
    return ax


def _choose_effect(fit: BaseFit, typed: str | None) -> tuple[str, list[str], str | None]:
    """The effect's name in the fit, its columns as they were typed, and its slopes' variable."""
    effects = effects_of(fit._state)
    if not effects:
        raise FormulaError("the model has no fixed effects; coefplot shows its coefficients")
    if typed is None and len(effects) > 1:
        raise FormulaError(f"name the effect to plot: one of {list(fit.spec.effects)}")
    keys = Vocabulary(effects, joints="^:").read(effects[0].name if typed is None else str(typed))
    for effect in effects:
        if effect.key == frozenset(keys):
            columns = {part.key: part.column for part in effect.parts if not part.is_slope}
            slope = next((part.column for part in effect.parts if part.is_slope), None)
            return (
                effect.name,
                [columns[key] for key in dict.fromkeys(keys) if key in columns],
                slope,
            )
    raise FormulaError(f"The model has no effect {typed!r}. {nearest(typed, fit.spec.effects)}")


def _split(table: pl.DataFrame, columns: list[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The effect's own columns and the rest, which give way to an effect named "estimate"."""
    values = table[[name for name in table.columns if name not in columns]]
    return table[columns], values.rename({name: name.split("_fixef")[0] for name in values.columns})


def _shrunk_levels(
    shrinkage: Shrinkage, effect: str | None, center: Center | None, alpha: float
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The same for a shrinkage, whose posterior means stand in for the estimates."""
    if effect is not None and shrinkage.effect not in (effect, str(effect).replace(":", "^")):
        raise FormulaError(f"this shrinkage is of {shrinkage.effect!r}, and not of {effect!r}")
    if center == "weighted":
        raise FormulaError("shrunken levels are differences from the plain mean")
    levels, table = shrinkage_columns(shrinkage)
    reach = -NormalDist().inv_cdf(alpha / 2) * pl.col("shrunk_sd")
    return levels, table.select(
        "component",
        unshrunk="estimate",
        estimate="shrunk",
        conf_low=pl.col("shrunk") - reach,
        conf_high=pl.col("shrunk") + reach,
        is_reference=pl.lit(False),
        note=pl.lit(None, pl.String),
    )


def _from_reference(
    levels: pl.DataFrame, table: pl.DataFrame, ranked: _Ranked, labels: Mapping[Any, str], gap: str
) -> str:
    """Names the level that those shown are differences from, if it is among them."""
    rows = ranked.rows[ranked.is_reference]
    if len(rows) != 1:
        return "Difference from the reference" + ("" if len(rows) else f"{gap}(not shown)")
    [name] = _names(levels, rows, labels)
    name = axes.short(f"{'^'.join(levels.columns)} {name}", _LONGEST_REFERENCE)
    return f"Difference from {name}{gap}(the reference, n = {table['n'][int(rows[0])]:,})"


def _rank(table: pl.DataFrame, component: int | None, se: bool) -> _Ranked:
    components = table["component"].to_numpy()
    estimate = table["estimate"].to_numpy()
    if not (known := ~np.isnan(estimate)).any():
        raise FormulaError("no level identifies this slope: see fixef()")
    chosen = np.bincount(components[known]).argmax() if component is None else component
    rows = np.flatnonzero((components == chosen) & known)
    if not len(rows):
        raise FormulaError(f"no level is in component {component!r}: see fixef()")
    rows = rows[np.argsort(estimate[rows], kind="stable")]
    is_reference = table["is_reference"].to_numpy()[rows]
    low = high = np.full(len(rows), np.nan)
    doubtful = np.zeros(len(rows), dtype=np.bool_)
    if se:
        low, high = (
            np.where(is_reference, np.nan, table[end].to_numpy()[rows])
            for end in ("conf_low", "conf_high")
        )
        notes = table["note"].is_not_null() & table["note"].ne_missing("normalised")
        doubtful = notes.to_numpy()[rows] & ~is_reference
    return _Ranked(rows, estimate[rows], low, high, is_reference, doubtful)


def _names(levels: pl.DataFrame, rows: NDArray[np.intp], labels: Mapping[Any, str]) -> list[str]:
    """A label may be given for a level's value or for its text, as dates and years often are."""

    def spell(key: object) -> tuple[str, ...]:
        return tuple(map(str, key if isinstance(key, tuple) else [key]))

    by_text = {spell(key): label for key, label in labels.items()}
    names = []
    for key in levels[rows].rows():
        whole = tuple(without_point(str(x)) if isinstance(x, float) else str(x) for x in key)
        otherwise = by_text.get(spell(key), by_text.get(whole, ", ".join(spell(key))))
        names.append(str(labels.get(key if len(key) > 1 else key[0], otherwise)))
    return names


def _draw_bars(ax: Axes, ranked: _Ranked, named: bool, interval: str) -> list[tuple[Artist, str]]:
    count = len(ranked.rows)
    at = np.arange(count)[::-1] if named else count - np.arange(count)
    bars = ax.hlines if named else ax.vlines
    style: dict[str, Any] = {"linewidth": 1.5} if named else {"linewidth": 0.9, "alpha": 0.45}

    def dots(chosen: NDArray[np.bool_], **style: Any) -> Artist:
        pair = at[chosen], ranked.estimate[chosen]
        return ax.plot(*(pair[::-1] if named else pair), "o", **style)[0]

    entries: list[tuple[Artist, str]] = []
    for chosen, color in ((~ranked.doubtful, _COLOR), (ranked.doubtful, _DOUBT_COLOR)):
        drawn = chosen & np.isfinite(ranked.low)
        if drawn.any():
            lines = bars(at[drawn], ranked.low[drawn], ranked.high[drawn], color=color, **style)
            if color == _DOUBT_COLOR:
                entries.append((lines, "Unreliable: misses its own noise"))
            elif not named:
                entries.append((lines, interval))
        dots(chosen & ~ranked.is_reference, color=color, markersize=5 if named else 2)
    if ranked.is_reference.any():
        hollow = dots(ranked.is_reference, color="0.2", markerfacecolor="white", markersize=5)
        entries.append((hollow, "Reference"))
    return entries


def _draw_bands(ax: Axes, ranked: _Ranked, name: str, interval: str) -> list[tuple[Artist, str]]:
    count = len(ranked.rows)
    # The ends are steep, so they get points of their own besides the evenly spaced ones.
    ends = np.geomspace(1, count, _CURVE_POINTS // 4).astype(np.intp) - 1
    even = np.linspace(0, count - 1, _CURVE_POINTS // 2).astype(np.intp)
    at = np.unique(np.concatenate([even, ends, count - 1 - ends]))
    (curve,) = ax.plot(count - at, ranked.estimate[at], color=_COLOR, linewidth=1.5, zorder=3)
    known = np.isfinite(ranked.low)
    sound = known & ~ranked.doubtful
    # If most intervals are unreliable, the bands show them all and say so.
    reliable = 2 * sound.sum() > known.sum()
    used = np.flatnonzero(sound if reliable else known)
    if not len(used):
        return []
    groups = np.array_split(used, max(min(_BANDS, len(used) // _LEAST_IN_BAND), 1))
    reach = (ranked.high - ranked.low) / 2
    widths = np.array([np.quantile(reach[group], [0.5, 0.9]) for group in groups])
    centres = [group.mean() for group in groups]
    entries: list[tuple[Artist, str]] = [(curve, name)]
    color = _COLOR if reliable else _DOUBT_COLOR
    for column, (opacity, text) in enumerate(_BAND_STYLES):
        half = np.interp(at, centres, widths[:, column])
        low, high = ranked.estimate[at] - half, ranked.estimate[at] + half
        band = ax.fill_between(count - at, low, high, color=color, alpha=opacity, linewidth=0)
        entries.append((band, text.format(interval)))
    if ranked.doubtful.any():
        levels = counted(int(ranked.doubtful.sum()), "level")
        verdict = "Left out of the bands" if reliable else "Unreliable"
        entries.append(_remark(ax, f"{verdict}: {levels} with a note"))
    return entries


def _draw_unshrunk(ax: Axes, values: NDArray[np.float64], named: bool) -> tuple[Artist, str]:
    """Each level's estimate before shrinkage, or those of evenly spaced ranks if there are many."""
    count = len(values)
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_DOTS)).astype(np.intp))
    pair = (values, np.arange(count)[::-1]) if named else (count - shown, values[shown])
    faint = {"markersize": 2, "markeredgewidth": 0, "alpha": 0.6}
    style: dict[str, Any] = {"markersize": 5} if named else faint
    (dots,) = ax.plot(*pair, "x" if named else "o", color="0.35", zorder=2.5, **style)
    return dots, "Before shrinkage" + (f" ({len(shown):,} shown)" if len(shown) < count else "")


def _remark(ax: Axes, text: str) -> tuple[Artist, str]:
    """A line of the legend with no symbol."""
    return ax.plot([], [], linestyle="none")[0], text
