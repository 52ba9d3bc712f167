"""The extension module. It raises the errors of `fextx._errors`, and never warns by itself.

Every call that takes `run` releases the GIL, works in a thread pool of its own and answers Ctrl-C.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import NotRequired

__version__: str

_Floats: TypeAlias = NDArray[np.float64]
_Frame: TypeAlias = dict[str, Column]
_Center: TypeAlias = Literal["mean", "weighted"] | None
# The number of threads, and a function that is told the current stage ten times a second.
_Simulation: TypeAlias = tuple[float, int] | None  # a tolerance and a seed
_Run: TypeAlias = tuple[int | None, Callable[[str], None] | None]

_RowValue: TypeAlias = Literal["fitted", "link", "residuals", "pearson", "deviance", "leverage"]

@final
class Column:
    """Borrowed values. Null and NaN are missing."""

    @staticmethod
    def from_arrow(source: object) -> Column:
        """From `__arrow_c_stream__`: booleans, numbers to 64 bits, text, dates or timestamps."""
    @staticmethod
    def from_numpy(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Column:
        """From a contiguous, aligned, native vector of booleans, integers, float32 or float64."""
    @staticmethod
    def from_strings(values: Sequence[str | None]) -> Column: ...
    def as_time(self, nanoseconds_per_tick: int) -> Column:
        """These integers as ticks since 1970."""
    def with_labels(self, labels: Column, ordered: bool) -> Column:
        """These integers as positions in `labels`. A negative one is missing."""

# `fextx._model.description` says what the keys of a model mean.
class _Part(TypedDict):
    column: str
    label: str
    coding: Literal["numeric", "treatment", "full", "indicator"]
    reference: _Reference | None
    gives_way: NotRequired[_Reference]
    sources: NotRequired[list[str]]
    levels: NotRequired[dict[Literal["bins", "omit", "keep"], list[dict[str, Any]]]]

_Reference: TypeAlias = Literal["first", "most_frequent"] | dict[Literal["level"], Any]

class _Term(TypedDict):
    parts: list[_Part]

class _Ssc(TypedDict):
    k_adj: bool
    k_fixef: Literal["nonnested", "full", "none"]
    k_exact: bool
    g_adj: bool
    g_df: Literal["min", "conventional"]
    vcov_fix: NotRequired[bool]

# "none", "iid", "hc0", "hc1", "hc2", "hc3", {"crv1": [["a"], ["b", "c"]]} for a + b^c,
# {"crv2": ["a"]}, {"crv3": ["a"]}, {"newey_west": {"time", "panel", "lag"}} or
# {"driscoll_kraay": {"time", "lag"}}, where "panel" and "lag" may be None; or
# {"conley": {"lat", "lon", "cutoff", "kernel"}}.
_Vcov: TypeAlias = str | dict[str, Any]

class _Slope(TypedDict):
    effect: list[str]
    column: str

class _Model(TypedDict):
    outcome: str
    intercept: bool  # ignored when there are effects
    regressors: list[_Term]
    endogenous: list[_Term]
    instruments: list[_Term]
    effects: list[list[str]]  # an effect is named by its columns joined with "^"
    slopes: NotRequired[list[_Slope]]  # named like "f[[x]]", and listed after the effects
    staggered: NotRequired[dict[str, Any]]  # the fields of `Staggered`
    weights: dict[Literal["analytic", "frequency"], str] | None
    vcov: _Vcov
    ssc: _Ssc
    drop_singletons: bool
    connected: NotRequired[Literal["largest", "leave_out"]]
    decomposed: NotRequired[list[str]]
    references: dict[str, _Reference]  # by column, or by the name of a combined effect
    solver: Literal["auto", "cholesky", "qr", "sparse", "iterative"]
    memory_limit: int | None  # bytes that the sums and the solver may take
    family: NotRequired[str]  # given for a generalised model, as is the next
    convergence: NotRequired[dict[Literal["tolerance", "most_steps"], float]]
    keep_separated: NotRequired[bool]
    offset: NotRequired[str]
    offset_columns: NotRequired[list[str]]  # those of the data that it reads; for a saved fit
    subset: NotRequired[str]  # a column that is one in the rows to fit
    # The rest are for a saved fit too.
    condition: NotRequired[dict[str, str]]
    split: NotRequired[dict[str, Any]]
    panel: NotRequired[dict[str, Any]]
    learned: NotRequired[dict[str, Any]]

# The fields, by name, of the class in `fextx.results` that each of these is called after.
_Test: TypeAlias = dict[str, Any]
_Sample: TypeAlias = dict[str, Any]
_Inference: TypeAlias = dict[str, Any]
_SolverReport: TypeAlias = dict[str, Any]
_Iv: TypeAlias = dict[str, Any]

class _Estimates(TypedDict):
    estimate: _Floats
    std_error: _Floats  # NaN where there is none, and so is all that follows from it
    conf_low: _Floats
    conf_high: _Floats

class _Table(_Estimates):
    statistic: _Floats
    p_value: _Floats

class _Terms(_Table):
    term: list[str]

class _Parameters(_Terms):
    simulation_error: _Floats

class _Labels(TypedDict):
    column: str
    values: NDArray[Any] | list[str]  # bool, int64, uint64, float64 or text; one for each level
    nanoseconds_per_tick: int | None  # given for dates and times, whose values are int64 ticks

class _Levels(_Estimates):
    level: list[str] | None  # None where the one column of labels spells it
    labels: list[_Labels]
    n: NDArray[np.uint64]
    is_reference: NDArray[np.bool_]
    component: NDArray[np.uint32]
    simulation_error: _Floats
    note: NDArray[np.uint8]  # none, one row, one cluster, leverage one or below rounding

class _Covariance(TypedDict):
    matrix: _Floats
    noted: int  # the levels that have a note

class _Summary(TypedDict):
    """The keys that Python reads by name. Any other field of `fextx.Fit` is here too."""

    outcome: str
    terms: list[str]
    dropped_terms: list[str]
    effects: list[tuple[str, int]]  # name and number of levels
    rss: float
    residual_sd: float | None
    outcome_mean: float | None
    outcome_sd: float | None
    f_test: _Test | None
    iv: _Iv | None
    glm: dict[str, Any] | None  # the further fields of `fextx.GlmFit`, and `is_count`
    sample: _Sample
    inference: _Inference
    solver: _SolverReport
    timings: list[tuple[str, float]]
    warnings: list[str]

class _Unidentified(TypedDict):
    unseen: int
    unseen_in: list[str]
    unlinked: int
    aliased: int
    infinite: list[tuple[str, int]]

class _Predictions(TypedDict):
    estimate: _Floats
    unidentified: _Unidentified

class _Intervals(_Estimates):
    unidentified: _Unidentified
    understated: int
    pred_low: _Floats
    pred_high: _Floats

class _NormalEquations(TypedDict):
    names: list[str]
    indptr: NDArray[np.int64]  # X'WX in compressed rows, both triangles
    indices: NDArray[np.int64]
    data: _Floats
    xty: _Floats
    rank: int
    matrix_density: float
    operation_density: float

@final
class Fit:
    """A fitted model. After `from_bytes`, whatever needs the rows raises a `DataError`.

    Its terms are those that Python lists: a staggered treatment's averages, and not its cells.
    """

    def summary(self) -> _Summary: ...
    def covariance(self) -> _Floats: ...
    def estimates(self) -> list[tuple[str, float, float]]:
        """Each term with its estimate and error, which spares finding a critical value."""
    def degrees_of_freedom(self) -> list[float]: ...
    def level_groups(self, effect: str) -> int: ...
    def coefficients(self, alpha: float) -> _Terms: ...
    def parameters(self, alpha: float, simulation: _Simulation, run: _Run) -> _Parameters:
        """The intercept, the slopes and every level that is not a reference."""
    def levels(
        self,
        effect: int,
        center: _Center,
        se: bool,
        alpha: float,
        simulation: _Simulation,
        run: _Run,
    ) -> _Levels: ...
    def level_covariance(self, effect: str, labels: str, center: _Center, run: _Run) -> _Covariance:
        """`labels` is JSON: a list of levels, or null for all."""
    def shrink(
        self, effect: str, joint: bool, simulation: _Simulation, run: _Run
    ) -> dict[str, Any]:
        """`labels`, the columns of `Shrinkage.levels`, its variances and its `warnings`."""
    def ranks(
        self, effect: str, component: int | None, alpha: float, seed: int, run: _Run
    ) -> dict[str, Any]:
        """`labels`, `rank`, `rank_low`, `rank_high` and `warnings`."""
    def row_effects(self, frame: _Frame | None, center: _Center, run: _Run) -> list[_Floats]: ...
    def used_rows(self, run: _Run) -> NDArray[np.bool_]: ...
    def seconds_for_level_errors(self, center: _Center, least: float, run: _Run) -> float:
        """What the exact ones will take, unless that is surely less than `least`."""
    def seconds_for_leverages(self, least: float, run: _Run) -> float: ...
    def leverages_within(self, relative: float, seed: int, run: _Run) -> _Floats: ...
    def with_vcov(self, vcov: str, ssc: str, more: Data | None, run: _Run) -> Fit:
        """`vcov` and `ssc` are JSON. `more` is needed when `vcov` names a new column: it holds
        the same rows, with the model's columns and the new ones."""
    def predict(self, frame: _Frame, run: _Run, link: bool = False) -> _Predictions:
        """For new rows, which need only the regressors' and the effects' columns."""
    def predict_interval(
        self, frame: _Frame | None, alpha: float, run: _Run, link: bool = False
    ) -> _Intervals: ...
    def row_values(self, what: _RowValue, frame: _Frame | None, run: _Run) -> _Floats:
        """For the rows in memory, or for one batch of the rows that were streamed."""
    def wald_test(self, rows: list[tuple[dict[str, float], float]], run: _Run) -> _Test:
        """Each restriction is the weights of named parameters, and the value of their sum."""
    def contrast(self, weights: dict[str, float], alpha: float, run: _Run) -> _Table: ...
    def delta_method(self, function: str, alpha: float, run: _Run) -> _Table:
        """`function` is JSON: a postfix `program` on parameters, and any of them as `column`."""
    def wild_bootstrap(
        self,
        restriction: tuple[dict[str, float], float],
        reps: int,
        weights_type: str,
        seed: int,
        alpha: float,
        run: _Run,
    ) -> dict[str, Any]:
        """The fields of `BootstrapTest`. `weights_type` is JSON."""
    def anderson_rubin(self, alpha: float, run: _Run) -> dict[str, Any]: ...
    def first_stages(self, run: _Run) -> list[Fit]: ...
    def average_effects(
        self, variations: str, more: Data | None, alpha: float, run: _Run
    ) -> _Terms: ...
    def bias_corrected(self, lags: int, panel: Lags | None, errors: bool, run: _Run) -> Fit: ...
    def effect_test(self, effect: str, run: _Run) -> _Test: ...
    def normal_equations(self, run: _Run) -> _NormalEquations: ...
    def to_bytes(self) -> bytes: ...
    @staticmethod
    def from_bytes(data: bytes) -> Fit: ...

class _ComponentsSummary(TypedDict):
    table: dict[str, _Floats | list[str]]
    outcome_variance: float
    by_match: bool
    linked: tuple[str, str] | None
    movers: int
    matches: int
    draws: int
    warnings: list[str]

class _Projection(_Terms):
    warnings: list[str]

@final
class Decomposer:
    """Sums the rows of a fit whose model has `decomposed` effects."""

    def __new__(cls, fit: Fit, by_match: bool, run: _Run) -> Decomposer: ...
    def exact_seconds(self, least: float, run: _Run) -> float: ...
    def estimate(self, se: bool, simulation: _Simulation, run: _Run) -> Components: ...

@final
class Components:
    def summary(self) -> _ComponentsSummary: ...
    def project(self, effect: str, terms: str, data: Data, alpha: float, run: _Run) -> _Projection:
        """`terms` is a JSON list of `_Term`. `data` has their columns and the model's."""

@final
class EventStudy:
    def __new__(cls, model: str, study: str, data: Data, run: _Run) -> EventStudy:
        """`model` has the controls. `study` is the crate's `EventStudy` as JSON."""
    def aggregate(self, by: str, run: _Run) -> Fit: ...

def did2s(first_stage: str, treatment: str, terms: str, data: Data, run: _Run) -> Fit:
    """`first_stage` is a JSON `_Model`, and `terms` a JSON list of `_Term`."""

def aggregated(fit: Fit, by: str) -> Fit: ...
def pretrend_test(fit: Fit, run: _Run) -> _Test: ...
def events(fit: Fit) -> dict[str, Any] | None:
    """The fields of `Events`, if the fit has a staggered treatment."""

def unlisted_terms(fit: Fit) -> list[str]:
    """The cells and the averages that tests and contrasts know, beyond the terms."""

def joint_intervals(
    fit: Fit, terms: list[str], alpha: float, seed: int, run: _Run
) -> list[tuple[float, float]]: ...

@final
class Data:
    @staticmethod
    def memory(frame: _Frame) -> Data: ...
    @staticmethod
    def stream(batches: Callable[[], Iterator[_Frame]]) -> Data:
        """`batches` is called once for each pass, from another thread. Its errors pass through."""
    @staticmethod
    def remote(execute: Callable[[bytes], bytes]) -> Data:
        """`execute(task)` returns the `merge` of `accumulate(task, part)` over all the parts."""

@final
class Split:
    """The samples that a column makes of the rows of some `models`, a JSON list of `_Model`."""

    def __new__(cls, models: str, column: str, data: Data, run: _Run) -> Split: ...
    def levels(self) -> list[str]: ...
    def fit(self, level: int, run: _Run) -> list[Fit]: ...

@final
class Lags:
    """`step` is JSON: the length of a period, or null to find it from the times."""

    def __new__(cls, frame: _Frame, unit: str, time: str, step: str, run: _Run) -> Lags: ...
    def step(self) -> str: ...
    def of(self, values: _Floats, periods: int) -> _Floats: ...

def fit(models: str, data: Data, run: _Run) -> list[Fit]:
    """Fits a JSON list of `_Model`. Models with the same rows and effects share their work."""

def sums_of_products(fits: list[Fit]) -> tuple[_Floats, _Floats] | None:
    """The error and total matrices, if the fits are several outcomes on one design and sample."""

def accumulate(task: bytes, batches: Iterator[_Frame], run: _Run) -> bytes: ...
def merge(task: bytes, sums: list[bytes], run: _Run) -> bytes: ...
def cluster_bytes(task: bytes, run: _Run) -> int: ...
def split(task: bytes, sums: bytes, ways: int, run: _Run) -> list[bytes]: ...
def finish(task: bytes, sums: bytes, run: _Run) -> bytes: ...
def cholesky(a: _Floats, run: _Run) -> _Floats: ...
def inverse(r: _Floats, run: _Run) -> _Floats: ...
def inverse_diagonal(r: _Floats, run: _Run) -> _Floats: ...
def restart_meter(cores: int) -> str: ...
def free_memory() -> int: ...
def default_threads() -> int: ...
def lower_thresholds(lowered: bool) -> None:
    """For tests: makes small designs take the paths that are meant for large ones."""
