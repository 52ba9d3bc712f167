"""pyfixest's arguments, as the engine takes them. One that would change a number is not ignored."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from fextx._errors import FormulaError
from fextx._messages import check_choice, warn
from fextx._model.description import Ssc
from fextx._model.options import check_ssc
from fextx.compat._extras import require
from fextx.compat._lacking import lacks

COLLIN_TOL = 1e-9

_FORMER_NAMES = {"adj": "k_adj", "fixef_k": "k_fixef", "cluster_adj": "G_adj", "cluster_df": "G_df"}
# pyfixest counts the levels without regard to their rank, and repairs no covariance.
_AS_PYFIXEST = {"k_exact": False, "vcov_fix": False}
_CALL = re.compile(r"(?<![\w.])(\w+)\s*\(")
_SYNTAX = frozenset({"C", "I", "i", "sw", "sw0", "csw", "csw0", "mvsw"})


def ssc(
    k_adj: bool = True,
    k_fixef: str = "nonnested",
    G_adj: bool = True,
    G_df: str = "min",
    **former: Any,
) -> dict[str, str | bool]:
    """The small-sample corrections, as a dict. The arguments' former names are taken too."""
    chosen: dict[str, Any] = {"k_adj": k_adj, "k_fixef": k_fixef, "G_adj": G_adj, "G_df": G_df}
    for name, value in former.items():
        chosen[_FORMER_NAMES[check_choice("A further argument of ssc", name, _FORMER_NAMES)]] = (
            value
        )
    check_ssc(chosen)
    return chosen


def corrections(given: object) -> Ssc:
    """What `fextx.ssc` returns is taken as it is."""
    given = {} if given is None else given
    return check_ssc({**_AS_PYFIXEST, **given} if isinstance(given, Mapping) else given)


def warn_of_other_factor(estimator: str, chosen: Ssc) -> None:
    """The engine's estimators that use leverages take no factor from `ssc`."""
    if estimator in ("HC2", "HC3") and chosen.k_adj:
        warn(
            f"{estimator} errors are slightly smaller than pyfixest's, which scales their variance "
            "by N / (N - K). With ssc(k_adj=False) the two agree."
        )
    elif estimator == "CRV3":
        warn(
            "CRV3 errors are smaller than pyfixest's: their variance has the jackknife's factor "
            "(G - 1) / G, and not those that ssc chooses."
        )


def snapshot(data: Any, copy_data: bool = True) -> Any:
    """The data with its categories in their declared order, which is how formulaic reads them."""
    pandas = require("pandas")
    if not isinstance(data, pandas.DataFrame):
        return data
    copies_on_write = int(pandas.__version__.partition(".")[0]) >= 3
    own = data.copy(deep=copy_data and not copies_on_write)
    for place, dtype in enumerate(data.dtypes):
        if isinstance(dtype, pandas.CategoricalDtype) and not dtype.ordered:
            own.isetitem(place, own.iloc[:, place].cat.as_ordered())
    return own


def formula(fml: str, drop_intercept: bool, context: object) -> str:
    if not isinstance(fml, str):
        raise FormulaError(f"The formula must be a string, not a {type(fml).__name__}.")
    called = set(_CALL.findall(fml)) - _SYNTAX
    if isinstance(context, Mapping):
        called &= context.keys()
    if context is not None and called:
        raise lacks(
            f"context, from which the formula might take {min(called)}()",
            "Formulas run no Python: compute the column first, or leave out context if fextx's "
            "function of that name is meant.",
        )
    return fml.replace("~", "~ 0 +", 1) if drop_intercept else fml


def check_collin_tol(collin_tol: float) -> None:
    if collin_tol != COLLIN_TOL:
        warn(
            "collin_tol has no effect: fextx judges collinearity whatever a column's units. "
            "fit._collin_vars lists the terms that it dropped."
        )


def check_separation(separation_check: object) -> None:
    """Both of pyfixest's checks are always made."""
    if separation_check is None:
        return
    if not isinstance(separation_check, list | tuple):
        raise FormulaError(f"separation_check must be a list, not {separation_check!r:.60}.")
    for name in separation_check:
        check_choice("separation_check", name, ("fe", "ir"))
    if not separation_check:
        raise lacks("separation_check=[]", "Leave it out: separated rows have no finite estimate.")
