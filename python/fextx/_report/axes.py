"""matplotlib's Axes, with users' names drawn as text and never as mathematics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fextx._text import display_width, plain

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH, HEIGHT = 7.0, 4.2

# More would squeeze the plot itself out of the figure, which grows only for the names of ticks.
_LONGEST_LABEL = 45
_LONGEST_TICK = 200
_TICK_THAT_FITS = 25
_INCHES_PER_CHARACTER = 0.08
_INCHES_PER_ROW = 0.24
_TALLEST = 16.0


def get_axes(ax: Axes | None, figsize: tuple[float, float]) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'fextx[plots]'") from error
    ax = pyplot.subplots(figsize=figsize, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def size_for_rows(rows: float, names: Sequence[str]) -> tuple[float, float]:
    return WIDTH + _room_for(names), min(max(1.3 + _INCHES_PER_ROW * rows, 2.4), _TALLEST)


def size_for_columns(names: Sequence[str]) -> tuple[float, float]:
    slanted = 0.7 * _room_for(names)
    return WIDTH + slanted, HEIGHT + slanted


def _room_for(names: Sequence[str]) -> float:
    """The inches that the longest name takes beyond the usual margin."""
    widest = max((display_width(short(name, _LONGEST_TICK)) for name in names), default=0)
    return _INCHES_PER_CHARACTER * max(widest - _TICK_THAT_FITS, 0)


def short(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Cut from the middle, since related names differ at their ends."""
    text, half = plain(text), longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[-half:]}"


def name_ticks(ax: Axes, names: Sequence[str], *, vertical: bool) -> None:
    """Name the positions 0, 1, 2 and so on: all of them, or as many as can be read."""
    step = -(-len(names) // (70 if vertical else 30))
    positions = range(0, len(names), step)
    shown = [short(name, _LONGEST_TICK) for name in names[::step]]
    if vertical:
        ax.set_yticks(positions, shown, **AS_TEXT)
        ax.set_ylim(len(names) - 0.4, -0.6)
        return
    crowded = len(shown) * (max(map(len, shown)) + 1) > 70
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(positions, shown, **AS_TEXT, **(slant if crowded else {}))
    ax.set_xlim(-0.6, len(names) - 0.4)


def mark_zero(ax: Axes, *, vertical: bool) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color="0.55", linewidth=0.8, zorder=1)


def add_legend(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """`legends.clear_of_data` finds its place, once the plot is complete."""
    # The names go in afterwards: matplotlib hides one that starts with an underscore.
    legend = ax.legend(
        [artist for artist, _ in entries], ["-"] * len(entries), loc="upper right", fontsize="small"
    )
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=plain(name), **AS_TEXT)


def set_title(ax: Axes, title: str | None) -> None:
    if title is not None:
        ax.set_title("\n".join(map(plain, title.split("\n"))), **AS_TEXT)


def interval_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"
