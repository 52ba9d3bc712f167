"""What pyfixest has and this adapter lacks, each with the nearest way in fextx."""

from __future__ import annotations

from contextlib import suppress
from importlib import import_module

from fextx._errors import FextxError


class UnsupportedError(FextxError, NotImplementedError):
    """pyfixest has this, and `fextx.compat` does not. The message names the nearest way."""


class _UnsupportedName(UnsupportedError, AttributeError):
    """`hasattr`, and tools that walk an object, expect an `AttributeError`."""


# These fit nothing, so an installed pyfixest may serve them.
_WITHOUT_A_FIT = (
    *("get_data", "get_bartik_data", "get_encouragement_data", "get_ivf_data"),
    *("get_motherhood_event_study_data", "get_twin_data", "get_worker_panel"),
    *("dtable", "panelview"),
)
_DEMEANERS = ("BaseDemeaner", "LsmrDemeaner", "MapDemeaner", "Preconditioner")
_SEVERAL_TESTS = "For one model's terms, fit.confint(joint=True) gives simultaneous intervals."
_FUNCTIONS = {
    **dict.fromkeys(
        _WITHOUT_A_FIT, "It needs no fit, and is taken from pyfixest if you install that."
    ),
    **dict.fromkeys(_DEMEANERS, "Leave it out: fextx solves for the effects exactly."),
    **dict.fromkeys(("quantreg", "qplot"), "fextx has no quantile regression: use pyfixest."),
    **dict.fromkeys(("rwolf", "wyoung"), _SEVERAL_TESTS),
    **dict.fromkeys(
        ("did", "estimation", "report", "utils"),
        "Its functions are all at the top level, as in pf.did2s and pf.etable.",
    ),
    "bonferroni": "Multiply each fit's pvalue() by the number of models.",
    "lpdid": "fextx.event_study has other estimators for a staggered treatment.",
    "SaturatedEventStudy": "Use pf.event_study(..., estimator='saturated').",
    "get_ssc": "fit.native.inference has the factors that were applied.",
    "errors": "Catch fextx.FextxError, or one of its subclasses.",
}

_STAGGERED = "It belongs to the result of pf.event_study(..., estimator='saturated')."
_MEMBERS = {
    **dict.fromkeys(("ritest", "plot_ritest"), "With few clusters, use fit.wildboottest."),
    **dict.fromkeys(("aggregate", "iplot_aggregate"), _STAGGERED),
    **dict.fromkeys(("_X", "_Y", "_Z", "_Xd", "_Yd", "_scores"), "fextx never builds that matrix."),
    "ccv": "The nearest errors are vcov({'CRV1': ...}) and vcov({'CRV2': ...}).",
    "decompose": "Compare the short and the long model, as with csw() in the formula.",
    "update": "Fit again, with the new rows appended.",
    "test_treatment_heterogeneity": (
        "pyfixest's tests that the later effects are zero, not that they are equal. "
        "State either with fit.wald_test."
    ),
    "preconditioner": "fit.native.solver says how the effects were solved.",
    "_data": "fit.native.used() marks the rows of the data that are in the sample.",
    "_u_hat": "Use fit.resid().",
    "_sumFE": "fit.native.row_effects() has each row's effects.",
    "wildboottest": "The bootstrap is of least squares, as pf.feols fits it.",
    "_adj_r2_within": "There are _r2_within and _adj_r2.",
}


def lacks(what: str, instead: str) -> UnsupportedError:
    return UnsupportedError(f"fextx.compat does not offer {what}. {instead}")


def from_pyfixest(name: str) -> object:
    """pyfixest's own function if it fits nothing. Any other name is an error."""
    if name in _WITHOUT_A_FIT:
        with suppress(ImportError):
            return getattr(import_module("pyfixest"), name)
    if name in _FUNCTIONS:
        raise _UnsupportedName(*lacks(name, _FUNCTIONS[name]).args)
    raise AttributeError(f"module 'fextx.compat' has no attribute {name!r}")


def no_member(result: object, name: str) -> AttributeError:
    instead = _MEMBERS.get(name, "Its attribute native is fextx's own result.")
    return _UnsupportedName(*lacks(f"{type(result).__name__}.{name}", instead).args)
