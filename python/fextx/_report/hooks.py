"""The members by which `maketables.ETable` reads a model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, cast

from fextx._text import plain

if TYPE_CHECKING:
    from fextx import Fit

_COLUMNS = {
    "b": "estimate",
    "se": "std_error",
    "t": "statistic",
    "p": "p_value",
    "ci95l": "conf_low",
    "ci95u": "conf_high",
}


def effect_key(effect: str) -> str:
    """An effect's name without the "+" at which maketables would split it."""
    return plain(effect).replace("+", "\N{FULLWIDTH PLUS SIGN}").strip()


def joinable(coefficients: Any) -> Any:
    """maketables formats a column and appends stars, which fails on an empty one of floats."""
    return coefficients if len(coefficients) else coefficients.astype(object)


def statistic(fit: Fit, key: str) -> int | float | str | None:
    """The statistic that maketables knows by `key`, or None if this fit has none."""
    clusters = fit.inference.clusters if fit.inference.name.startswith("CRV") else ()
    counts = [count for _, count in clusters]
    names = " + ".join(plain(name) for name, _ in clusters)
    kind = "" if fit.inference.name == "CRV1" else f"{fit.inference.name} "
    first_stage = [test.statistic for _, test in fit.iv.first_stage] if fit.iv else []
    values: dict[str, int | float | str | None] = {
        "N": fit.nobs,
        "df_resid": fit.df_resid,
        "r2": fit.r2,
        "adj_r2": fit.adj_r2,
        "r2_within": fit.r2_within,
        "rmse": math.sqrt(fit.sigma2),
        "fvalue": fit.f_test.statistic if fit.f_test else None,
        "f_pvalue": fit.f_test.p_value if fit.f_test else None,
        "fstat_1st": min(first_stage, default=None),
        "n_clusters": min(counts, default=None),
        "se_type": f"{kind}by {names}" if clusters else fit.inference.name,
    }
    return values.get(key)


class MakeTablesHooks:
    """Lets a `Fit` go straight into `maketables.ETable`."""

    __slots__ = ()

    @property
    def __maketables_coef_table__(self) -> Any:
        try:
            import pandas as pd
        except ImportError as error:
            # Tools that walk an object's attributes expect this error, and no other.
            raise AttributeError("tables need pandas: pip install 'fextx[tables]'") from error
        tidy = cast("Fit", self).tidy()
        terms = pd.Index([plain(term) for term in tidy["term"]], name="Coefficient", dtype=object)
        columns = {key: tidy[name].to_numpy(writable=True) for key, name in _COLUMNS.items()}
        return joinable(pd.DataFrame(columns, index=terms))

    def __maketables_stat__(self, key: str) -> int | float | str | None:
        return statistic(cast("Fit", self), key)

    @property
    def __maketables_depvar__(self) -> str:
        return plain(cast("Fit", self).spec.outcome)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(effect_key, cast("Fit", self).spec.effects)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        inference = cast("Fit", self).inference
        clusters = inference.clusters if inference.name.startswith("CRV") else ()
        return {"vcov_type": inference.name, "clustervar": [plain(name) for name, _ in clusters]}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        fit = cast("Fit", self)
        optional = {"r2_within": fit.r2_within, "fstat_1st": fit.iv}
        return ["se_type", "N", "r2", *(key for key in optional if optional[key] is not None)]
