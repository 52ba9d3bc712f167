"""The members by which `maketables.ETable` reads a model."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fextx._results.coefficients import Entry, EntryPart, coefficients_of
from fextx._results.printing.generalised import FAMILY_NAMES, has_pseudo_r2
from fextx._results.printing.kinds import as_generalised, as_linear
from fextx._results.printing.staggered import estimator_name
from fextx._text import plain
from fextx.results import IvDiagnostics

if TYPE_CHECKING:
    from fextx._results.fit import BaseFit, Fit
    from fextx._results.glm_fit import GlmFit

COLUMNS = {
    "b": "estimate",
    "se": "std_error",
    "t": "statistic",
    "p": "p_value",
    "ci95l": "conf_low",
    "ci95u": "conf_high",
}

# Of the statistics that maketables does not know.
STATISTIC_LABELS = {
    "family": "Model",
    "theta": "Theta",
    "outcome_mean": "Mean of outcome",
    "outcome_sd": "S.d. of outcome",
    "cragg_donald": "Cragg-Donald F",
    "kleibergen_paap": "Kleibergen-Paap F",
    "effective_f": "Effective F",
    "hansen_pvalue": "Hansen's J, p-value",
}

# Wide forms of the signs at which maketables takes a name apart.
_STAND_INS = {ord(sign): ord(sign) + 0xFEE0 for sign in ":[]()"}
_INNERMOST_BRACKETS = re.compile(r"\([^()\[\]]*\)|\[[^()\[\]]*\]")


def _is_balanced(text: str) -> bool:
    count = 1
    while count:
        text, count = _INNERMOST_BRACKETS.subn("", text)
    return not set(text) & set("()[]")


def _column_key(column: str) -> str:
    whole = _is_balanced(column) and not set(column) & set(":[")
    return plain(column if whole else column.translate(_STAND_INS))


def _part_key(part: EntryPart) -> str:
    """The part's name, or another where maketables would split that or misread its level."""
    column = _column_key(part.column)
    if part.level is None:
        return column
    level = part.level if _is_balanced(part.level) else part.level.translate(_STAND_INS)
    misread = (
        column != plain(part.column)
        or level != part.level
        or (part.is_indicator and ":" in level)
        or level.startswith("T.")
    )
    return f"{column}[T.{plain(level)}]" if misread else plain(part.name)


def _term_key(term: Entry) -> str:
    return ":".join(map(_part_key, term.parts))


def _effect_key(effect: str) -> str:
    """An effect's name without the "+" at which maketables would split it."""
    return plain(effect).replace("+", "\N{FULLWIDTH PLUS SIGN}").strip()


def joinable(coefficients: Any) -> Any:
    """maketables formats a column and appends stars, which fails on an empty one of floats."""
    return coefficients if len(coefficients) else coefficients.astype(object)


def coefficient_table(fit: BaseFit, names: list[str]) -> Any:
    """The columns of `tidy()` under the names that maketables has for them."""
    import pandas as pd

    tidy = fit.tidy()
    columns = {key: tidy[name].to_numpy(writable=True) for key, name in COLUMNS.items()}
    return pd.DataFrame(columns, index=pd.Index(names, name="Coefficient", dtype=object))


def statistic(fit: BaseFit, key: str) -> int | float | str | None:
    """The statistic that maketables knows by `key`, or None if this fit has none."""
    clusters = fit.inference.clusters if fit.inference.name.startswith("CRV") else ()
    counts = [count for _, count in clusters]
    names = " + ".join(plain(name) for name, _ in clusters)
    kind = "" if fit.inference.name == "CRV1" else f"{fit.inference.name} "
    summary = fit._state.core.summary()
    values: dict[str, int | float | str | None] = {
        "outcome_mean": summary["outcome_mean"],
        "outcome_sd": summary["outcome_sd"],
        "N": fit.nobs,
        "df_resid": fit.df_resid,
        "fvalue": fit.f_test.statistic if fit.f_test and fit.f_test.df_denom is not None else None,
        "f_pvalue": fit.f_test.p_value if fit.f_test else None,
        "n_clusters": min(counts, default=None),
        "se_type": f"{kind}by {names}" if clusters else fit.inference.name,
    }
    if linear := as_linear(fit):
        values.update(_linear_statistics(linear))
    if glm := as_generalised(fit):
        values.update(_generalised_statistics(glm))
    if estimator := estimator_name(fit):
        values["family"] = f"{values['family']}, {estimator}" if glm else estimator
    return values.get(key)


def _linear_statistics(fit: Fit) -> dict[str, float | str | None]:
    return {
        "family": "2SLS" if fit.iv else "OLS",
        "r2": fit.r2,
        "adj_r2": fit.adj_r2,
        "r2_within": fit.r2_within,
        "rmse": math.sqrt(fit.sigma2) if (sd := fit._residual_sd()) is None else sd,
        **(_instrument_statistics(fit.iv) if fit.iv else {}),
    }


def _instrument_statistics(iv: IvDiagnostics) -> dict[str, float | None]:
    first_stage = [test.statistic for _, test in iv.first_stage]
    return {
        "fstat_1st": float(np.min(first_stage)) if first_stage else None,
        "cragg_donald": iv.cragg_donald.statistic if iv.cragg_donald else None,
        "kleibergen_paap": iv.kleibergen_paap.statistic if iv.kleibergen_paap else None,
        "effective_f": iv.effective_f.statistic if iv.effective_f else None,
        "hansen_pvalue": iv.hansen_j.p_value if iv.hansen_j else None,
    }


def _generalised_statistics(fit: GlmFit) -> dict[str, float | str | None]:
    return {
        "family": FAMILY_NAMES[fit.family] + (", bias-corrected" if fit.bias_correction else ""),
        "ll": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "deviance": fit.deviance,
        "pseudo_r2": fit.pseudo_r2 if has_pseudo_r2(fit) else None,
        "theta": fit.theta,
    }


class MakeTablesHooks:
    """Lets a `Fit` go straight into `maketables.ETable`."""

    __slots__ = ()

    @property
    def __maketables_coef_table__(self) -> Any:
        fit = cast("BaseFit", self)
        names = list(map(_term_key, coefficients_of(fit._state)))
        try:
            return joinable(coefficient_table(fit, names))
        except ImportError as error:
            # Tools that walk an object's attributes expect this error, and no other.
            raise AttributeError("tables need pandas: pip install 'fextx[tables]'") from error

    def __maketables_stat__(self, key: str) -> int | float | str | None:
        return statistic(cast("BaseFit", self), key)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        """The data's own labels, and the true names of columns that were given as stand-ins."""
        fit = cast("BaseFit", self)
        keys = {_effect_key(effect): effect for effect in fit.spec.effects}
        for term in coefficients_of(fit._state):
            keys.update((_column_key(part.column), part.column) for part in term.parts)
        keys[plain(fit.spec.outcome)] = fit.spec.outcome
        labels = {key: fit._state.variable_labels.get(name, name) for key, name in keys.items()}
        return {key: plain(label) for key, label in labels.items() if key != plain(label)}

    @property
    def __maketables_depvar__(self) -> str:
        return plain(cast("BaseFit", self).spec.outcome)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(_effect_key, cast("BaseFit", self).spec.effects)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        inference = cast("BaseFit", self).inference
        clusters = inference.clusters if inference.name.startswith("CRV") else ()
        return {"vcov_type": inference.name, "clustervar": [plain(name) for name, _ in clusters]}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        fit = cast("BaseFit", self)
        keys = ["se_type", "N", "outcome_mean", "r2", "r2_within", "fstat_1st"]
        keys += ["ll", "pseudo_r2", "theta"]
        keys[:0] = [] if statistic(fit, "family") == "OLS" else ["family"]
        return [key for key in keys if statistic(fit, key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return STATISTIC_LABELS
