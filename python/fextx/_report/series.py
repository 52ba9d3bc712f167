"""Estimates with their intervals, and how several series of them share one axis."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fextx._errors import FormulaError
from fextx._report import axes
from fextx._results.coefficients import Entry
from fextx._results.fit import BaseFit
from fextx._results.printing.samples import sample_name
from fextx._results.printing.staggered import estimator_name

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"


class Point(NamedTuple):
    """An estimate and the ends of its interval, which are NaN if it has no standard error."""

    term: str
    estimate: float
    low: float
    high: float


@dataclass
class Series:
    """Points by term or by level.

    Attributes:
        references: The levels that the others are measured from.
        dropped: The levels whose terms are not identified.
        bins: The first and the last value of each level that stands for several.
        bands: The ends of the simultaneous intervals, if they were asked for.
    """

    name: str
    points: dict[Hashable, Point] = field(default_factory=dict)
    references: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    bins: dict[str, tuple[float, float]] = field(default_factory=dict)
    bands: dict[Hashable, tuple[float, float]] = field(default_factory=dict)

    @property
    def levels(self) -> list[str]:
        """All that have a mark."""
        return [*map(str, self.points), *self.references, *self.dropped]


def points_of(fit: BaseFit, terms: Sequence[Entry], alpha: float) -> list[tuple[Entry, Point]]:
    rows = fit.tidy(alpha).select("term", "estimate", "conf_low", "conf_high").rows()
    return [(term, Point(*row)) for term, row in zip(terms, rows, strict=True)]


def name_models(fits: list[BaseFit], given: Sequence[str] | None) -> list[str]:
    """The shortest description that tells the models apart."""
    if given is not None:
        if isinstance(given, str) or len(given) != len(fits):
            raise FormulaError(f"model_names must list one name for each of {len(fits)} models")
        return [str(name) for name in given]
    estimators = list(map(estimator_name, fits))
    kinds = [
        name or str(fit.__maketables_stat__("family"))
        for name, fit in zip(estimators, fits, strict=True)
    ]
    for names in (
        [fit.spec.outcome for fit in fits],
        kinds if any(estimators) else [],
        [fit.spec.formula for fit in fits],
        [sample_name(fit.spec) for fit in fits],
        [str(fit.__maketables_stat__("se_type")) for fit in fits],
    ):
        if len({axes.short(name) for name in names}) == len(fits):
            return [axes.short(name) for name in names]
    if any(estimators) and len(set(kinds)) > 1:
        return [f"({number}) {kind}" for number, kind in enumerate(kinds, 1)]
    return [f"({number})" for number in range(1, len(fits) + 1)]


def draw(
    ax: Axes, series: list[Series], places: Mapping[Any, float], flip: bool, alpha: float
) -> None:
    gaps = np.diff(sorted(set(places.values())))
    spacing = (gaps.min() if len(gaps) else 1.0) * min(0.2, 0.7 / len(series))
    entries: list[tuple[Artist, str]] = []
    crosses: list[float] = []
    for number, one in enumerate(series):
        shift = (number - (len(series) - 1) / 2) * spacing
        own = {key: place + shift for key, place in places.items()}
        dots = _draw_one(ax, one, own, _MARKERS[number % len(_MARKERS)], flip)
        entries += [(dots, one.name)] * (len(series) > 1)
        crosses += [own[level] for level in one.dropped]
    if crosses:
        (marks,) = ax.plot(crosses, [0] * len(crosses), "x", markersize=6, color="0.3")
        entries.append((marks, "Dropped: not identified"))
    axes.mark_zero(ax, vertical=flip)
    (ax.set_xlabel if flip else ax.set_ylabel)(_axis_label(series, alpha), **axes.AS_TEXT)
    if entries:
        axes.add_legend(ax, entries)


def _draw_one(
    ax: Axes, one: Series, places: Mapping[Any, float], marker: str, flip: bool
) -> Artist:
    keys = [key for key in one.points if key in places]
    at = np.array([places[key] for key in keys])
    estimate, low, high = np.array([one.points[key][1:] for key in keys]).reshape(-1, 3).T
    (dots,) = ax.plot(*((estimate, at) if flip else (at, estimate)), marker, markersize=5)
    color, bars = dots.get_color(), ax.hlines if flip else ax.vlines
    bars(at, low, high, color=color, linewidth=1.5)
    if one.bands:
        low, high = np.array([one.bands[key] for key in keys]).T
        bars(at, low, high, color=color, linewidth=5.5, alpha=0.25, zorder=1.5)
    if one.references:
        at = np.array([places[level] for level in one.references])
        ax.plot(at, 0 * at, marker, markersize=5, color=color, markerfacecolor="white")
    return dots


def _axis_label(series: list[Series], alpha: float) -> str:
    if not any(np.isfinite(point.low) for one in series for point in one.points.values()):
        return "Estimate"
    has_bands = any(one.bands for one in series)
    return f"Estimate and {axes.interval_name(alpha)}" + "\n(shaded: simultaneous)" * has_bands
