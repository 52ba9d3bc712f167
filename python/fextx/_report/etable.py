"""Several models side by side. maketables assembles the table."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

from fextx._errors import FormulaError
from fextx._report import table_formats
from fextx._report.arguments import Models, Patterns, list_fits, select_terms
from fextx._report.hooks import effect_key, joinable, statistic
from fextx._report.layout import decimals_for, number, scale_of
from fextx._text import plain

if TYPE_CHECKING:
    from fextx import Fit

_ALIASES = {"txt": "text", "markdown": "md", "latex": "tex", "htm": "html"}
_TEXT_TYPES = ("text", "md", "html", "tex")
_STATISTICS = (
    *("se_type", "N", "n_clusters", "df_resid", "r2", "adj_r2", "r2_within", "rmse"),
    *("fvalue", "f_pvalue", "fstat_1st"),
)


class _Table(str):
    """Text that a prompt shows without quotes, and that a notebook shows as a table."""

    _html: Any = None

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def _repr_html_(self) -> str | None:
        return self._html() if self._html else None


class _Column:
    """A fit as maketables reads it: the chosen terms, with their numbers already written."""

    def __init__(self, fit: Fit, coefficients: Any) -> None:
        self._fit = fit
        self.__maketables_coef_table__ = coefficients
        self.__maketables_depvar__ = fit.__maketables_depvar__
        self.__maketables_fixef_string__ = fit.__maketables_fixef_string__

    def __maketables_stat__(self, key: str) -> int | str | None:
        value = statistic(self._fit, key)
        if isinstance(value, float):
            return number(value, 3, None if key == "rmse" else 1.0)
        return value


@overload
def etable(
    models: Models,
    type: Literal["text", "md", "markdown", "html", "tex", "latex"] | None = None,
    **options: Any,
) -> str: ...
@overload
def etable(models: Models, type: Literal["df", "gt"], **options: Any) -> Any: ...
def etable(
    models: Models,
    type: str | None = None,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    felabels: Mapping[str, str] | None = None,
    model_heads: Sequence[str] | None = None,
    model_stats: Sequence[str] | None = None,
    custom_model_stats: Mapping[str, Sequence[object]] | None = None,
    digits: int | None = None,
    coef_fmt: str | None = None,
    signif_code: Sequence[float] = (0.01, 0.05, 0.1),
    caption: str | None = None,
    notes: str | None = None,
    tab_label: str | None = None,
    escape: bool = True,
    file_name: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """Put models side by side.

    Args:
        models: A `Fit`, a `Fits`, or a list of either.
        type: "text", "md", "html" or "tex" for a string; "df" for a pandas frame; "gt" for a
            Great Tables object. By default the suffix of `file_name`, or else "text".
        keep: The terms to show, as names or regular expressions, in this order.
        drop: The terms to leave out.
        exact_match: Read `keep` and `drop` as whole names only.
        labels: Other names for columns, outcomes and effects.
        felabels: Other names for effects only.
        model_heads: A heading for each model.
        model_stats: Rows of statistics, such as "N", "r2", "r2_within" and "se_type".
        custom_model_stats: More rows, each with a value for every model.
        digits: Decimals. By default three, or more where a row's errors need them.
        coef_fmt: A cell in the notation of maketables, such as "b:.2f* [t:.1f]".
        signif_code: The p-values below which a term gets three, two and one stars; () for none.
        caption: A title.
        notes: The text below the table, in place of the key to the cells.
        tab_label: The label of a LaTeX table.
        escape: False passes names, labels and notes to LaTeX as they are.
        file_name: A file to write the table to as well.
        options: Further arguments of `maketables.ETable`.
    """
    kind = _choose_type(type, file_name)
    fits = list_fits(models)
    try:
        import maketables
    except ImportError as error:
        raise ImportError("etable needs maketables: pip install 'fextx[tables]'") from error
    _check_options(len(fits), model_stats, custom_model_stats, digits, signif_code)
    terms = select_terms((term for fit in fits for term in fit.coef()), keep, drop, exact_match)
    terms = [plain(term) for term in terms]
    names = {plain(name): label for name, label in (labels or {}).items()}
    effect_names = {**(labels or {}), **(felabels or {})}
    effects = {effect_key(name): name for fit in fits for name in fit.spec.effects}
    defaults = {key for fit in fits for key in fit.__maketables_default_stat_keys__}
    if model_stats is None:
        model_stats = [key for key in _STATISTICS if key in defaults]
    has_errors = any(fit.inference.name != "none" for fit in fits)
    cell = "written_b:s" + "*" * bool(signif_code) + "\n(written_se:s)" * has_errors
    arguments: dict[str, Any] = {
        "coef_fmt": coef_fmt or cell,
        "signif_code": list(signif_code) or None,
        "order": terms,
        "labels": names,
        "felabels": {key: effect_names.get(name, plain(name)) for key, name in effects.items()},
        "feorder": list(effects),
        "model_heads": None if model_heads is None else list(model_heads),
        "model_stats": list(model_stats),
        "custom_model_stats": custom_model_stats and dict(custom_model_stats),
        "caption": caption,
        "tab_label": tab_label,
    }
    columns = _columns(fits, terms, digits)
    try:
        table = maketables.ETable(columns, **(arguments | options))
    except ValueError as error:
        raise FormulaError(str(error)) from error
    if notes is not None:
        table.notes = notes
    elif coef_fmt is None:
        table.notes = _key_to_cells(signif_code) if has_errors else ""
    if kind not in _TEXT_TYPES:
        return table.df.droplevel(0) if kind == "df" else table.make(type="gt")
    result = _render(table, kind, escape)
    if file_name is not None:
        from fextx._files import atomic

        with atomic(file_name) as path:
            Path(path).write_text(result + "\n", encoding="utf-8")
    return result


def _choose_type(asked: str | None, file_name: str | os.PathLike[str] | None) -> str:
    if asked is None:
        asked = "text" if file_name is None else Path(file_name).suffix[1:].lower() or "text"
    kind = _ALIASES.get(asked, asked)
    allowed = _TEXT_TYPES if file_name is not None else (*_TEXT_TYPES, "df", "gt")
    if kind not in allowed:
        raise FormulaError(f"a table's type must be one of {', '.join(allowed)}, not {asked!r}")
    return kind


def _check_options(
    models: int,
    model_stats: Sequence[str] | None,
    custom: Mapping[str, Sequence[object]] | None,
    digits: int | None,
    signif_code: Sequence[float],
) -> None:
    for key in model_stats or ():
        if key not in _STATISTICS:
            raise FormulaError(f"model_stats may hold {', '.join(_STATISTICS)}, but not {key!r}")
    for name, values in (custom or {}).items():
        if len(values) != models:
            raise FormulaError(f"the row {name!r} has {len(values)} values for {models} models")
    if digits is not None and not (isinstance(digits, int) and 0 <= digits <= 17):
        raise FormulaError(f"digits must be a whole number from 0 to 17, not {digits!r}")
    if len(signif_code) not in (0, 3):
        raise FormulaError("signif_code must be three p-values in rising order, or ()")


def _columns(fits: list[Fit], terms: list[str], digits: int | None) -> list[_Column]:
    """A term has the same decimals in every model, enough for two digits of each error."""
    tables = [fit.__maketables_coef_table__ for fit in fits]
    tables = [table[table.index.isin(terms)] for table in tables]
    scales = defaultdict(list)
    for table in tables:
        for term, b, se in zip(table.index, table["b"], table["se"], strict=True):
            scales[term].append(scale_of(b, se))
    decimals = {term: decimals_for(scales[term], significant=2, least=3) for term in scales}

    def written(table: Any, key: str) -> list[str]:
        rows = zip(table.index, table[key], table["se"], strict=True)
        if digits is not None:
            return ["-" if x != x else f"{x:.{digits}f}" for _, x, _ in rows]
        return [number(x, decimals[term], se) for term, x, se in rows]

    tables = [t.assign(written_b=written(t, "b"), written_se=written(t, "se")) for t in tables]
    return [_Column(fit, joinable(table)) for fit, table in zip(fits, tables, strict=True)]


def _key_to_cells(signif_code: Sequence[float]) -> str:
    stars = [f"{'*' * count} p < {p:g}" for count, p in enumerate(reversed(signif_code), 1)]
    return "Standard errors in parentheses." + (f" {', '.join(stars)}." if stars else "")


def _render(table: Any, kind: str, escape: bool) -> _Table:
    if kind == "tex":
        return _Table(table_formats.as_latex(table, escape))
    if kind == "md":
        return _Table(table_formats.as_markdown(table))
    result = _Table((table_formats.as_text if kind == "text" else table_formats.as_html)(table))
    result._html = lambda: table_formats.as_html(table)
    return result
