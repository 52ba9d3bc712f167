"""`feols`, `fepois` and `feglm`, with pyfixest's arguments in pyfixest's order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import polars as pl

from fextx._fitting.feglm import feglm as fit_generalised
from fextx._fitting.feols import feols as fit_linear
from fextx._messages import warn
from fextx._model.description import Family
from fextx._model.family import MOST_STEPS, TOLERANCE
from fextx._model.formula import parse
from fextx._model.options import Keywords, Vcov, VcovKwargs
from fextx._results.fit import BaseFit
from fextx._results.fits import Fits
from fextx._sources.rows import DataLike
from fextx.compat import _arguments
from fextx.compat._arguments import COLLIN_TOL
from fextx.compat._lacking import lacks
from fextx.compat._models import Feglm, Feols, adapt
from fextx.compat._multi import FixestMulti

_Context: TypeAlias = int | Mapping[str, Any] | None
_FixefRm: TypeAlias = Literal["singleton", "none"]
_WeightsType: TypeAlias = Literal["aweights", "fweights"]

_SOLVER = "scipy.linalg.solve"


def feols(
    fml: str,
    data: DataLike,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    ssc: Mapping[str, Any] | None = None,
    fixef_rm: _FixefRm = "singleton",
    collin_tol: float = COLLIN_TOL,
    drop_intercept: bool = False,
    copy_data: bool = True,
    store_data: bool = True,
    lean: bool = False,
    weights_type: _WeightsType = "aweights",
    solver: str = _SOLVER,
    demeaner: object = None,
    demeaner_backend: str | None = None,
    fixef_tol: float | None = None,
    fixef_maxiter: int | None = None,
    use_compression: bool = False,
    reps: int = 100,
    context: _Context = None,
    seed: int | None = None,
    split: str | None = None,
    fsplit: str | None = None,
) -> Feols | FixestMulti:
    """Least squares, or two-stage least squares, with fixed effects. See `fextx.feols`.

    The solution is exact, so `solver`, `demeaner`, `demeaner_backend`, `fixef_tol` and
    `fixef_maxiter` have nothing to choose. A fit holds no matrices for `lean` and `store_data` to
    discard. `reps` and `seed` belong to `use_compression`, which is not offered.
    """
    if use_compression:
        raise lacks("use_compression", "fextx.feols streams data that does not fit in memory.")
    _arguments.check_collin_tol(collin_tol)
    keywords = _keywords(vcov_kwargs, ssc, fixef_rm, split, fsplit)
    keywords.update({"weights": weights, "weights_type": weights_type})
    fitted = fit_linear(
        _arguments.formula(fml, drop_intercept, context),
        _arguments.snapshot(data, copy_data),
        vcov,
        **keywords,
    )
    result: Feols | FixestMulti = _adapted(fitted, drop_intercept)
    return result


def fepois(
    fml: str,
    data: DataLike,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: _WeightsType = "aweights",
    offset: str | None = None,
    ssc: Mapping[str, Any] | None = None,
    fixef_rm: _FixefRm = "singleton",
    iwls_tol: float = TOLERANCE,
    iwls_maxiter: int = MOST_STEPS,
    collin_tol: float = COLLIN_TOL,
    separation_check: Sequence[str] | None = None,
    solver: str = _SOLVER,
    demeaner: object = None,
    demeaner_backend: str | None = None,
    fixef_tol: float | None = None,
    fixef_maxiter: int | None = None,
    drop_intercept: bool = False,
    copy_data: bool = True,
    store_data: bool = True,
    lean: bool = False,
    context: _Context = None,
    split: str | None = None,
    fsplit: str | None = None,
) -> Feglm | FixestMulti:
    """A Poisson model with fixed effects. See `fextx.fepois`, and `feols` for the other options.

    Every separated row is dropped, whichever checks `separation_check` lists.
    """
    _arguments.check_collin_tol(collin_tol)
    _arguments.check_separation(separation_check)
    keywords = _keywords(vcov_kwargs, ssc, fixef_rm, split, fsplit)
    keywords.update({"weights": weights, "weights_type": weights_type})
    fitted = fit_generalised(
        _arguments.formula(fml, drop_intercept, context),
        _arguments.snapshot(data, copy_data),
        "poisson",
        vcov,
        offset=offset,
        iwls_tol=iwls_tol,
        iwls_maxiter=iwls_maxiter,
        **keywords,
    )
    result: Feglm | FixestMulti = _adapted(fitted, drop_intercept)
    return result


def feglm(
    fml: str,
    data: DataLike,
    family: Family,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    ssc: Mapping[str, Any] | None = None,
    fixef_rm: _FixefRm = "singleton",
    iwls_tol: float = TOLERANCE,
    iwls_maxiter: int = MOST_STEPS,
    collin_tol: float = COLLIN_TOL,
    separation_check: Sequence[str] | None = None,
    solver: str = _SOLVER,
    demeaner: object = None,
    demeaner_backend: str | None = None,
    fixef_tol: float | None = None,
    fixef_maxiter: int | None = None,
    drop_intercept: bool = False,
    copy_data: bool = True,
    store_data: bool = True,
    lean: bool = False,
    context: _Context = None,
    split: str | None = None,
    fsplit: str | None = None,
    accelerate: bool = True,
) -> Feglm | FixestMulti:
    """A logit, probit or Gaussian model. See `fextx.feglm`, and `fepois` for the other options."""
    _arguments.check_collin_tol(collin_tol)
    _arguments.check_separation(separation_check)
    fitted = fit_generalised(
        _arguments.formula(fml, drop_intercept, context),
        _arguments.snapshot(data, copy_data),
        family,
        vcov,
        iwls_tol=iwls_tol,
        iwls_maxiter=iwls_maxiter,
        **_keywords(vcov_kwargs, ssc, fixef_rm, split, fsplit),
    )
    result: Feglm | FixestMulti = _adapted(fitted, drop_intercept)
    return result


def _keywords(
    vcov_kwargs: VcovKwargs, ssc: object, fixef_rm: _FixefRm, split: str | None, fsplit: str | None
) -> Keywords:
    return Keywords(
        vcov_kwargs=vcov_kwargs,
        ssc=_arguments.corrections(ssc),
        fixef_rm=fixef_rm,
        split=None if split == fsplit else split,
        fsplit=fsplit,
        # pyfixest's whole sample is the union of the others.
        subset=pl.col(fsplit).is_not_null() if isinstance(fsplit, str) else None,
    )


def _adapted(fitted: Any, drop_intercept: bool) -> Any:
    fits = list(fitted) if isinstance(fitted, Fits) else [fitted]
    for fit in fits:
        if drop_intercept:
            _check_dropped_intercept(fit)
        _warn_of_other_pair(fit)
    _arguments.warn_of_other_factor(fits[0].inference.name, fits[0].spec.ssc)
    return FixestMulti(fitted) if isinstance(fitted, Fits) else adapt(fitted)


def _check_dropped_intercept(fit: BaseFit) -> None:
    """pyfixest codes the factors as if the intercept were there, and the engine as after "0 +"."""
    if fit.spec.effects:
        return
    may_span_intercept = any(
        all(part.has_levels and (part.coding == "full" or part.reference is None) for part in term)
        for term in fit._state.model.slopes
    )
    if may_span_intercept or "Intercept" in fit.coef():
        raise lacks(
            "drop_intercept beside a written 1, or a factor that has no named reference",
            "Write '0 + i(f, ref=...)' to leave out the intercept and one level.",
        )


def _warn_of_other_pair(fit: BaseFit) -> None:
    """The same names would stand for differences from another pair."""
    for [factor, *others] in parse(fit.spec.formula)[0].regressors:
        if factor.partner is None or others:
            continue
        columns = [factor.variable.name, factor.partner.name]
        for term in fit._state.model.slopes:
            is_unanchored = all(part.has_levels and part.reference is None for part in term)
            if is_unanchored and [part.column for part in term] == columns:
                warn(
                    f"{factor.text} does not leave out its first pair of levels, as it does in "
                    "pyfixest, so the coefficients differ. With ref= the two agree."
                )
