"""The methods by which a result reaches the tables and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fextx.compat import _plots, _tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shortcuts:
    def summary(self, digits: int = 3) -> None:
        """Prints the regression table."""
        _tables.summary(self, digits)

    def etable(self, **options: Any) -> Any:
        """`etable` of this result."""
        return _tables.etable(self, **options)

    def coefplot(self, **options: Any) -> Figure:
        """`coefplot` of this result."""
        return _plots.coefplot(self, **options)

    def iplot(self, **options: Any) -> Figure:
        """`iplot` of this result."""
        return _plots.iplot(self, **options)
