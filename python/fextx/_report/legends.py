"""Keeps a plot's legend off its data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Between the legend and the data, in inches. It leaves room for a marker.
_GAP = 0.1
# The least share of the height that is left to the data. A taller legend goes beside the axes.
_LEAST_FOR_DATA = 0.5


def clear_of_data(ax: Axes) -> None:
    """Puts the legend in the emptier upper corner, and extends the axis until nothing is under it.

    Call it last. The legend stays inside the axes where it can, since a figure that the caller
    laid out may have no room outside them.
    """
    legend: Any = ax.get_legend()
    if legend is None:
        return
    figure: Any = ax.figure.figure
    legend.set_in_layout(False)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    box, frame = legend.get_window_extent(), ax.get_window_extent()
    margin = 2 * _GAP * figure.dpi
    width, free = (box.width + margin) / frame.width, 1 - (box.height + margin) / frame.height
    if width > 1 or free < _LEAST_FOR_DATA:
        legend.set_in_layout(True)
        legend.set_loc("upper left")
        legend.set_bbox_to_anchor((1, 1))
        return
    strokes = list(_strokes(ax))
    tops = {"upper right": _top(strokes, 1 - width, 1), "upper left": _top(strokes, 0, width)}
    corner = min(tops, key=tops.__getitem__)
    legend.set_loc(corner)
    if tops[corner] > free:
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom, bottom + (top - bottom) * tops[corner] / free)


def _strokes(ax: Axes) -> Iterator[NDArray[np.float64]]:
    """Pairs of points, in fractions of the axes: the two ends of a stroke, or a dot twice."""
    ax.get_xlim(), ax.get_ylim()  # brings the limits up to date
    to_axes = ax.transData - ax.transAxes
    outlines: list[tuple[Any, bool]] = [
        (path.vertices, True) for collection in ax.collections for path in collection.get_paths()
    ]
    lines = (line for line in ax.lines if line.get_transform() is ax.transData)
    outlines += [(line.get_xydata(), line.get_linestyle() != "None") for line in lines]
    for vertices, is_joined in outlines:
        if len(vertices):
            points = to_axes.transform(vertices)
            ends = np.concatenate([points[1:], points[-1:]]) if is_joined else points
            yield np.stack([points, ends], axis=1)


def _top(strokes: list[NDArray[np.float64]], left: float, right: float) -> float:
    """The highest point of the strokes that reach between `left` and `right`."""
    pairs = np.concatenate([np.empty((0, 2, 2)), *strokes])
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    x, y = pairs[:, :, 0], pairs[:, :, 1]
    return float(y[(x.max(axis=1) >= left) & (x.min(axis=1) <= right)].max(initial=0.0))
