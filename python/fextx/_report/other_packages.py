"""Results of other packages, such as statsmodels or pyfixest, which maketables reads for a table.

Only the names of their coefficients are known. These are taken apart as formulaic, patsy and
pyfixest write them, so that a term shares its row with ours.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from fextx._errors import FormulaError
from fextx._model.formula.factors import read_factor
from fextx._model.formula.tokens import Cursor
from fextx._results.coefficients import (
    Entry,
    EntryKey,
    EntryPart,
    PartKey,
    variable_key,
    without_point,
)
from fextx._results.printing.hooks import COLUMNS
from fextx._text import plain

_AT_LEVEL = (re.compile(r"(.+?)\[(?:T\.)?(.*)\]", re.S), re.compile(r"(.+?)::(.*)", re.S))
# By the name of the model's class, or for a GLM that of its family. Any other name stands as it is.
_FAMILIES = {
    **dict.fromkeys(["Feols", "WLS", "PanelOLS", "PooledOLS", "AbsorbingLS"], "OLS"),
    **dict.fromkeys(["Feiv", "IV2SLS"], "2SLS"),
    **{"Fepois": "Poisson", "Felogit": "Logit", "Feprobit": "Probit", "Fegaussian": "Gaussian"},
    "NegativeBinomial": "Negative binomial",
}


class OtherModel:
    """A result that is not ours.

    Attributes:
        table: A row for each of `terms`, with maketables' columns. Those that it lacks are NaN.
    """

    def __init__(self, result: object, maketables: Any) -> None:
        try:
            self._reader = maketables.get_extractor(result)
        except TypeError:
            raise FormulaError(
                "expected the results of feols, ols or feglm, or of a package that maketables "
                f"reads, not {type(result).__name__}"
            ) from None
        self._result = result
        table = self._reader.coef_table(result)
        self.table = table.reindex(columns=list(COLUMNS)).astype(float)
        self.terms = _distinct([_read_term(str(name)) for name in table.index])
        outcome = str(self._reader.depvar(result))
        self.outcome = Entry(outcome, (_read_column(outcome),))
        effects = str(self._reader.fixef_string(result) or "").split("+")
        self.effects = [_read_effect(name) for name in map(str.strip, effects) if name not in "0"]

    @property
    def variable_labels(self) -> Mapping[str, str]:
        return self._ask("var_labels") or {}

    @property
    def default_statistics(self) -> list[str]:
        usual = ["se_type", *(self._ask("default_stat_keys") or ["N", "r2"])]
        return [key for key in usual if self.statistic(key) is not None]

    @property
    def heading(self) -> str:
        """The part of a split sample that it was fitted on."""
        return str(self._ask("sample_split") or "")

    def statistic(self, key: str) -> int | float | str | None:
        value = self._reader.stat(self._result, key)
        if key == "family" and not isinstance(value, str):
            return self._family()
        if value is None:
            return None
        if isinstance(value, str):
            return plain(value.replace("by: ", "by "))
        is_count = key in ("N", "n_clusters", "df_resid", "df_model", "events")
        return int(value) if is_count and float(value).is_integer() else float(value)

    def _family(self) -> str:
        model: Any = getattr(self._result, "model", self._result)
        name = type(model.family if type(model).__name__ == "GLM" else model).__name__
        if name == "IV2SLS" and not model.endog.shape[1]:  # how linearmodels does least squares
            return "OLS"
        return _FAMILIES.get(name, name)

    def _ask(self, question: str) -> Any:
        """A reader need not have every method."""
        method = getattr(self._reader, question, None)
        return method and method(self._result)


def _distinct(terms: list[Entry]) -> list[Entry]:
    """A name that reads like an earlier one keeps a row of its own."""
    found: dict[EntryKey, Entry] = {}
    for term in terms:
        if term.key in found:
            key = PartKey((term.name, len(found)))
            term = Entry(term.name, (EntryPart(key, term.name, term.name),))
        found[term.key] = term
    return list(found.values())


def _read_term(name: str) -> Entry:
    name = "Intercept" if name in ("const", "_cons") else name
    return Entry(name, tuple(map(_read_part, _factors(name))))


def _read_effect(name: str) -> Entry:
    return Entry(name, tuple(map(_read_column, re.split("[:^]", name))))


def _factors(name: str) -> Iterator[str]:
    """Splits at each single colon outside brackets."""
    start = depth = 0
    for sign in re.finditer(r"[(\[]|[)\]]|:+", name):
        depth += (sign[0] in "([") - (sign[0] in ")]")
        if sign[0] == ":" and depth == 0:
            yield name[start : sign.start()]
            start = sign.end()
    yield name[start:]


def _read_part(name: str) -> EntryPart:
    for pattern in _AT_LEVEL:
        if match := pattern.fullmatch(name):
            whole, level = _read_column(match[1]), match[2]
            key = PartKey(whole.key.variable, without_point(level))
            return EntryPart(key, name, whole.column, level)
    return _read_column(name)


def _read_column(name: str) -> EntryPart:
    with suppress(FormulaError):
        cursor = Cursor(name)
        if cursor.peek().kind in ("name", "quoted"):
            variable = read_factor(cursor).variable
            if cursor.peek().kind == "end":
                key = PartKey(variable_key(variable.name, variable.expression))
                return EntryPart(key, name, variable.name)
    return EntryPart(PartKey(name), name, name)
