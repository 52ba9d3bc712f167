"""The results of `did2s` and `event_study`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx import _core
from fextx._errors import DataError, FormulaError
from fextx._messages import warn
from fextx._model.options import check_alpha
from fextx._results import staggered
from fextx._results.fit import BaseFit
from fextx._results.printing.shortcuts import Shortcuts
from fextx._results.staggered import Aggregate
from fextx._results.state import State
from fextx.results import Contrast, HypothesisTest, Inference, Sample, SolverReport, Spec

Estimator: TypeAlias = Literal["imputation", "saturated", "did2s", "twfe"]

_T = TypeVar("_T")
_ALPHA = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class EffectsFit(BaseFit):
    """The estimates of a treatment's effects as a fit without rows, for tables and plots."""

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


@dataclass(frozen=True, eq=False, repr=False)
class StudyFit(EffectsFit):
    """The same with what the estimator knows beyond them.

    Attributes:
        controls: The regressors whose coefficients are not listed, as a formula spells them.
        aggregates: Each aggregate that has been computed. `did2s` has none.
    """

    estimator: Estimator
    controls: str
    aggregates: Mapping[Aggregate, State] = field(default_factory=dict)

    def aggregate(self, by: Aggregate = "period", alpha: float = _ALPHA) -> pl.DataFrame:
        return staggered.tidy(self.aggregates[by].core, alpha)

    def pretrend_test(self) -> HypothesisTest:
        return staggered.pretrend_test(self.aggregates["period"])


class CellSource:
    """Estimates the cells from the rows, which a pickle leaves behind."""

    def __init__(self, estimate: Callable[[], _core.Fit] | None = None) -> None:
        self._estimate = estimate

    def __call__(self) -> _core.Fit:
        if self._estimate is None:
            raise DataError("The cells need the data's rows, which a pickled result does not have.")
        return self._estimate()

    def __deepcopy__(self, _: object) -> CellSource:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return CellSource, ()


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffects(Shortcuts):
    """A treatment's effects, as `did2s` returns them. Its methods are those of `Fit`.

    Attributes:
        estimator: "imputation", "saturated", "did2s" or "twfe".
        nobs: The rows that either stage used.
        n_levels: The number of levels of each effect.
        dropped_terms: The terms that are not identified.
        warnings: The text of the warnings that fitting gave.
    """

    estimator: Estimator
    nobs: int
    n_levels: dict[str, int]
    dropped_terms: list[str]
    sample: Sample
    inference: Inference
    warnings: list[str]
    _fit: StudyFit

    def coef(self) -> dict[str, float]:
        """The estimates, by term."""
        return self._fit.coef()

    def se(self) -> dict[str, float]:
        """The standard errors, by term."""
        return self._fit.se()

    def tstat(self) -> dict[str, float]:
        """The t statistics, by term."""
        return self._fit.tstat()

    def pvalue(self) -> dict[str, float]:
        """The two-sided p-values, by term."""
        return self._fit.pvalue()

    @property
    def covariance(self) -> NDArray[np.float64]:
        """The covariance matrix of `coef()`, in its order."""
        return self._fit.covariance

    def tidy(self, alpha: float = _ALPHA) -> pl.DataFrame:
        """The coefficient table, with intervals at confidence `1 - alpha`."""
        return self._fit.tidy(alpha)

    def confint(
        self,
        alpha: float = _ALPHA,
        *,
        joint: bool = False,
        terms: str | Sequence[str] | None = None,
        seed: int = 0,
    ) -> pl.DataFrame:
        """`term`, `conf_low` and `conf_high`. With `joint` the intervals hold all at once."""
        return self._fit.confint(alpha, joint=joint, terms=terms, seed=seed)

    def wald_test(self, *restrictions: str | Sequence[str], **options: Any) -> HypothesisTest:
        """Tests linear restrictions jointly, such as `"year::0 = year::1"`."""
        return self._fit.wald_test(*restrictions, **options)

    def contrast(self, weights: Mapping[str, float] | str, alpha: float = _ALPHA) -> Contrast:
        """A weighted sum of the terms, or a function of them as a text."""
        return self._fit.contrast(weights, alpha)

    def summary(self) -> None:
        """Prints the table."""
        print(self)

    def __str__(self) -> str:
        return str(self._fit)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} by {self.estimator!r}, {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return self._fit._repr_html_()

    if not TYPE_CHECKING:  # hidden so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> object:
            if name.startswith("__maketables_"):
                return getattr(self._fit, name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


@dataclass(frozen=True, eq=False, repr=False)
class EventStudy(TreatmentEffects):
    """The effects of a staggered treatment by time since it began, from `event_study`."""

    _cells: CellSource

    def aggregate(self, by: Aggregate = "period", alpha: float = _ALPHA) -> pl.DataFrame:
        """The effects in all ("att"), by "period", by "cohort" or in "cells", as in `tidy()`.

        The cells are estimated when they are asked for, from the rows.
        """
        by, alpha = staggered.check_aggregate(by), check_alpha(alpha)
        core = self._cells() if by == "cells" else self._fit.aggregates[by].core
        self._warn_of(core)
        return staggered.tidy(core, alpha)

    def wald_test(self, *restrictions: str | Sequence[str], **options: Any) -> HypothesisTest:
        """Tests linear restrictions on the effects by period, on those by cohort, or on the ATT."""
        return self._ask(lambda fit: fit.wald_test(*restrictions, **options))

    def contrast(self, weights: Mapping[str, float] | str, alpha: float = _ALPHA) -> Contrast:
        """A sum or a function of the effects by period, of those by cohort, or of the ATT."""
        return self._ask(lambda fit: fit.contrast(weights, alpha))

    def _ask(self, question: Callable[[StudyFit], _T]) -> _T:
        """The answer of the first aggregate that has the question's terms."""
        try:
            return question(self._fit)
        except (FormulaError, DataError):
            for state in self._fit.aggregates.values():
                with suppress(FormulaError, DataError):
                    answer = question(replace(self._fit, _state=state))
                    self._warn_of(state.core)
                    return answer
            raise

    def _warn_of(self, aggregate: _core.Fit) -> None:
        for message in aggregate.summary()["warnings"]:
            if message not in self.warnings:
                warn(message)

    def pretrend_test(self) -> HypothesisTest:
        """The test that the effects by period are all zero before the treatment."""
        return self._fit.pretrend_test()
