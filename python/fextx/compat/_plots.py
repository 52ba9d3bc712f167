"""`coefplot` and `iplot`. In both, the terms stand at 0, 1, 2 and so on, as in pyfixest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from fextx._errors import FormulaError
from fextx._report import axes, legends
from fextx._report.series import Point, Series, draw
from fextx._results.coefficients import Entry, without_point
from fextx.compat._estimates import Estimates, list_models
from fextx.compat._lacking import lacks
from fextx.compat._terms import Patterns, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGSIZE = (10.0, 6.0)
# Scripts for pyfixest's other backend give sizes in pixels. No figure has so many inches.
_PIXELS_PER_INCH = 100
_DASHED: dict[str, Any] = {"color": "0.3", "linestyle": "--", "linewidth": 0.8}


@dataclass(frozen=True)
class _Intervals:
    alpha: float
    joint: str | bool | None
    seed: int | None


@dataclass(frozen=True)
class _Look:
    figsize: Sequence[float] | None
    yintercept: float | None
    xintercept: float | None
    rotate_xticks: float
    title: str | None
    coord_flip: bool
    plot_backend: str
    ax: Axes | None


def coefplot(
    models: object,
    alpha: float = 0.05,
    figsize: Sequence[float] | None = None,
    yintercept: float | None = 0,
    xintercept: float | None = None,
    rotate_xticks: float = 0,
    title: str | None = None,
    coord_flip: bool = True,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    plot_backend: str = "matplotlib",
    labels: Mapping[str, str] | None = None,
    joint: str | bool | None = None,
    seed: int | None = None,
    ax: Axes | None = None,
    rename_models: Mapping[str, str] | None = None,
) -> Figure:
    """Coefficients with their intervals, as a matplotlib figure. See `fextx.coefplot`.

    Args:
        yintercept: An estimate at which to draw a line. Zero always has one.
        xintercept: A position among the terms at which to draw a line.
        joint: True or "both" adds simultaneous intervals, shaded, for each model's terms shown.
        rename_models: The legend's names, by the models' formulas.
    """
    listed = list_models(models)
    names = list(dict.fromkeys(term for model in listed for term in model._coefnames))
    ticks = {
        term: (labels or {}).get(term, term) for term in select(names, keep, drop, exact_match)
    }
    look = _Look(
        figsize, yintercept, xintercept, rotate_xticks, title, coord_flip, plot_backend, ax
    )
    return _plot(_name_models(listed, rename_models), ticks, _Intervals(alpha, joint, seed), look)


def iplot(
    models: object,
    alpha: float = 0.05,
    figsize: Sequence[float] | None = None,
    yintercept: float | None = None,
    xintercept: float | None = None,
    rotate_xticks: float = 0,
    title: str | None = None,
    coord_flip: bool = True,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    plot_backend: str = "matplotlib",
    labels: Mapping[str, str] | None = None,
    cat_template: str | None = None,
    rename_models: Mapping[str, str] | None = None,
    ax: Axes | None = None,
    joint: str | bool | None = None,
    seed: int | None = None,
) -> Figure:
    """`coefplot` of the terms of `i(...)`. `fextx.iplot` draws them to scale, with the reference.

    `cat_template` names a level from `{variable}`, and `{value}` or `{value_int}`.
    """
    listed = list_models(models)
    entries: dict[str, Entry] = {}
    for model in listed:
        own = [each for each in model._entries if any(part.is_indicator for part in each.parts)]
        if not own:
            raise FormulaError(f"iplot needs terms of i(...), and {model._fml!r} has none.")
        entries.update((entry.name, entry) for entry in own)
    ticks = {
        term: _name_level(entries[term], labels or {}, cat_template)
        for term in select(list(entries), keep, drop, exact_match)
    }
    look = _Look(
        figsize, yintercept, xintercept, rotate_xticks, title, coord_flip, plot_backend, ax
    )
    return _plot(_name_models(listed, rename_models), ticks, _Intervals(alpha, joint, seed), look)


def figure_of(ax: Axes, is_new: bool) -> Figure:
    """pyplot forgets a new figure, which a notebook would otherwise show twice."""
    figure = cast("Figure", ax.figure)
    if is_new:
        from matplotlib import pyplot

        pyplot.close(figure)
    return figure


def _name_level(entry: Entry, labels: Mapping[str, str], template: str | None) -> str:
    if entry.name in labels or not template:
        return labels.get(entry.name, entry.name)
    names = []
    for part in entry.parts:
        name, level = labels.get(part.column, part.column), part.level
        if level is not None:
            try:
                name = template.format(variable=name, value=level, value_int=without_point(level))
            except (LookupError, ValueError, AttributeError) as error:
                raise FormulaError(
                    "cat_template may hold {variable}, {value} and {value_int}."
                ) from error
        names.append(name)
    return ":".join(names)


def _name_models(
    models: list[Estimates], renamed: Mapping[str, str] | None
) -> dict[str, Estimates]:
    names = [(renamed or {}).get(model._model_name, model._model_name) for model in models]
    counts = Counter(names)
    return {
        name if counts[name] == 1 else f"({number}) {name}": model
        for number, (name, model) in enumerate(zip(names, models, strict=True), 1)
    }


def _series(name: str, model: Estimates, shown: Mapping[str, str], asked: _Intervals) -> Series:
    rows = model._fit.tidy(asked.alpha).select("term", "estimate", "conf_low", "conf_high")
    points = {row[0]: Point(*row) for row in rows.iter_rows() if row[0] in shown}
    series = Series(axes.short(name), points)
    if asked.joint and points:
        bands = model._fit.confint(
            asked.alpha, joint=True, terms=list(points), seed=asked.seed or 0
        )
        series.bands = {term: (low, high) for term, low, high in bands.iter_rows()}
    return series


def _plot(
    models: Mapping[str, Estimates], ticks: Mapping[str, str], asked: _Intervals, look: _Look
) -> Figure:
    if look.plot_backend != "matplotlib":
        raise lacks(f"plot_backend={look.plot_backend!r}", "Plots are drawn with 'matplotlib'.")
    series = [_series(name, model, ticks, asked) for name, model in models.items()]
    width, height = look.figsize or _FIGSIZE
    unit = _PIXELS_PER_INCH if max(width, height) > _PIXELS_PER_INCH else 1
    ax, flip = axes.get_axes(look.ax, (width / unit, height / unit)), look.coord_flip
    draw(ax, series, {term: place for place, term in enumerate(ticks)}, flip, asked.alpha)
    axes.name_ticks(ax, list(map(str, ticks.values())), vertical=flip)
    if look.rotate_xticks:
        ax.tick_params(axis="y" if flip else "x", labelrotation=look.rotate_xticks)
    if look.yintercept:
        (ax.axvline if flip else ax.axhline)(look.yintercept, **_DASHED)
    if look.xintercept is not None:
        (ax.axhline if flip else ax.axvline)(look.xintercept, **_DASHED)
    axes.set_title(ax, look.title)
    legends.clear_of_data(ax)
    return figure_of(ax, is_new=look.ax is None)
