"""Fitting generalised models from a formula."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fextx._fitting.estimate import estimate_generalised
from fextx._model.description import Family
from fextx._model.family import MOST_STEPS, TOLERANCE, SeparationCheck, check_family, with_offset
from fextx._model.formula.models import read_formula
from fextx._model.options import Keywords, Vcov, check_options
from fextx._results.fits import Fits
from fextx._results.glm_fit import GlmFit
from fextx._sources.recipe import Needs
from fextx._sources.rows import DataLike, rows_to_fit

if TYPE_CHECKING:
    from typing_extensions import Unpack


class GlmKeywords(Keywords, total=False):
    """The keyword options of `feglm`."""

    offset: str | None
    iwls_tol: float
    iwls_maxiter: int
    separation_check: SeparationCheck


def feglm(
    fml: str,
    data: DataLike,
    family: Family,
    vcov: Vcov = "iid",
    *,
    offset: str | None = None,
    iwls_tol: float = TOLERANCE,
    iwls_maxiter: int = MOST_STEPS,
    separation_check: SeparationCheck = True,
    **options: Unpack[Keywords],
) -> GlmFit | Fits[GlmFit]:
    """Fits a generalised linear model with fixed effects by maximum likelihood.

    Levels whose outcomes are all zero, or all one in a binary model, are dropped and counted.
    So are separated rows, which some combination of regressors and effects predicts perfectly.

    Args:
        fml: `outcomes ~ regressors | effects`, as in `feols`.
        data: Whatever `feols` takes. It is never altered.
        family: "poisson", "logit", "probit", "negbin", "gamma" (with the log link) or "gaussian".
        vcov: As in `feols`, but for CRV2 and CRV3.
        offset: A column, or an expression such as "log(pop)", whose coefficient is one.
        iwls_tol: The fit has converged when a step moves no row's linear predictor by more.
        iwls_maxiter: The steps after which it is an error.
        separation_check: False, or a list without "ir", makes separated rows an error instead.
        options: Those of `feols`. A weight scales its row's term of the likelihood.

    Returns:
        A `GlmFit`, or `Fits` of them if the formula has several outcomes or steps, or under a
        split.

    Raises:
        FormulaError: The formula or an option cannot be understood.
        DataError: The data cannot be read, or the outcome is outside the family's range.
        SolverError: The iteration did not converge. The message says why.
        ResourceError: The fit would need more memory than there is.
    """
    formulas = with_offset(read_formula(fml), offset)
    checked = check_options(vcov, options)
    checked = check_family(checked, family, iwls_tol, iwls_maxiter, separation_check)
    rows = rows_to_fit(data, Needs.of(formulas, checked.settings, {}), checked.resources)
    return estimate_generalised(formulas, rows, checked)


def fepois(
    fml: str, data: DataLike, vcov: Vcov = "iid", **options: Unpack[GlmKeywords]
) -> GlmFit | Fits[GlmFit]:
    """`feglm` for a Poisson model. The outcome may be any number that is not negative."""
    return feglm(fml, data, "poisson", vcov, **options)


def fenegbin(
    fml: str, data: DataLike, vcov: Vcov = "iid", **options: Unpack[GlmKeywords]
) -> GlmFit | Fits[GlmFit]:
    """`feglm` for a negative binomial model, whose variance is μ + μ² / `theta`."""
    return feglm(fml, data, "negbin", vcov, **options)
