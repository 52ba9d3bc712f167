"""The result of fitting one model."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from fextx._errors import FormulaError
from fextx._messages import nearest, warn
from fextx._model.description import Model, Ssc
from fextx._model.formula.spellings import ByTerm, own_spelling
from fextx._model.options import (
    Center,
    Vcov,
    VcovKwargs,
    check_alpha,
    check_center,
    check_component,
    check_seed,
    check_simulation,
    check_ssc,
    check_vcov,
)
from fextx._results import hypotheses, instruments, predictions, ranking, staggered
from fextx._results import levels as _levels
from fextx._results.average_effects import average_effects
from fextx._results.fits import Fits
from fextx._results.intervals import intervals
from fextx._results.printing.hooks import MakeTablesHooks
from fextx._results.printing.shortcuts import Shortcuts
from fextx._results.printing.summary import summary_html, summary_text
from fextx._results.state import State
from fextx._sources.rows import DataLike
from fextx.results import (
    AndersonRubin,
    BootstrapTest,
    Contrast,
    HypothesisTest,
    Inference,
    IvDiagnostics,
    NormalEquations,
    Sample,
    Shrinkage,
    SolverReport,
    SparseMatrix,
    Spec,
)

AnyFit = TypeVar("AnyFit", bound="BaseFit")

_ALPHA = 0.05
_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False, repr=False)
class BaseFit(MakeTablesHooks, Shortcuts):
    """What linear and generalised fits share. `Fit` describes the attributes."""

    if TYPE_CHECKING:  # each subclass lists its fields, in an order of its own
        spec: Spec
        nobs: int
        rank: int
        df_resid: int
        f_test: HypothesisTest | None
        n_levels: dict[str, int]
        components: int
        dropped_terms: list[str]
        sample: Sample
        inference: Inference
        solver: SolverReport
        timings: dict[str, float]
        warnings: list[str]
        _state: State

    def coef(self) -> dict[str, float]:
        """The estimates of the regressors that were kept, by term."""
        return ByTerm((term, estimate) for term, estimate, _ in self._state.core.estimates())

    def se(self) -> dict[str, float]:
        """The standard errors, by term."""
        return ByTerm((term, error) for term, _, error in self._state.core.estimates())

    def tstat(self) -> dict[str, float]:
        """The t statistics, by term."""
        return self._by_term("statistic")

    def pvalue(self) -> dict[str, float]:
        """The two-sided p-values, by term."""
        return self._by_term("p_value")

    @property
    def covariance(self) -> NDArray[np.float64]:
        """The covariance matrix of `coef()`, in its order."""
        return self._state.core.covariance()

    def tidy(
        self,
        alpha: float = _ALPHA,
        levels: bool = False,
        *,
        tolerance: float | None = None,
        seed: int = 0,
    ) -> pl.DataFrame:
        """The coefficient table, with intervals at confidence `1 - alpha`.

        With `levels` it lists the intercept, the slopes and every level but the references, and
        takes a `tolerance` and a `seed` as `fixef` does.
        """
        request = _levels.Request(True, check_alpha(alpha), check_simulation(tolerance, seed))
        table: Any
        columns: tuple[str, ...] = _COLUMNS
        if levels:
            is_robust = self.inference.name not in ("iid", "none")
            table = _levels.parameters(self._state, len(self.n_levels), is_robust, request)
            columns += () if tolerance is None else ("simulation_error",)
            if self._state.rows is None:
                _levels.warn_of_unsaved_errors(self.inference.name, table, self.coef())
        else:
            if tolerance is not None:
                warn("tolerance applies to the levels' errors alone: add levels=True to get them.")
            table = self._state.core.coefficients(request.alpha)
        terms = pl.Series("term", table["term"], pl.String)
        return pl.DataFrame([terms, *(pl.Series(name, table[name]) for name in columns)])

    def confint(
        self,
        alpha: float = _ALPHA,
        *,
        joint: bool = False,
        terms: str | Sequence[str] | None = None,
        seed: int = 0,
    ) -> pl.DataFrame:
        """`term`, `conf_low` and `conf_high`, at confidence `1 - alpha`, for `terms` or for all.

        With `joint` that is the probability that the intervals all hold at once. They are sup-t
        bands, whose critical value is simulated; `seed` fixes the draws.
        """
        return intervals(self._state, terms, check_alpha(alpha), bool(joint), check_seed(seed))

    def aggregate(self, by: staggered.Aggregate = "period", alpha: float = _ALPHA) -> pl.DataFrame:
        """The effects of `sunab` in all ("att"), by "period", by "cohort" or in "cells".

        The columns are those of `tidy()`. Each cell weighs as much as its rows.
        """
        return staggered.aggregate(self._state, by, check_alpha(alpha))

    def pretrend_test(self) -> HypothesisTest:
        """The test that the effects of `sunab` by period are all zero before the treatment."""
        return staggered.pretrend_test(self._state)

    def fixef(
        self,
        effect: str | None = None,
        *,
        se: bool = False,
        alpha: float = _ALPHA,
        center: Center | None = None,
        tolerance: float | None = None,
        seed: int = 0,
    ) -> pl.DataFrame:
        """A row for every level, with its difference from the reference level.

        Slopes are listed as they are, under an effect like `f[[x]]`, and always with a `note`.

        For one `effect`, the text column `level` gives way to the effect's own columns, which
        join to the data. `se` adds standard errors and intervals, computed when first asked for.

        With `center` the differences are from the "mean" of the levels in each component, or from
        their mean "weighted" by `n`. The reference's own noise then enters no error.

        The errors are exact unless a `tolerance`, such as 0.02, allows simulation where that is
        quicker. At least 99% of each effect's errors then lie within that relative distance of the
        exact ones, and `simulation_error` has each one's relative standard deviation. `seed` fixes
        the draws.
        """
        simulation = check_simulation(tolerance, seed)
        request = _levels.Request(bool(se), check_alpha(alpha), simulation, check_center(center))
        if simulation and not se:
            warn("tolerance applies to the standard errors alone: add se=True to get them.")
        effects = self.spec.effects
        if effect is None:
            return _levels.all_levels(self._state, effects, request)
        effect = self._effect(effect)
        return _levels.one_effect(self._state, effect, effects.index(effect), request)

    def level_covariance(
        self, effect: str, levels: Iterable[Any] | None = None, center: Center | None = None
    ) -> NDArray[np.float64]:
        """The covariance matrix of some `levels`, or of all in the order of `fixef(effect)`.

        `levels` lists their values, with tuples for a combined effect, or is some rows of that
        table. With `center`, the mean is still that of the whole component.
        """
        return ranking.covariance(self._state, self._effect(effect), levels, check_center(center))

    def shrink(
        self, effect: str, *, joint: bool = True, tolerance: float | None = None, seed: int = 0
    ) -> Shrinkage:
        """Draws the centred levels towards zero by empirical Bayes, the noisier the further.

        `joint` uses the covariance of their errors, and otherwise each level's own error alone.
        `tolerance` and `seed` allow simulation as in `fixef`, of `std_error` and `shrunk_sd`.
        """
        simulation = check_simulation(tolerance, seed)
        return ranking.shrink(self._state, self._effect(effect), bool(joint), simulation)

    def ranks(
        self, effect: str, alpha: float = _ALPHA, seed: int = 0, *, component: int | None = None
    ) -> pl.DataFrame:
        """Each level's `rank`, where 1 is the largest, with a confidence set for its true rank.

        All the true ranks lie from `rank_low` to `rank_high` with probability `1 - alpha`. Levels
        can be ranked only within a `component`, of up to 5,000. `seed` fixes the draws.
        """
        checked = check_alpha(alpha), check_seed(seed), check_component(component)
        return ranking.ranks(self._state, self._effect(effect), *checked)

    def with_vcov(
        self: AnyFit,
        vcov: Vcov,
        vcov_kwargs: VcovKwargs = None,
        *,
        ssc: Ssc | Mapping[str, Any] | None = None,
    ) -> AnyFit:
        """The same estimates with other standard errors. `ssc` stays as it was unless given."""
        corrections = check_ssc(self.spec.ssc if ssc is None else ssc)
        state = self._state.with_vcov(check_vcov(vcov, vcov_kwargs), corrections)
        fit = from_state(type(self), state)
        fit._warn(given=self.warnings)
        return fit

    def row_effects(self, *, center: Center | None = None) -> pl.DataFrame:
        """A column for each effect, with `fixef`'s estimate for each input row; NaN if dropped."""
        return predictions.row_effects(self._state, check_center(center))

    def used(self) -> NDArray[np.bool_]:
        """For each input row, in order, whether it is in the sample."""
        return predictions.used(self._state)

    def leverage(self, tolerance: float | None = None, seed: int = 0) -> NDArray[np.float64]:
        """The leverage h of each input row in the full model; NaN where it was dropped.

        `tolerance` and `seed` allow simulation as in `fixef`, and hold for 1 - h as well as for h.
        """
        return predictions.leverages(self._state, check_simulation(tolerance, seed))

    def write_predictions(
        self,
        path: str | os.PathLike[str],
        newdata: DataLike = None,
        *,
        keep: str | Sequence[str] = (),
        effects: bool = False,
        center: Center | None = None,
        used: bool = False,
    ) -> None:
        """Writes a Parquet file with a row for each input row, one batch at a time.

        It has the data's columns named in `keep`, then `prediction`, and `residual` unless
        `newdata` is given. `effects` adds `row_effects(center=center)`, named like `firm_effect`,
        and `used` adds the column `used`.
        """
        kept = [keep] if isinstance(keep, str) else list(dict.fromkeys(keep))
        extras = predictions.Extras(bool(effects), check_center(center), bool(used))
        predictions.write(self._state, path, newdata, kept, extras)

    def wald_test(
        self,
        *restrictions: str | Sequence[str],
        pattern: str | re.Pattern[str] | None = None,
        R: ArrayLike | None = None,
        q: ArrayLike | None = None,
    ) -> HypothesisTest:
        """Tests linear restrictions jointly, such as `"x1 = 2*x2"` and `"occ[T.A] = 0"`.

        A term such as `"C(region)"` or `"poly(x, 3)"` stands for all its coefficients being zero.
        So does a `pattern`, for the terms in which that regular expression or plain text is found.
        `R` has a column for each term of `coef()`, and `q` the value of each row; by default zero.
        """
        return hypotheses.wald_test(self._state, restrictions, pattern, R, q)

    def contrast(self, weights: Mapping[str, float] | str, alpha: float = _ALPHA) -> Contrast:
        """A weighted sum of slopes and levels, named as in `tidy(levels=True)`.

        Or a function of them as a text, such as `"-age / (2 * I(age**2))"`, by the delta method.
        It may use `+ - * / **`, `exp`, `log`, `sqrt` and `abs`.
        """
        return hypotheses.contrast(self._state, weights, alpha)

    def average_effects(
        self, terms: str | Sequence[str] | None = None, alpha: float = _ALPHA
    ) -> pl.DataFrame:
        """The average partial effect of each column of the data, with the columns of `tidy()`.

        It is the derivative of the mean through every interaction and transform, or the difference
        in the mean for a column of zeros and ones, or for a level from its reference. The errors
        include the uncertainty of the fixed effects.

        The average is over the rows that were used, and those that were dropped as fitted perfectly
        or separated, whose effects are zero. Singletons are left out.
        """
        table = average_effects(self._state, terms, check_alpha(alpha))
        names = pl.Series("term", table["term"], pl.String)
        return pl.DataFrame([names, *(pl.Series(name, table[name]) for name in _COLUMNS)])

    def effect_test(self, effect: str) -> HypothesisTest:
        """The test that all the levels of one effect are equal, or its slopes all zero."""
        with self._state.running() as run:
            return HypothesisTest(**self._state.core.effect_test(self._effect(effect), run))

    def summary(self) -> None:
        """Prints the regression table."""
        print(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the fit, without the data's rows, for `fextx.load`.

        Call `fixef(se=True)` first if the file should hold the levels' errors.
        """
        from fextx._results import saving

        saving.write(self._state, path)

    def __str__(self) -> str:
        return summary_text(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.spec.formula!r}, {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return summary_html(self)

    def _warn(self, given: Container[str]) -> None:
        """Gives the warnings, but for those given already, as the readers' are."""
        readers = () if self._state.rows is None else self._state.rows.warnings
        for message in dict.fromkeys(self.warnings):
            if message not in given and message not in readers:
                warn(message)

    def _by_term(self, column: str) -> dict[str, float]:
        table: Mapping[str, Any] = self._state.core.coefficients(_ALPHA)
        return ByTerm(zip(table["term"], table[column].tolist(), strict=True))

    def _effect(self, name: str) -> str:
        for spelling in (name, str(name).replace(":", "^")):
            if (own := own_spelling(spelling, self.spec.effects)) in self.spec.effects:
                return own
        raise FormulaError(f"The model has no effect {name!r}. {nearest(name, self.spec.effects)}")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(BaseFit):
    """A fitted linear model, as `feols` and `ols` return it.

    Attributes:
        nobs: The rows used, or the sum of their frequency weights.
        rank: The free parameters, levels included.
        df_resid: `nobs - rank`.
        rss: The sum of squared residuals.
        sigma2: `rss / df_resid`.
        r2_within: R² once the effects are taken out; None without effects.
        f_test: The joint test of the slopes.
        iv: The diagnostics of two-stage least squares; None for other models.
        n_levels: The number of levels of each effect.
        components: The number of groups of levels that no row links to one another.
        dropped_terms: The regressors that were collinear with earlier ones or with the effects.
        timings: Seconds by stage.
        warnings: The text of the warnings that fitting gave.
    """

    spec: Spec
    nobs: int
    rank: int
    df_resid: int
    rss: float
    sigma2: float
    r2: float
    adj_r2: float
    r2_within: float | None
    f_test: HypothesisTest | None
    iv: IvDiagnostics | None
    n_levels: dict[str, int]
    components: int
    dropped_terms: list[str]
    sample: Sample
    inference: Inference
    solver: SolverReport
    timings: dict[str, float]
    warnings: list[str]
    _state: State

    def predict(self, newdata: DataLike = None) -> NDArray[np.float64]:
        """A prediction for each row, in order; NaN where it was dropped or is not identified."""
        if newdata is None:
            return predictions.own_values(self._state, "fitted")
        return predictions.predict(self._state, newdata)

    def resid(self) -> NDArray[np.float64]:
        """The residual of each input row, in order; NaN where it was dropped."""
        return predictions.own_values(self._state, "residuals")

    def predict_interval(self, newdata: DataLike = None, alpha: float = _ALPHA) -> pl.DataFrame:
        """Predictions, with intervals for the mean (`conf_`) and for a new outcome (`pred_`)."""
        return predictions.intervals(self._state, newdata, check_alpha(alpha))

    def wildboottest(
        self,
        param: str,
        reps: int = 9999,
        *,
        weights_type: Literal["rademacher", "webb"] = "rademacher",
        seed: int = 0,
        alpha: float = _ALPHA,
    ) -> BootstrapTest:
        """The restricted wild cluster bootstrap of a term, or of one restriction like `"x1 = x2"`.

        The fit needs CRV1 errors on one cluster variable. If the weights have no more than `reps`
        patterns, each is taken once. The interval has the values that the draws do not reject.
        """
        return hypotheses.wild_bootstrap(self._state, param, reps, weights_type, seed, alpha)

    def anderson_rubin(self, alpha: float = _ALPHA) -> AndersonRubin:
        """The test and the confidence set that hold however weak the instruments are."""
        return instruments.anderson_rubin(self._state, check_alpha(alpha))

    def first_stage(self) -> Fits[Fit]:
        """Each endogenous regressor's first stage, with this fit's rows, weights and errors."""
        stages = tuple(map(fit_of, instruments.first_stages(self._state)))
        given = set(self.warnings)
        for stage in stages:
            stage._warn(given)
            given.update(stage.warnings)
        return Fits(stages, None, None)

    def normal_equations(self) -> NormalEquations:
        """X'WX and X'Wy in the coding of `tidy(levels=True)`."""
        with self._state.running() as run:
            sums = self._state.core.normal_equations(run)
        return NormalEquations(
            sums["names"],
            SparseMatrix(sums["indptr"], sums["indices"], sums["data"]),
            sums["xty"],
            sums["rank"],
            sums["matrix_density"],
            sums["operation_density"],
        )

    def _residual_sd(self) -> float | None:
        """For an observation of average weight. Some saved fits with weights lack it."""
        known = self._state.core.summary()["residual_sd"]
        is_analytic = self.spec.weights is not None and self.spec.weights_type == "aweights"
        return math.sqrt(self.sigma2) if known is None and not is_analytic else known


def fit_of(state: State) -> Fit:
    return from_state(Fit, state)


def from_state(kind: type[AnyFit], state: State) -> AnyFit:
    """A field of a fit is the summary's value of the same name, unless it is converted here."""
    summary = state.core.summary()
    term_df = None
    if summary["inference"]["name"] == "CRV2":
        term_df = dict(zip(summary["terms"], state.core.degrees_of_freedom(), strict=True))
    timings: dict[str, float] = {}
    for stage, seconds in summary["timings"]:
        timings[stage] = timings.get(stage, 0.0) + seconds
    values: dict[str, Any] = {
        **summary,
        **(summary["glm"] or {}),
        "spec": _spec(state.model),
        "f_test": _test(summary["f_test"]),
        "iv": instruments.diagnostics(summary["iv"]),
        "n_levels": dict(summary["effects"]),
        "sample": Sample(**summary["sample"]),
        "inference": Inference(**summary["inference"], term_df=term_df),
        "solver": SolverReport(**summary["solver"]),
        "timings": timings,
        "warnings": [*state.warnings, *summary["warnings"]],
        "_state": state,
    }
    return kind(*(values[name] for name in kind.__dataclass_fields__))


def _spec(model: Model) -> Spec:
    settings, weights = model.settings, model.settings.weights
    return Spec(
        formula=model.formula,
        outcome=model.outcome,
        effects=model.effect_names,
        weights=None if weights is None else weights.column,
        weights_type="fweights" if weights and weights.kind == "frequency" else "aweights",
        fixef_rm="singleton" if settings.drop_singletons else "none",
        ref=dict(settings.references),
        ssc=settings.ssc,
        connected=settings.connected,
        offset=model.offset,
        subset=settings.subset.text if settings.subset else None,
        split=settings.split.variable.name if settings.split else None,
        sample=settings.split.level if settings.split else None,
        panel=settings.panel.columns if settings.panel else None,
    )


def _test(test: Mapping[str, Any] | None) -> HypothesisTest | None:
    return None if test is None else HypothesisTest(**test)
