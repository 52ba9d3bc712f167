"""Coefficients with their intervals, by term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from fextx._errors import FormulaError
from fextx._report import axes, legends
from fextx._report.alignment import Alignment
from fextx._report.arguments import Models, Patterns, list_fits, select_terms
from fextx._report.event_plot import iplot as iplot  # where pickles of 0.1 seek it
from fextx._report.series import Series, draw, name_models, points_of
from fextx._report.vocabulary import Labels
from fextx._results.coefficients import Entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        models: A `Fit`, a `Fits`, an `EventStudy`, or a list of these.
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
        Series(name, {term.key: point for term, point in points_of(fit, terms, alpha)})
        for fit, terms, name in zip(
            fits, alignment.by_fit, name_models(fits, model_names), strict=True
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
    draw(ax, series, {term.key: at for at, term in enumerate(terms)}, coord_flip, alpha)
    axes.name_ticks(ax, names, vertical=coord_flip)
    axes.set_title(ax, title)
    legends.clear_of_data(ax)
    return ax


def _name_term(spellings: Sequence[Entry], labelled: Labels) -> str:
    """Its own name, unless it has a label or the models code it in different ways."""
    codings = {frozenset(part.name for part in term.parts) for term in spellings}
    first = spellings[0]
    return labelled.of(first) if labelled.touch(first) or len(codings) > 1 else first.name
