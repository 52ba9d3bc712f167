"""The lines of a summary that only a generalised model has."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fextx._results.printing.layout import counted, decimals_for, number

if TYPE_CHECKING:
    from fextx._results.glm_fit import GlmFit

FAMILY_NAMES = {
    "gaussian": "Gaussian",
    "poisson": "Poisson",
    "logit": "Logit",
    "probit": "Probit",
    "negbin": "Negative binomial",
    "gamma": "Gamma",
}
# Pearson's statistic may exceed its degrees of freedom by this factor, and by three of its standard
# deviations, before iid errors are called too small.
_OVERDISPERSED = 1.2
# With more observations than this for each parameter, the bias is a few per cent at most.
_LONG_PANEL = 30


def has_pseudo_r2(fit: GlmFit) -> bool:
    """That of a density changes with the outcome's units, so it is not shown."""
    return fit.family not in ("gaussian", "gamma")


def family_facts(fit: GlmFit) -> Iterator[tuple[str, str]]:
    link = ", log link" if fit.family in ("poisson", "negbin", "gamma") else ""
    yield "Family", FAMILY_NAMES[fit.family] + link
    if fit.spec.offset is not None:
        yield "Offset", fit.spec.offset
    if correction := fit.bias_correction:
        lags = f", with {counted(correction.lags, 'lag')}" if correction.lags else ""
        unit = f", following each {correction.unit} over time" if correction.unit else ""
        yield "Bias correction", f"analytical{unit}{lags}"


def likelihood_facts(fit: GlmFit) -> Iterator[tuple[str, str]]:
    share = f", pseudo R-squared {number(fit.pseudo_r2, 4, 1.0)}" if has_pseudo_r2(fit) else ""
    if share and fit.spec.offset is not None:
        share += " (which credits the offset)"
    yield "Log-likelihood", _significant(fit.loglik, 6) + share
    freedom = counted(fit.df_resid, "degree")
    yield "Deviance", f"{_significant(fit.deviance, 6)} on {freedom} of freedom"
    if not has_pseudo_r2(fit):
        yield "Dispersion", _significant(fit.dispersion, 4)
    if fit.theta is not None:
        error = fit.theta_std_error
        known = "" if error is None or math.isnan(error) else f" ({_significant(error, 3)})"
        yield "Theta", _significant(fit.theta, 4) + known


def family_notes(fit: GlmFit) -> Iterator[str]:
    is_iid, glm = fit.inference.name == "iid", fit._state.core.summary()["glm"]
    if is_iid and fit.family in ("poisson", "negbin") and glm and not glm["is_count"]:
        yield (
            "The outcome is not a count, so iid errors depend on its units. "
            "Use robust or clustered errors."
        )
    elif is_iid and fit.family == "poisson" and fit.df_resid:
        ratio = fit.pearson / fit.df_resid
        if ratio > max(_OVERDISPERSED, 1 + 3 * math.sqrt(2 / fit.df_resid)):
            yield (
                f"The outcome is overdispersed: its variance is {_significant(ratio, 3)} times a "
                "Poisson's, so iid errors are too small. Use robust or clustered errors."
            )
    if fit.bias_correction and fit.bias_correction.adjusted_errors:
        yield "The errors have Weidner and Zylkin's adjustment for each cluster's leverage."
    levels = sum(fit.n_levels.values())
    is_short = fit.nobs < _LONG_PANEL * levels and not fit.bias_correction
    if fit.family in ("logit", "probit", "negbin") and is_short:
        biased = (
            "theta is too large" if fit.family == "negbin" else "the slopes are too far from zero"
        )
        remedy = "" if fit.family == "negbin" else " See bias_corrected()."
        yield (
            f"With {fit.nobs / levels:.1f} observations to a level, {biased} on average: the "
            f"incidental-parameter bias.{remedy}"
        )


def _significant(value: float, digits: int) -> str:
    return number(value, decimals_for([abs(value)], significant=digits, least=0), 0.0)
