"""What every result has: its coefficients as pandas objects, and pyfixest's attributes."""

from __future__ import annotations

import math
from collections.abc import Container, ValuesView
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from fextx._errors import FormulaError
from fextx._messages import check_choice, warn
from fextx._results.event_study import TreatmentEffects
from fextx._results.fit import BaseFit
from fextx.compat import _lacking, _terms
from fextx.compat._extras import require
from fextx.compat._terms import Patterns
from fextx.results import HypothesisTest

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {
    "estimate": "Estimate",
    "std_error": "Std. Error",
    "statistic": "t value",
    "p_value": "Pr(>|t|)",
}
_JOINT_REPS = 10_000
_ATTRIBUTES_OF_STATISTICS = {
    "N": "_N",
    "r2": "_r2",
    "adj_r2": "_adj_r2",
    "r2_within": "_r2_within",
    "adj_r2_within": "_adj_r2_within",
    "rmse": "_rmse",
}
# maketables reads these from the engine's fit, under the same names.
_HOOKS = ("depvar", "fixef_string", "var_labels", "vcov_info", "stat_labels")


def as_frame(table: pl.DataFrame, alpha: float) -> pd.DataFrame:
    """Columns of the engine's `tidy()` under pyfixest's names, by term."""
    ends = {"conf_low": f"{50 * alpha:.1f}%", "conf_high": f"{100 - 50 * alpha:.1f}%"}
    names = {**_NAMES, **ends}
    columns = {names[own]: table[own].to_numpy() for own in names if own in table.columns}
    frame: pd.DataFrame = require("pandas").DataFrame(columns, index=table["term"].to_list())
    return frame


def as_chi2(test: HypothesisTest) -> tuple[float, float]:
    """The Wald statistic that the engine's test is made of, and its chi-squared p-value."""
    if test.df_denom is None:
        return test.statistic, test.p_value
    wald = test.statistic * test.df_num
    return wald, float(require("scipy.special").chdtrc(test.df_num, wald))


class Estimates:
    """The coefficients of one model.

    Attributes:
        native: fextx's own result, which has much that pyfixest's lacks.
    """

    def __init__(self, native: Any, last: Container[str] = ()) -> None:
        self.native = native
        self._entries = _terms.in_order(self._fit, last)
        self._coefnames = [entry.name for entry in self._entries]
        places = {term: place for place, term in enumerate(self._fit.coef())}
        self._places = np.array([places[term] for term in self._coefnames], dtype=np.intp)
        self._fml = self._fit.spec.formula
        self._sample_split_var = self._fit.spec.split
        self._sample_split_value = _sample_of(self._fit)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table, with intervals at confidence `1 - alpha`."""
        table = as_frame(self._fit.tidy(alpha), alpha).iloc[self._places].rename_axis("Coefficient")
        is_split = self._sample_split_var is not None
        return table.assign(Sample=self._sample_split_value) if is_split else table

    def coef(self) -> pd.Series[float]:
        """The estimates."""
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series[float]:
        """The standard errors."""
        return self.tidy()["Std. Error"]

    def tstat(self) -> pd.Series[float]:
        """The t statistics."""
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series[float]:
        """The two-sided p-values."""
        return self.tidy()["Pr(>|t|)"]

    def confint(
        self,
        alpha: float = 0.05,
        keep: Patterns = None,
        drop: Patterns = None,
        exact_match: bool = False,
        joint: bool = False,
        seed: int | None = None,
        reps: int = _JOINT_REPS,
    ) -> pd.DataFrame:
        """Confidence intervals. With `joint`, those that are listed hold all at once."""
        if joint and reps != _JOINT_REPS:
            warn("reps has no effect: fextx chooses the number of draws for joint intervals.")
        terms = _terms.select(self._coefnames, keep, drop, exact_match)
        return as_frame(self._fit.confint(alpha, joint=joint, terms=terms, seed=seed or 0), alpha)

    def wald_test(
        self, R: ArrayLike | None = None, q: ArrayLike | None = None, distribution: str = "F"
    ) -> pd.Series[float]:
        """Tests `R @ coef() = q`. By default, that every coefficient is zero.

        As in pyfixest, any other restriction is tested by chi-squared whatever `distribution` says.
        """
        check_choice("distribution", distribution, ("F", "chi2"))
        identity = np.eye(self._k)
        matrix = identity if R is None else np.atleast_2d(np.asarray(R))
        if matrix.ndim != 2 or matrix.shape[1] != self._k:
            raise FormulaError(
                f"R must have a column for each of the {self._k} terms of coef(), "
                f"but its shape is {matrix.shape}."
            )
        test = self._fit.wald_test(R=matrix[:, np.argsort(self._places)], q=q)
        is_of_all = np.array_equal(matrix, identity) and not np.any(0 if q is None else q)
        if distribution == "F" and not is_of_all:
            warn(
                "This is a chi-squared test, as in pyfixest. fit.native.wald_test gives an F test."
            )
        if distribution == "F" and is_of_all:
            scale = test.df_num if test.df_denom is None else 1
            statistic, p_value = test.statistic / scale, test.p_value
        else:
            statistic, p_value = as_chi2(test)
        found: pd.Series[float] = require("pandas").Series(
            {"statistic": statistic, "pvalue": p_value}
        )
        return found

    def get_inference(self, alpha: float = 0.05) -> None:
        """Does nothing, since the errors are always up to date."""

    def get_performance(self) -> None:
        """Does nothing, since the fit statistics are always up to date."""

    @property
    def _fit(self) -> BaseFit:
        native: BaseFit | TreatmentEffects = self.native
        return native._fit if isinstance(native, TreatmentEffects) else native

    @property
    def _model_name(self) -> str:
        if self._sample_split_var is None:
            return self._fml
        return f"{self._fml} (Sample: {self._sample_split_var} = {self._sample_split_value})"

    @property
    def _depvar(self) -> str:
        return self._fit.spec.outcome

    @property
    def _fixef(self) -> str | None:
        return " + ".join(self._fit.spec.effects) or None

    @property
    def _has_fixef(self) -> bool:
        return bool(self._fit.spec.effects)

    @property
    def _collin_vars(self) -> list[str]:
        return list(self._fit.dropped_terms)

    @property
    def _N(self) -> int:
        return self._fit.nobs

    @property
    def _k(self) -> int:
        return len(self._coefnames)

    @property
    def _df_t(self) -> float:
        return self._fit.inference.df

    @property
    def _clustervar(self) -> list[str] | None:
        return [name for name, _ in self._clusters] or None

    @property
    def _G(self) -> list[int]:
        return [count for _, count in self._clusters]

    @property
    def _clusters(self) -> list[tuple[str, int]]:
        inference = self._fit.inference
        return inference.clusters if inference.name.startswith("CRV") else []

    @property
    def _beta_hat(self) -> NDArray[np.float64]:
        return np.asarray(self.coef(), np.float64)

    @property
    def _se(self) -> NDArray[np.float64]:
        return np.asarray(self.se(), np.float64)

    @property
    def _tstat(self) -> NDArray[np.float64]:
        return np.asarray(self.tstat(), np.float64)

    @property
    def _pvalue(self) -> NDArray[np.float64]:
        return np.asarray(self.pvalue(), np.float64)

    @property
    def _vcov(self) -> NDArray[np.float64]:
        return self._fit.covariance[np.ix_(self._places, self._places)]

    @property
    def _r2(self) -> float:
        return self._of_least_squares("r2")

    @property
    def _adj_r2(self) -> float:
        return self._of_least_squares("adj_r2")

    @property
    def _r2_within(self) -> float:
        return self._of_least_squares("r2_within")

    @property
    def _rmse(self) -> float:
        """Without a correction for the parameters, unlike the engine's."""
        return math.sqrt(self._of_least_squares("rss") / self._N)

    @property
    def deviance(self) -> float | None:
        """That of a generalised model, and otherwise None."""
        return getattr(self._fit, "deviance", None)

    def _of_least_squares(self, name: str) -> float:
        """NaN for other estimators, two-stage least squares included."""
        value: float | None = getattr(self._fit, name, None)
        return math.nan if value is None or getattr(self._fit, "iv", None) else value

    @property
    def __maketables_coef_table__(self) -> Any:
        return self._fit.__maketables_coef_table__.iloc[self._places]

    def __maketables_stat__(self, key: str) -> Any:
        if key in _ATTRIBUTES_OF_STATISTICS:
            return getattr(self, _ATTRIBUTES_OF_STATISTICS[key])
        own = self._fit.__maketables_stat__("fstat_1st" if key == "f_statistic" else key)
        if key == "se_type" and self._clusters:
            return str(own).replace("by ", "by: ", 1).replace(" + ", "+")
        return "hetero" if own == "HC1" else own

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._model_name!r}, {self._N:,} observations>"

    if not TYPE_CHECKING:  # hidden so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> object:
            if name.removeprefix("__maketables_").removesuffix("__") in _HOOKS and name[:2] == "__":
                return getattr(self._fit, name)
            raise _lacking.no_member(self, name)


def _sample_of(fit: BaseFit) -> str | float:
    """The value of the split's column in this fit's rows, with the column's type."""
    column, level = fit.spec.split, fit.spec.sample
    if column is None or level is None:
        return "all"
    if column in fit._state.model.derived:
        return level
    dtype = fit._state.own_rows()[0].column_type(column).dtype
    if dtype.is_integer():
        return int(level)
    if dtype.is_float():
        return float(level)
    return level == "True" if dtype == pl.Boolean else level


def list_models(models: object) -> list[Estimates]:
    """Flattens a result, a `FixestMulti`, or a collection of either."""
    if isinstance(models, Estimates):
        return [models]
    if isinstance(fitted := getattr(models, "all_fitted_models", None), dict):
        models = fitted.values()
    if not isinstance(models, list | tuple | ValuesView):
        raise FormulaError(
            f"Expected results of fextx.compat, not a {type(models).__name__}. Results of fextx "
            "itself go in fextx.etable, fextx.coefplot and fextx.iplot."
        )
    if not models:
        raise FormulaError("The list of models is empty.")
    return [model for item in models for model in list_models(item)]
