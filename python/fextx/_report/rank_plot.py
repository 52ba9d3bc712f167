"""The confidence sets for ranks that `Fit.ranks` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._errors import FormulaError
from fextx._report import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("rank", "rank_low", "rank_high")
_COLOR = "C0"
_SETS = "Confidence sets, for all ranks at once"


class RankSets(NamedTuple):
    """In order of rank. `levels` has the effect's own columns."""

    levels: pl.DataFrame
    rank: NDArray[np.int64]
    low: NDArray[np.int64]
    high: NDArray[np.int64]


def read(table: pl.DataFrame) -> RankSets:
    """The table may have been sorted or filtered, and may have gained columns after ours."""
    # Ours give way to an effect of the same name.
    ours = [f"{name}_fixef" if f"{name}_fixef" in table else name for name in _COLUMNS]
    if not all(name in table and table[name].dtype.is_integer() for name in ours):
        raise FormulaError(
            "the only table that levelplot draws is that of fit.ranks(effect), with its columns "
            "rank, rank_low and rank_high. For estimates, pass the fit itself."
        )
    own = table.columns[: min(map(table.columns.index, ours))]
    own = own or [name for name in table.columns if name not in ours]
    complete = table.filter(~table[ours].select(pl.any_horizontal(pl.all().is_null())).to_series())
    if not own or complete.is_empty():
        raise FormulaError("the table of ranks has no level to draw")
    complete = complete[np.argsort(complete[ours[0]].to_numpy(), kind="stable")]
    return RankSets(complete[own], *(complete[name].to_numpy() for name in ours))


def draw_named(ax: Axes, sets: RankSets, names: Sequence[str], scope: str) -> None:
    at = np.arange(len(names))
    ax.hlines(at, sets.low, sets.high, color=_COLOR, linewidth=1.5)
    ax.plot(sets.rank, at, "o", color=_COLOR, markersize=5)
    axes.name_ticks(ax, names, vertical=True)
    ax.locator_params(axis="x", integer=True)
    ax.set_ylabel(scope, **axes.AS_TEXT)
    ax.set_xlabel("Rank (1 is the largest), and its simultaneous confidence set", **axes.AS_TEXT)


def draw_band(ax: Axes, sets: RankSets, scope: str) -> None:
    band = ax.fill_between(
        sets.rank, sets.low, sets.high, step="mid", color=_COLOR, alpha=0.3, linewidth=0
    )
    (line,) = ax.plot(sets.rank, sets.rank, color=_COLOR, linewidth=1.5)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(f"Rank in {scope}; 1 is the largest", **axes.AS_TEXT)
    ax.set_ylabel("True rank", **axes.AS_TEXT)
    axes.add_legend(ax, [(line, "Estimated rank"), (band, _SETS)])
