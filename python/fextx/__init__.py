"""Exact linear regression with very large fixed effects, and a standard error for every level.

Start with `feols`, which takes a formula, or `ols`, which takes lists of columns.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fextx._errors import (
    DataError,
    FextxError,
    FextxWarning,
    FormulaError,
    ResourceError,
    SolverError,
)

if TYPE_CHECKING:
    from fextx import distributed as distributed
    from fextx import linalg, simulate
    from fextx import results as results
    from fextx._core import __version__ as __version__
    from fextx._feols import feols
    from fextx._files import ReadOptions
    from fextx._fit import Fit, load
    from fextx._fits import Fits
    from fextx._ols import ols
    from fextx._options import MOST_FREQUENT, ssc
    from fextx._report import coefplot, iplot, levelplot
    from fextx._report.etable import etable

__all__ = [
    "MOST_FREQUENT",
    "DataError",
    "FextxError",
    "FextxWarning",
    "Fit",
    "Fits",
    "FormulaError",
    "ReadOptions",
    "ResourceError",
    "SolverError",
    "coefplot",
    "etable",
    "feols",
    "iplot",
    "levelplot",
    "linalg",
    "load",
    "ols",
    "simulate",
    "ssc",
]

_SUBMODULES = ("distributed", "linalg", "results", "simulate")
_HOMES = {
    "MOST_FREQUENT": "_options",
    "Fit": "_fit",
    "Fits": "_fits",
    "ReadOptions": "_files",
    "__version__": "_core",
    "coefplot": "_report",
    "etable": "_report",
    "feols": "_feols",
    "iplot": "_report",
    "levelplot": "_report",
    "load": "_fit",
    "ols": "_ols",
    "ssc": "_options",
}

if not TYPE_CHECKING:  # hidden so that type checkers still report a misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f"fextx.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'fextx' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"fextx.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
