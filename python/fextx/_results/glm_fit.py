"""The result of fitting one generalised model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._messages import check_choice
from fextx._model.description import Family
from fextx._model.options import check_alpha, check_whole
from fextx._results import predictions
from fextx._results.fit import BaseFit, from_state
from fextx._results.state import State
from fextx._sources.rows import DataLike
from fextx.results import BiasCorrection, HypothesisTest, Inference, Sample, SolverReport, Spec

Scale: TypeAlias = Literal["response", "link"]


@dataclass(frozen=True, eq=False, repr=False)
class GlmFit(BaseFit):
    """A fitted generalised model, as `fepois`, `fenegbin` and `feglm` return it.

    Its coefficients and levels are on the scale of the linear predictor. What it shares with `Fit`
    means the same.

    Attributes:
        loglik: The log-likelihood.
        loglik_null: That of a constant alone on the same rows, without the offset.
        pseudo_r2: McFadden's, `1 - loglik / loglik_null`. Like fixest's, it credits an offset.
        aic: `2K - 2 * loglik`, where K counts `rank` and any theta. `bic` has K ln N for 2K.
        deviance: Twice what the log-likelihood lacks of a perfect fit's, at a dispersion of one.
        pearson: The sum of the squared Pearson residuals.
        dispersion: `pearson / df_resid` for a Gamma or a Gaussian, and otherwise one.
        theta: The negative binomial's size, and `theta_std_error` its error. Otherwise None.
        iterations: The steps of the iteration.
        separated_terms: The regressors that lost their estimates with the separated rows.
        f_test: The joint test of the slopes: chi-squared, unless a dispersion was estimated.
    """

    spec: Spec
    family: Family
    nobs: int
    rank: int
    df_resid: int
    loglik: float
    loglik_null: float
    pseudo_r2: float
    aic: float
    bic: float
    deviance: float
    pearson: float
    dispersion: float
    theta: float | None
    theta_std_error: float | None
    iterations: int
    f_test: HypothesisTest | None
    n_levels: dict[str, int]
    components: int
    dropped_terms: list[str]
    separated_terms: list[str]
    sample: Sample
    inference: Inference
    solver: SolverReport
    timings: dict[str, float]
    warnings: list[str]
    _state: State

    def predict(self, newdata: DataLike = None, type: Scale = "response") -> NDArray[np.float64]:
        """Each row's mean, or its linear predictor; NaN where it was dropped or is not identified.

        Both include the offset, whose columns `newdata` must have.
        """
        if newdata is None:
            return predictions.own_values(self._state, "link" if _is_link(type) else "fitted")
        return predictions.predict(self._state, newdata, _is_link(type))

    def predict_interval(
        self, newdata: DataLike = None, alpha: float = 0.05, type: Scale = "response"
    ) -> pl.DataFrame:
        """Predictions with errors and intervals, which include the effects' uncertainty.

        A mean's limits are those of the linear predictor, taken through the link.
        """
        table = predictions.intervals(self._state, newdata, check_alpha(alpha), _is_link(type))
        return table.drop("pred_low", "pred_high")

    def resid(
        self, type: Literal["response", "pearson", "deviance"] = "response"
    ) -> NDArray[np.float64]:
        """The residual of each input row, in order; NaN where it was dropped."""
        check_choice("type", type, ("response", "pearson", "deviance"))
        return predictions.own_values(self._state, "residuals" if type == "response" else type)

    def bias_corrected(self, lags: int = 0, *, adjust_errors: bool = False) -> GlmFit:
        """A new fit, whose slopes are corrected for the incidental-parameter bias.

        It is for a logit or a probit, and for a Poisson model with effects like
        `exporter^year + importer^year + pair`. In the first two, `lags` allows for regressors that
        respond to so many earlier outcomes of their unit, as a lagged outcome does. They follow the
        unit and the time of the fit's `panel`. In the last, `adjust_errors` also adjusts one-way
        CRV1 errors for each cluster's leverage.
        """
        lags = check_whole("lags", lags, 0, 2**31 - 1)
        state = self._state.bias_corrected(lags, bool(adjust_errors))
        fit = from_state(GlmFit, state)
        fit._warn(given=self.warnings)
        return fit

    @property
    def bias_correction(self) -> BiasCorrection | None:
        """How the slopes were corrected, if this fit came from `bias_corrected`."""
        glm = self._state.core.summary()["glm"]
        own = glm and glm["bias_correction"]
        return BiasCorrection(**own) if own else None


def _is_link(scale: object) -> bool:
    return check_choice("type", scale, ("response", "link")) == "link"
