"""`did2s` and `event_study`, with pyfixest's terms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fextx._errors import DataError
from fextx._fitting import staggered
from fextx._fitting.feols import feols
from fextx._messages import check_choice, nearest
from fextx._model.formula import quote
from fextx._report.event_plot import iplot
from fextx._results.event_study import TreatmentEffects
from fextx._results.fit import Fit
from fextx._sources.rows import DataLike
from fextx.compat import _arguments, _plots
from fextx.compat._estimates import Estimates, as_frame
from fextx.compat._extras import require
from fextx.compat._lacking import lacks
from fextx.compat._models import Feols
from fextx.compat._shortcuts import Shortcuts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_TREATED, _SINCE, _COHORT = "is_treated", "rel_time", "first_treated_period"


class Did2s(Estimates, Shortcuts):
    """The second stage of `did2s`. Its `native` is a `fextx.TreatmentEffects`."""

    native: TreatmentEffects


class Saturated(Feols):
    """An effect for each cohort at each time since its treatment."""

    def __init__(self, cells: Fit, by_period: Fit) -> None:
        super().__init__(cells)
        self._by_period = by_period

    def vcov(self, *arguments: Any, **options: Any) -> Saturated:
        """Changes the errors of the cells and of their aggregates."""
        super().vcov(*arguments, **options)
        self._by_period = Feols(self._by_period).vcov(*arguments, **options).native
        return self

    def aggregate(self, agg: str = "period", weighting: str = "shares") -> pd.DataFrame:
        """The effects by time since treatment, with each cohort weighted by its rows."""
        if (agg, weighting) != ("period", "shares"):
            raise lacks("that aggregate", "fextx.event_study has those by cohort and in all.")
        table = as_frame(self._by_period.aggregate("period"), 0.05)
        times = [float(term.rpartition("::")[2]) for term in table.index]
        return table.set_axis(times).rename_axis("period")

    def iplot(self, **options: Any) -> Figure:
        """Each cohort's effects, with the options of `fextx.iplot`."""
        return _plots.figure_of(iplot(self.native, **options), is_new="ax" not in options)

    def iplot_aggregate(self, agg: str = "period", weighting: str = "shares") -> Figure:
        """Draws `aggregate()`."""
        self.aggregate(agg, weighting)
        return _plots.figure_of(iplot(self._by_period), is_new=True)


def did2s(
    data: DataLike,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str,
    cluster: str,
    weights: str | None = None,
) -> Did2s:
    """Gardner's two-stage difference in differences. See `fextx.did2s`."""
    rows = _arguments.snapshot(data, copy_data=False)
    return Did2s(
        staggered.did2s(rows, yname, first_stage, second_stage, treatment, cluster, weights)
    )


def event_study(
    data: pd.DataFrame,
    yname: str,
    idname: str,
    tname: str,
    gname: str,
    xfml: str | None = None,
    cluster: str | None = None,
    estimator: str = "twfe",
    att: bool = True,
) -> Feols | Did2s:
    """The effect of a staggered treatment, which begins in period `gname`, or never if that is 0.

    "twfe" and "did2s" estimate the one term `is_treated`. "saturated" estimates each cohort's
    effect at each time, and its result has `aggregate`. `xfml` lists controls.
    """
    check_choice("estimator", estimator, ("twfe", "did2s", "saturated"))
    if not att and estimator != "saturated":
        raise lacks("att=False", f"fextx.event_study(..., {estimator!r}) gives effects by period.")
    rows = _with_timing(data, idname, tname, gname)
    effects = f"{quote(idname)} + {quote(tname)}"
    controls = "" if xfml is None else f" + {xfml}"
    cluster = quote(idname) if cluster is None else cluster
    if estimator == "did2s":
        stages = f"~ 1{controls} | {effects}", f"~ {_TREATED}{controls}"
        return did2s(rows, yname, *stages, _TREATED, cluster)

    def fit(treatment: str) -> Any:
        formula = f"{quote(yname)} ~ {treatment}{controls} | {effects}"
        return feols(formula, rows, {"CRV1": cluster}, ssc=_arguments.corrections(None))

    if estimator == "twfe":
        return Feols(fit(_TREATED))
    cells = fit(f"i({_SINCE}, {_COHORT}, ref=-1, ref2=0)")
    return Saturated(cells, fit(f"sunab(I({quote(tname)} - {_SINCE}), {quote(tname)})"))


def _with_timing(data: object, idname: str, tname: str, gname: str) -> pd.DataFrame:
    """The data with the columns by which pyfixest names its terms."""
    pandas = require("pandas")
    if not isinstance(data, pandas.DataFrame):
        raise lacks("event_study of other data than a pandas frame", "Use fextx.event_study.")
    for name in (idname, tname, gname):
        if name not in data.columns:
            raise DataError(f"The data has no column {name!r}. {nearest(name, map(str, data))}")
    for name in (tname, gname):
        if not pandas.api.types.is_numeric_dtype(data[name]):
            raise DataError(f"{name!r} must hold periods as numbers, not as {data[name].dtype}.")
    rows: pd.DataFrame = _arguments.snapshot(data).reset_index(drop=True)
    period, start = (rows[name].astype(float) for name in (tname, gname))
    is_treated = (start > 0) & (period >= start)
    first = period.where(is_treated).groupby(rows[idname], observed=True).transform("min")
    cohort = first.fillna(0)
    is_whole = (cohort % 1 == 0).all()
    return rows.assign(
        **{
            _TREATED: is_treated,
            _SINCE: (period - first).where(first.notna(), np.inf),
            _COHORT: cohort.astype(int) if is_whole else cohort,
        }
    )
