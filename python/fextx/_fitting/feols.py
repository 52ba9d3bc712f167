"""Fitting from a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import polars as pl

from fextx._fitting.estimate import estimate, one_or_together
from fextx._model.description import Connected, Solver, Ssc
from fextx._model.formula.models import read_formula
from fextx._model.options import Keywords, Vcov, VcovKwargs, advising_on_options, check_options
from fextx._model.read_options import ReadOptions
from fextx._results.fit import Fit
from fextx._results.fits import Fits
from fextx._sources.recipe import Needs
from fextx._sources.rows import DataLike, rows_to_fit


@advising_on_options
def feols(
    fml: str,
    data: DataLike,
    vcov: Vcov = "iid",
    *,
    vcov_kwargs: VcovKwargs = None,
    cluster: str | Sequence[str] | None = None,
    subset: str | pl.Expr | None = None,
    split: str | None = None,
    fsplit: str | None = None,
    panel: Sequence[str] | None = None,
    weights: str | None = None,
    weights_type: Literal["aweights", "fweights"] = "aweights",
    ssc: Ssc | Mapping[str, Any] | None = None,
    fixef_rm: Literal["singleton", "none"] = "singleton",
    connected: Connected | None = None,
    ref: Mapping[str, object] | None = None,
    solver: Solver = "auto",
    threads: int | None = None,
    stream: bool | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
    read_options: ReadOptions | None = None,
) -> Fit | Fits:
    """Fits a linear model with fixed effects by least squares.

    Args:
        fml: `outcomes ~ regressors | effects | endogenous ~ instruments`, as in fixest.
        data: A polars DataFrame or LazyFrame, a pandas DataFrame, an Arrow table, a mapping of
            arrays, or a path, glob or list of paths. It is never altered.
        vcov: "iid", "hetero", "HC0" to "HC3", "NW", "DK", "conley", "none", or clusters as
            `{"CRV1": "a+b"}`, `{"CRV2": "a"}` or `{"CRV3": "a"}`.
        vcov_kwargs: `time_id`, `panel_id` and `lag`, for "NW" and "DK"; `lat`, `lon`, `cutoff` in
            kilometres and `kernel`, for "conley".
        cluster: Short for `vcov={"CRV1": cluster}`. A list clusters in several ways.
        subset: The rows to fit: a condition such as "age >= 25 & sex == 'F'", or a polars
            expression.
        split: A column, or arithmetic on columns, each of whose values gets a fit.
        fsplit: The same, after a fit of all the rows.
        panel: The columns of the unit and the time, for `l(x, k)`, `f(x, k)` and `d(x, k)`.
        weights: The column of weights.
        weights_type: Analytic weights, or frequency weights that count repeated rows.
        ssc: The small-sample corrections, from `fextx.ssc`.
        fixef_rm: Whether to drop, repeatedly, the rows that are alone in a level.
        connected: "largest" keeps the rows of the largest connected set of the two largest effects,
            and "leave_out" a set that stays connected without any one level of the larger.
        ref: The reference level of a column, or `fextx.MOST_FREQUENT`. Otherwise it is the first.
        solver: How to solve the normal equations. "auto" picks the cheapest way.
        threads: The number of threads; by default every core that the process may use.
        stream: Whether to read the rows in batches on every pass. By default the size decides.
        memory_limit: What the fit may take, in bytes or as a size such as "2GB".
        progress: Whether to show the stage on standard error. By default a terminal or a notebook
            shows it after two seconds.
        read_options: How to read a text file whose form cannot be recognised.

    Returns:
        A `Fit`, or `Fits` if the formula has several outcomes or steps, or under a split.

    Raises:
        FormulaError: The formula or an option cannot be understood.
        DataError: The data cannot be read or cannot support the model.
        ResourceError: The fit would need more memory than there is.
    """
    keywords = Keywords(
        vcov_kwargs=vcov_kwargs,
        cluster=cluster,
        subset=subset,
        split=split,
        fsplit=fsplit,
        panel=panel,
        weights=weights,
        weights_type=weights_type,
        ssc=ssc,
        fixef_rm=fixef_rm,
        connected=connected,
        ref=ref,
        solver=solver,
        threads=threads,
        stream=stream,
        memory_limit=memory_limit,
        progress=progress,
        read_options=read_options,
    )
    formulas, options = read_formula(fml), check_options(vcov, keywords)
    rows = rows_to_fit(data, Needs.of(formulas, options.settings, {}), options.resources)
    return one_or_together(estimate(formulas, rows, options))
