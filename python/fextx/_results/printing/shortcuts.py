"""The methods by which a result reaches the tables and plots."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _report(name: str) -> Any:
    """Tables and plots are built on the results, which therefore find them only when called."""
    return getattr(import_module("fextx"), name)


class Shortcuts:
    """Lets a `Fit` or a `Fits` tabulate and plot itself."""

    __slots__ = ()

    def etable(self, type: str | None = None, **options: Any) -> Any:
        """`fextx.etable` of this result."""
        return _report("etable")(self, type, **options)

    def coefplot(self, **options: Any) -> Axes:
        """`fextx.coefplot` of this result."""
        return cast("Axes", _report("coefplot")(self, **options))

    def iplot(self, column: str | None = None, **options: Any) -> Axes:
        """`fextx.iplot` of this result."""
        return cast("Axes", _report("iplot")(self, column, **options))

    if not TYPE_CHECKING:  # hidden so that type checkers report it too

        @property
        def vcov(self) -> None:
            raise AttributeError(
                "A fit has no vcov. fit.with_vcov('hetero') gives a new fit with other standard "
                "errors, and fit.covariance is the covariance matrix."
            )
