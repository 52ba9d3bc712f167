"""The typed parts of a result. Fits make them; import them to annotate your own code."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from fextx._errors import ResourceError
from fextx._memory import available
from fextx._model.description import Ssc

if TYPE_CHECKING:
    import polars as pl
    from scipy.sparse import csr_array

__all__ = [
    "AndersonRubin",
    "BiasCorrection",
    "BootstrapTest",
    "Contrast",
    "EffectiveF",
    "HypothesisTest",
    "Inference",
    "IvDiagnostics",
    "LeaveOutSample",
    "NormalEquations",
    "RankTest",
    "Sample",
    "Shrinkage",
    "SolverReport",
    "SparseMatrix",
    "Spec",
    "Ssc",
]


@dataclass(frozen=True)
class Spec:
    """The model as it was given.

    Under `split` or `fsplit`, `split` is the column and `sample` its level in this fit's rows, as
    text. It is None for the fit of all the rows.
    """

    formula: str
    outcome: str
    effects: tuple[str, ...]
    weights: str | None
    weights_type: Literal["aweights", "fweights"]
    fixef_rm: Literal["singleton", "none"]
    ref: dict[str, Any]
    ssc: Ssc
    connected: Literal["largest", "leave_out"] | None = None
    offset: str | None = None
    subset: str | None = None
    split: str | None = None
    sample: str | None = None
    panel: tuple[str, str] | None = None


@dataclass(frozen=True)
class Sample:
    """The rows that were given and used, and why the others were dropped.

    `missing` and `infinite` count by column, so one row may appear several times in them.
    `incomplete` counts those rows once. `disconnected` counts the rows outside the set that
    `connected` asked for, and `perfect_fit` those that a generalised model lost in levels whose
    outcomes are all zero, or all one. `separated` counts its further rows that some combination of
    regressors and effects predicts perfectly. `excluded` counts the rows outside the `subset`, or
    in other samples of a `split`; no other count includes them.

    Under a staggered treatment, `treated_throughout` counts the rows of cohorts that have none
    before it, and `without_controls` the treated rows that no untreated row can be compared with.
    `never_treated` counts observations that were used.
    """

    rows: int
    used: int
    missing: dict[str, int]
    infinite: dict[str, int]
    incomplete: int
    zero_weight: int
    singletons: int
    disconnected: int = 0
    perfect_fit: int = 0
    separated: int = 0
    treated_throughout: int = 0
    without_controls: int = 0
    never_treated: int = 0
    excluded: int = 0


@dataclass(frozen=True)
class BiasCorrection:
    """How a fit was corrected for the incidental-parameter bias.

    Attributes:
        lags: The earlier outcomes that regressors may respond to.
        unit: The effect whose levels were followed in time, if any was.
        adjusted_errors: Whether the clustered errors have Weidner and Zylkin's adjustment.
    """

    lags: int
    unit: str | None
    adjusted_errors: bool = False


@dataclass(frozen=True, kw_only=True)
class LeaveOutSample(Sample):
    """The leave-one-out connected set that variance components are estimated on.

    Attributes:
        linked: The effect whose levels move, and the one that they move between, as in
            ("worker", "firm"). None for a lone effect.
        movers: The levels of the first that have rows in several of the second.
        matches: The pairs of their levels that share a row.
    """

    linked: tuple[str, str] | None
    movers: int
    matches: int


@dataclass(frozen=True)
class Inference:
    """How the standard errors were made.

    Attributes:
        name: The estimator, such as "iid", "HC1" or "CRV1".
        k: The parameters counted in the small-sample factor.
        df: The degrees of freedom of the t distribution. Infinite for z tests.
        clusters: Each cluster variable with its G. For NW and DK, the time column and its periods.
        k_factor: The factor applied for K.
        g_factor: The factor applied for G.
        lag: The lag of NW and DK.
        unit_leverage: The rows with leverage one that HC2 or HC3 met.
        clipped: Whether a negative eigenvalue of the slopes' covariance was set to zero.
        nested: The effects that are nested in the clusters, and whose levels `k` leaves out.
        term_df: Under CRV2, Satterthwaite's degrees of freedom of each term, which replace `df`.
        cutoff: The cutoff of Conley errors in kilometres, and `kernel` their kernel.
    """

    name: str
    k: int
    df: float
    clusters: list[tuple[str, int]]
    k_factor: float
    g_factor: float
    lag: int | None
    unit_leverage: int
    clipped: bool
    nested: list[str] = field(default_factory=list)
    term_df: dict[str, float] | None = None
    cutoff: float | None = None
    kernel: Literal["uniform", "bartlett"] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"nested": [], **state})  # which a pickle of release 0.1 lacks


@dataclass(frozen=True)
class SolverReport:
    """The solver that ran, on the `reduced_order` unknowns left once an effect was `eliminated`."""

    name: Literal["cholesky", "qr", "sparse", "iterative"]
    residual: float
    iterations: int
    eliminated: str | None
    reduced_order: int


@dataclass(frozen=True)
class HypothesisTest:
    """An F test, or a chi-squared test if `df_denom` is None."""

    statistic: float
    p_value: float
    df_num: float
    df_denom: float | None


@dataclass(frozen=True)
class RankTest:
    """A test that the instruments move every combination of the endogenous regressors.

    Attributes:
        statistic: In its F form: the chi-squared statistic over the number of instruments.
        p_value: Of that chi-squared statistic with `df` degrees of freedom, if the model is not
            identified. A small one does not show that the instruments are strong.
    """

    statistic: float
    p_value: float
    df: float


@dataclass(frozen=True)
class EffectiveF:
    """Montiel Olea and Pflueger's first-stage F.

    Above `critical_value` it shows, at the 5% level, that the bias is under 10% of its worst case.
    """

    statistic: float
    critical_value: float


@dataclass(frozen=True)
class IvDiagnostics:
    """The tests of the instruments. One that does not apply, or cannot be made, is None.

    Attributes:
        first_stage: Each endogenous regressor's F. Large ones do not show that several are
            identified together: `cragg_donald` and `kleibergen_paap` test that.
        sargan: Of the spare instruments. It assumes iid errors, as `wu_hausman` and
            `cragg_donald` do. The others use the fit's errors.
        effective_f: For one endogenous regressor.
        hansen_j: Of the spare instruments.
    """

    first_stage: list[tuple[str, HypothesisTest]]
    sargan: HypothesisTest | None
    wu_hausman: HypothesisTest | None
    cragg_donald: RankTest | None = None
    kleibergen_paap: RankTest | None = None
    effective_f: EffectiveF | None = None
    hansen_j: HypothesisTest | None = None


@dataclass(frozen=True)
class AndersonRubin(HypothesisTest):
    """The test that the endogenous regressors' coefficients are zero, however weak the instruments.

    Attributes:
        intervals: The confidence set, as pairs of ends in rising order. An end may be infinite, and
            the list may be empty. None for several endogenous regressors.
    """

    intervals: list[tuple[float, float]] | None


@dataclass(frozen=True)
class BootstrapTest:
    """The wild cluster bootstrap of one restriction.

    Attributes:
        estimate: The restriction's weighted sum of slopes.
        statistic: Its t statistic under the fit's CRV1 errors.
        p_value: The share of the draws whose statistics are greater in absolute value.
        conf_low: With `conf_high`, the extremes of the values that the same draws do not reject.
        reps: The draws that were made.
        enumerated: Whether they are all the patterns of weights, so that no seed matters.
        warnings: The text of the warnings that the test gave.
    """

    estimate: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float
    reps: int
    enumerated: bool
    warnings: list[str]


@dataclass(frozen=True)
class Contrast:
    """A weighted sum or another function of parameters, with its t test against zero."""

    estimate: float
    std_error: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """An effect's centred levels, drawn towards zero by empirical Bayes.

    Attributes:
        variance: That of the true effects: `raw_variance`, less what the errors add to it. If it
            is not positive, every level is shrunk to zero.
        raw_variance: That of the centred estimates, with each level counted once.
        joint: Whether the covariance of the levels' errors was used.
        levels: The effect's own columns, `n`, the centred `estimate` and its `std_error`, the mean
            `shrunk` and the standard deviation `shrunk_sd` of the true effect given the data, the
            estimate's `reliability`, and its `component`.
        warnings: The text of the warnings that shrinking gave.
    """

    effect: str
    variance: float
    raw_variance: float
    joint: bool
    levels: pl.DataFrame
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A symmetric matrix in compressed rows, with both triangles stored."""

    indptr: NDArray[np.int64]
    indices: NDArray[np.int64]
    data: NDArray[np.float64]

    @property
    def shape(self) -> tuple[int, int]:
        order = len(self.indptr) - 1
        return order, order

    @property
    def nnz(self) -> int:
        return len(self.data)

    def to_dense(self) -> NDArray[np.float64]:
        order = self.shape[0]
        if 8 * order**2 > available():
            raise ResourceError(
                f"A dense matrix of order {order:,} would take {8 * order**2 / 1e9:,.1f} GB. "
                "Use to_scipy()."
            )
        dense = np.zeros(self.shape)
        dense[np.repeat(np.arange(order), np.diff(self.indptr)), self.indices] = self.data
        return dense

    def to_scipy(self) -> csr_array:
        try:
            from scipy.sparse import csr_array
        except ImportError as error:
            raise ImportError("to_scipy() needs SciPy: pip install 'fextx[scipy]'") from error
        return csr_array((self.data, self.indices, self.indptr), shape=self.shape, copy=True)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """X'WX and X'Wy, with a row for each term of `tidy(levels=True)`.

    Attributes:
        matrix_density: The share of the entries of the design X that are not zero.
        operation_density: The share of the operations of a dense X'X that involve no zero.
    """

    names: list[str]
    xtx: SparseMatrix
    xty: NDArray[np.float64]
    rank: int
    matrix_density: float
    operation_density: float
