"""The results of one model, with pyfixest's methods."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fextx._errors import FormulaError
from fextx._messages import check_choice
from fextx._model.formula import quote
from fextx._model.options import Vcov, VcovKwargs
from fextx._results.fit import Fit
from fextx._results.glm_fit import GlmFit
from fextx._sources.rows import DataLike
from fextx.compat._arguments import warn_of_other_factor
from fextx.compat._estimates import Estimates, as_chi2
from fextx.compat._extras import require
from fextx.compat._lacking import lacks
from fextx.compat._shortcuts import Shortcuts
from fextx.results import IvDiagnostics

if TYPE_CHECKING:
    import pandas as pd

_Regression = TypeVar("_Regression", bound="Regression")

_INTERVAL = {"fit": "estimate", "se_fit": "std_error", "ci_low": "pred_low", "ci_high": "pred_high"}


class Regression(Estimates, Shortcuts):
    """What linear and generalised models share."""

    native: Fit | GlmFit

    def vcov(
        self: _Regression, vcov: Vcov, vcov_kwargs: VcovKwargs = None, data: None = None
    ) -> _Regression:
        """Changes this fit's standard errors in place, and returns the fit."""
        if data is not None:
            raise lacks("vcov(data=...)", "Leave it out: any column of the fit's own data will do.")
        self.native = self.native.with_vcov(vcov, vcov_kwargs)
        warn_of_other_factor(self.native.inference.name, self.native.spec.ssc)
        return self

    def fixef(self, atol: float = 1e-6, btol: float = 1e-6) -> dict[str, dict[str, float]]:
        """Each effect's estimates by level, under a name like "C(firm)". They are exact.

        The first effect holds the constant. The others leave out their first level, which is zero.
        """
        fit = self.native
        if not fit.spec.effects:
            raise FormulaError("The model has no fixed effects.")
        if fit._state.model.effect_slopes:
            raise lacks("fixef() with slopes in the effects", "Use fit.native.fixef().")
        constant = fit.with_vcov("none").tidy(levels=True)["estimate"][0]
        levels, effects = fit.fixef(), {}
        for place, effect in enumerate(fit.spec.effects):
            rows = levels.filter(effect=effect).select("level", "estimate")
            if place == 0:
                rows = rows.with_columns(rows["estimate"] + constant)
            elif rows["estimate"][0] == 0:
                rows = rows[1:]
            effects[f"C({effect})"] = dict(rows.iter_rows())
        return effects

    def predict(
        self,
        newdata: DataLike = None,
        atol: float = 1e-6,
        btol: float = 1e-6,
        type: str = "link",
        se_fit: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> NDArray[np.float64] | pd.DataFrame:
        """Predictions for `newdata`, or for the rows that the fit used.

        With `se_fit` their standard errors instead. With `interval="prediction"` a frame of both,
        and of the interval for a new outcome. They are exact, whatever `atol` and `btol`.
        """
        check_choice("type", type, ("link", "response"))
        is_generalised = isinstance(self.native, GlmFit)
        scale: dict[str, Any] = {"type": type} if is_generalised else {}
        rows = self.native.used() if newdata is None else slice(None)
        if interval is None and not se_fit:
            return self.native.predict(newdata, **scale)[rows]
        if interval is not None:
            check_choice("interval", interval, ("prediction",))
            if is_generalised:
                raise lacks(
                    "an interval for a generalised model's new outcome",
                    "fit.native.predict_interval gives one for its mean.",
                )
        table = self.native.predict_interval(newdata, alpha, **scale)
        if interval is None:
            return table["std_error"].to_numpy(writable=True)[rows]
        columns = {name: table[own].to_numpy()[rows] for name, own in _INTERVAL.items()}
        frame: pd.DataFrame = require("pandas").DataFrame(columns)
        return frame

    def resid(self) -> NDArray[np.float64]:
        """The residuals of the rows that the fit used."""
        return self.native.resid()[self.native.used()]


class Feols(Regression):
    """A linear model, as `feols` returns it. Its `native` is a `fextx.Fit`."""

    native: Fit

    def wildboottest(
        self,
        reps: int,
        cluster: str | list[str] | None = None,
        param: str | None = None,
        weights_type: str = "rademacher",
        impose_null: bool = True,
        bootstrap_type: str = "11",
        seed: int | None = None,
        k_adj: bool = True,
        G_adj: bool = True,
        parallel: bool = False,
        return_bootstrapped_t_stats: bool = False,
    ) -> pd.Series[Any]:
        """The restricted wild cluster bootstrap of `param`, on `cluster` or on the fit's own."""
        if not impose_null or bootstrap_type != "11":
            raise lacks("that kind of bootstrap", "There is type '11', with the null imposed.")
        if return_bootstrapped_t_stats:
            raise lacks("the draws", "fit.native.wildboottest gives an interval from them.")
        if weights_type not in ("rademacher", "webb"):
            raise lacks(f"weights_type={weights_type!r}", "Use 'rademacher' or 'webb'.")
        clusters = [cluster] if isinstance(cluster, str) else cluster or self._clustervar or []
        if len(clusters) != 1:
            raise lacks("a bootstrap without one cluster variable", "Name one as cluster=.")
        if param not in self._coefnames:
            raise FormulaError(f"param must be one of the model's terms, not {param!r}.")
        # pyfixest's t statistic counts every level as a parameter here.
        factors = replace(self.native.spec.ssc, k_fixef="full", k_adj=k_adj, G_adj=G_adj)
        fit = self.native.with_vcov({"CRV1": clusters[0]}, ssc=factors)
        weights: Any = weights_type
        test = fit.wildboottest(quote(param), reps, weights_type=weights, seed=seed or 0)
        found: pd.Series[Any] = require("pandas").Series(
            {
                "param": param,
                "t value": test.statistic,
                "Pr(>|t|)": test.p_value,
                "bootstrap_type": bootstrap_type,
                "inference": f"CRV({clusters[0]})",
                "impose_null": impose_null,
                "ssc": fit.inference.k_factor * fit.inference.g_factor,
            }
        )
        return found


class Feiv(Feols):
    """Two-stage least squares. Its diagnostics follow the fit's current standard errors.

    `native.iv` has further tests of the instruments, and `native.anderson_rubin()` a confidence set
    that holds however weak they are.
    """

    def vcov(self, vcov: Vcov, vcov_kwargs: VcovKwargs = None, data: None = None) -> Feiv:
        """Changes the standard errors of both stages in place, and returns the fit."""
        super().vcov(vcov, vcov_kwargs, data)
        vars(self).pop("_model_1st_stage", None)
        return self

    def first_stage(self) -> None:
        """Does nothing, since `_model_1st_stage` is fitted when it is asked for."""

    def IV_Diag(self, statistics: list[str] | None = None) -> None:
        """Only checks the names, since `_f_stat_1st_stage` and `_eff_F` are always there."""
        for name in statistics or ():
            check_choice("A statistic", name, ("f_stat", "effective_f"))

    def IV_weakness_test(self, iv_diag_statistics: list[str] | None = None) -> None:
        """The same as `IV_Diag`."""
        self.IV_Diag(iv_diag_statistics)

    def eff_F(self) -> None:
        """Does nothing, since `_eff_F` is always there."""

    @cached_property
    def _model_1st_stage(self) -> Feols:
        _diagnostics(self.native)
        return Feols(self.native.first_stage()[0], last=set(self._coefnames) - {"Intercept"})

    @property
    def _f_stat_1st_stage(self) -> float:
        return _diagnostics(self.native).first_stage[0][1].statistic

    @property
    def _p_value_1st_stage(self) -> float:
        """pyfixest takes it from the F distribution only if the first stage has no other term."""
        test = _diagnostics(self.native).first_stage[0][1]
        return test.p_value if self._k == 1 else as_chi2(test)[1]

    @property
    def _eff_F(self) -> float:
        """Under iid errors, that of heteroskedastic ones."""
        fit = (
            self.native.with_vcov("hetero") if self.native.inference.name == "iid" else self.native
        )
        effective = _diagnostics(fit).effective_f
        return np.nan if effective is None else effective.statistic


def _diagnostics(fit: Fit) -> IvDiagnostics:
    if fit.iv is None or len(fit.iv.first_stage) != 1:
        raise lacks(
            "diagnostics without exactly one first stage",
            "Use fit.native.iv and fit.native.first_stage().",
        )
    return fit.iv


class Feglm(Regression):
    """A generalised model, as `feglm` returns it. Its `native` is a `fextx.GlmFit`."""

    native: GlmFit
    # A fit that does not converge is an error.
    convergence = True

    def resid(self, type: str | None = None) -> NDArray[np.float64]:
        """The outcome less its mean, for the rows that the fit used.

        For a logit or a probit, ask for `type="response"`: pyfixest gives working residuals there.
        """
        if type is None:
            type = "working" if self.native.family in ("logit", "probit") else "response"
        if check_choice("type", type, ("response", "working")) == "working":
            raise lacks(
                "working residuals",
                "Use resid(type='response'). fit.native.resid has 'pearson' and 'deviance' too.",
            )
        return super().resid()

    @property
    def n_separation_na(self) -> int:
        """The rows that were dropped because the model predicts them perfectly."""
        return self.native.sample.perfect_fit + self.native.sample.separated

    @property
    def _loglik(self) -> float:
        return self.native.loglik

    @property
    def _loglik_null(self) -> float:
        return self.native.loglik_null

    @property
    def _pseudo_r2(self) -> float:
        return self.native.pseudo_r2

    @property
    def _pearson_chi2(self) -> float:
        return self.native.pearson


class Fepois(Feglm):
    """A Poisson model, as `fepois` returns it."""


def adapt(fit: Fit | GlmFit) -> Feols | Feglm:
    if isinstance(fit, GlmFit):
        return Fepois(fit) if fit.family == "poisson" else Feglm(fit)
    return Feiv(fit) if fit._state.model.endogenous else Feols(fit)
