"""Exact regression with very large fixed effects, and a standard error for every level.

Start with `feols`, which takes a formula, or `ols`, which takes lists of columns. `fepois`,
`fenegbin` and `feglm` fit counts, flows and binary outcomes.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fextx import _old_pickles
from fextx._errors import (
    DataError,
    FextxError,
    FextxWarning,
    FormulaError,
    ResourceError,
    SolverError,
)

if TYPE_CHECKING:
    from fextx import compat as compat
    from fextx import distributed as distributed
    from fextx import linalg, simulate
    from fextx import results as results
    from fextx._core import __version__ as __version__
    from fextx._fitting.components import variance_components
    from fextx._fitting.feglm import feglm, fenegbin, fepois
    from fextx._fitting.feols import feols
    from fextx._fitting.ols import ols
    from fextx._fitting.staggered import did2s, event_study
    from fextx._model.description import MOST_FREQUENT
    from fextx._model.options import ssc
    from fextx._model.read_options import ReadOptions
    from fextx._report.coefficient_plots import coefplot
    from fextx._report.etable import etable
    from fextx._report.event_plot import iplot
    from fextx._report.level_plot import levelplot
    from fextx._results.components import VarianceComponents
    from fextx._results.event_study import EventStudy, TreatmentEffects
    from fextx._results.fit import Fit
    from fextx._results.fits import Fits
    from fextx._results.glm_fit import GlmFit
    from fextx._results.loading import load

__all__ = [
    "MOST_FREQUENT",
    "DataError",
    "EventStudy",
    "FextxError",
    "FextxWarning",
    "Fit",
    "Fits",
    "FormulaError",
    "GlmFit",
    "ReadOptions",
    "ResourceError",
    "SolverError",
    "TreatmentEffects",
    "VarianceComponents",
    "coefplot",
    "did2s",
    "etable",
    "event_study",
    "feglm",
    "fenegbin",
    "feols",
    "fepois",
    "iplot",
    "levelplot",
    "linalg",
    "load",
    "ols",
    "simulate",
    "ssc",
    "variance_components",
]

_old_pickles.register()

_SUBMODULES = ("compat", "distributed", "linalg", "results", "simulate")
_HOMES = {
    "MOST_FREQUENT": "_model.description",
    "EventStudy": "_results.event_study",
    "Fit": "_results.fit",
    "Fits": "_results.fits",
    "GlmFit": "_results.glm_fit",
    "ReadOptions": "_model.read_options",
    "TreatmentEffects": "_results.event_study",
    "VarianceComponents": "_results.components",
    "__version__": "_core",
    "coefplot": "_report.coefficient_plots",
    "did2s": "_fitting.staggered",
    "etable": "_report.etable",
    "event_study": "_fitting.staggered",
    "feglm": "_fitting.feglm",
    "fenegbin": "_fitting.feglm",
    "feols": "_fitting.feols",
    "fepois": "_fitting.feglm",
    "iplot": "_report.event_plot",
    "levelplot": "_report.level_plot",
    "load": "_results.loading",
    "ols": "_fitting.ols",
    "ssc": "_model.options",
    "variance_components": "_fitting.components",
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
