"""Several models side by side. maketables assembles the table."""

from __future__ import annotations

import inspect
import numbers
import os
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, Literal, overload

from fextx._errors import FormulaError
from fextx._messages import nearest
from fextx._report import table_cells, table_columns, table_components, table_formats, table_notes
from fextx._report.alignment import Alignment
from fextx._report.arguments import Patterns, list_names, select_terms
from fextx._report.table_cells import ModelColumn
from fextx._report.table_columns import OwnModel, TableModel
from fextx._report.vocabulary import TIMES, Labels, Vocabulary, check_labels
from fextx._results.coefficients import Entry, EntryKey
from fextx._text import plain

_ALIASES = {"txt": "text", "markdown": "md", "latex": "tex", "htm": "html", "word": "docx"}
_FILE_TYPES = ("text", "md", "csv", "html", "tex", "docx")
_STATISTICS = (
    *("family", "se_type", "N", "n_clusters", "df_resid", "outcome_mean", "outcome_sd"),
    *("r2", "adj_r2", "r2_within", "rmse", "fvalue", "f_pvalue", "fstat_1st"),
    *("cragg_donald", "kleibergen_paap", "effective_f", "hansen_pvalue"),
    *("ll", "deviance", "pseudo_r2", "theta", "aic", "bic"),
)


class _ShownText(str):
    """Text that a prompt shows without quotes, and that a notebook shows as a table."""

    _html: Any = None

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def _repr_html_(self) -> str | None:
        return self._html() if self._html else None


@overload
def etable(
    models: object,
    type: Literal["text", "md", "markdown", "csv", "html", "tex", "latex"] | None = None,
    **options: Any,
) -> str: ...
@overload
def etable(models: object, type: Literal["df", "gt", "docx", "word"], **options: Any) -> Any: ...
def etable(
    models: object,
    type: str | None = None,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    felabels: Mapping[str, str] | None = None,
    variable_labels: bool = True,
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
        models: A `Fit`, a `Fits`, `VarianceComponents`, a result of another package that
            maketables reads, or a list of these.
        type: "text", "md", "csv", "html" or "tex" for a string; "docx" for a Word document; "df"
            for a pandas frame; "gt" for a Great Tables object. By default the suffix of
            `file_name`, or else "text".
        keep: The terms to show, as names or regular expressions, in this order.
        drop: The terms to leave out.
        exact_match: Read `keep` and `drop` as whole names only.
        labels: Other names for terms, levels, columns, outcomes and effects.
        felabels: Other names for effects only.
        variable_labels: False shows columns' names though the data has labels, as Stata files do.
        model_heads: A heading for each model.
        model_stats: Rows of statistics, such as "N", "r2", "r2_within" and "se_type".
        custom_model_stats: More rows, each with a value for every model.
        digits: The decimals of every number. By default three, or up to six if an error needs them.
        coef_fmt: A cell in the notation of maketables, such as "b:.2f* [t:.1f]".
        signif_code: The p-values below which a term gets three, two and one stars; () for none.
        caption: A title.
        notes: The text below the table, in place of the key to the cells, the account of the
            errors, weights and instruments, and the cautions about doubtful errors.
        tab_label: The label of a LaTeX table.
        escape: False passes names, labels and notes to LaTeX as they are.
        file_name: A file to write the table to as well.
        options: Further arguments of `maketables.ETable`, such as `order` and `feorder`.
    """
    kind = _choose_type(type, file_name)
    results = table_columns.list_results(models)
    try:
        import maketables
    except ImportError as error:
        raise ImportError("etable needs maketables: pip install 'fextx[tables]'") from error
    columns = [table_columns.read_model(result, maketables) for result in results]
    _refuse_unknown(options, maketables)
    _check_options(len(columns), model_heads, custom_model_stats, digits, signif_code)
    fits = {at: each.fit for at, each in enumerate(columns, 1) if isinstance(each, OwnModel)}
    alignment = Alignment([each.fit if isinstance(each, OwnModel) else each for each in columns])
    outcomes = [column.outcome for column in columns]
    vocabulary = alignment.vocabulary(outcomes)
    terms = select_terms(alignment, keep, drop, exact_match)
    if "Intercept" not in list_names("keep", keep):
        terms.sort(key=lambda term: term.name == "Intercept")
    terms = _put_first(terms, list_names("order", options.pop("order", None)), vocabulary)
    template = options.pop("cat_template", None)
    template = maketables.ETable.DEFAULT_CAT_TEMPLATE if template is None else template
    spelt_effects = [effect for column in columns for effect in column.effects]
    shown = [*terms, *outcomes, *spelt_effects]
    stored = table_columns.stored_labels(columns, shown) if variable_labels else {}
    effects = _name_effects(spelt_effects, [stored, labels, felabels], options.pop("feorder", None))
    # maketables would take names apart at their colons, so it gets ids, and the names as labels.
    ids = {term.key: f"term{at}" for at, term in enumerate(terms)}
    effect_ids = {key: f"effect{at}" for at, key in enumerate(effects)}
    labelled = Labels(vocabulary, stored, labels)
    names = {ids[term.key]: labelled.of(term, template) for term in terms}
    names.update((effect_ids[key], name) for key, name in effects.items())
    names.update((f"outcome{at}", labelled.of(outcome)) for at, outcome in enumerate(outcomes))
    tables = table_cells.coefficient_tables(columns, alignment.by_fit, ids, digits)
    written = []
    for at, (column, table) in enumerate(zip(columns, tables, strict=True)):
        own_effects = [effect_ids[effect.key] for effect in column.effects]
        written.append(ModelColumn(column, table, f"outcome{at}", own_effects, digits))
    has_errors = any(column.statistic("se_type") != "none" for column in columns)
    if table_components.stand_alone(results):
        has_errors, model_stats = False, ["N"] if model_stats is None else model_stats
    cell = table_cells.cell_format(
        coef_fmt, digits, bool(len(signif_code)), has_errors, options.get("custom_stats") or ()
    )
    more_rows = table_components.rows(results, digits)
    more_rows.update(table_cells.custom_rows(custom_model_stats or {}, digits))
    try:
        table = maketables.ETable(
            written,
            coef_fmt=cell,
            signif_code=list(signif_code) or None,
            order=list(ids.values()),
            feorder=list(effect_ids.values()),
            labels=names,
            cat_template="",
            model_heads=[c.heading for c in columns] if model_heads is None else list(model_heads),
            model_stats=_choose_statistics(columns, model_stats, maketables),
            custom_model_stats=more_rows,
            caption=caption,
            tab_label=tab_label,
            **options,
        )
    except ValueError as error:
        raise FormulaError(str(error)) from error
    table_cells.finish(table)
    # A spreadsheet would take a number in parentheses for a negative one.
    square = kind == "csv" and coef_fmt is None
    if notes is None:
        brackets = "brackets" if square else "parentheses"
        key = table_notes.key_to_cells(signif_code, brackets) if has_errors else ""
        sentences = [
            key if coef_fmt is None else table.notes,
            *table_notes.methods(fits, len(columns), _namer({**stored, **check_labels(labels)})),
            *table_notes.cautions(fits),
            *table_components.notes(results, brackets),
        ]
        notes = " ".join(filter(None, sentences))
    table.notes = notes
    result = _render(table, kind, escape, square, options)
    if file_name is not None:
        _write(result, kind, file_name)
    return result


def _choose_type(asked: str | None, file_name: str | os.PathLike[str] | None) -> str:
    if asked is None:
        asked = "text" if file_name is None else Path(file_name).suffix[1:].lower() or "text"
    kind = _ALIASES.get(asked, asked)
    allowed = _FILE_TYPES if file_name is not None else (*_FILE_TYPES, "df", "gt")
    if kind not in allowed:
        raise FormulaError(f"a table's type must be one of {', '.join(allowed)}, not {asked!r}")
    return kind


def _refuse_unknown(options: Mapping[str, object], maketables: Any) -> None:
    """maketables would take any option, and ignore it."""
    takers = etable, maketables.ETable, maketables.MTable
    known = {name for each in takers for name in inspect.signature(each).parameters}
    known -= {"options", "kwargs", "df", "rgroup_display"}
    for name in options.keys() - known:
        raise TypeError(f"etable has no option {name!r}. {nearest(name, sorted(known))}")


def _check_options(
    models: int,
    model_heads: object,
    custom: Mapping[str, Sequence[object]] | None,
    digits: object,
    signif_code: Sequence[float],
) -> None:
    if isinstance(model_heads, str):
        raise FormulaError(f"model_heads must be a list, as in [{model_heads!r}]")
    for name, values in (custom or {}).items():
        if isinstance(values, str) or not isinstance(values, Sized):
            raise FormulaError(f"the row {name!r} must be a list with a value for each model")
        if len(values) != models:
            raise FormulaError(f"the row {name!r} has {len(values)} values for {models} models")
    whole = isinstance(digits, numbers.Integral) and not isinstance(digits, bool)
    if digits is not None and not (whole and digits in range(18)):
        raise FormulaError(f"digits must be a whole number from 0 to 17, not {digits!r}")
    if not isinstance(signif_code, Sized) or len(signif_code) not in (0, 3):
        raise FormulaError("signif_code must be three p-values in rising order, or ()")


def _choose_statistics(
    models: Sequence[TableModel], asked: Sequence[str] | None, maketables: Any
) -> list[str]:
    known = list(_STATISTICS)
    if not all(isinstance(model, OwnModel) for model in models):
        known += [key for key in maketables.ETable.DEFAULT_STAT_LABELS if key not in known]
    if asked is None:
        defaults = {key for model in models for key in model.default_statistics}
        if any(model.statistic("family") != "OLS" for model in models):
            defaults.add("family")
        return [key for key in known if key in defaults]
    keys = list_names("model_stats", asked)
    for key in keys:
        if key not in known:
            raise FormulaError(f"model_stats may hold {', '.join(known)}, but not {key!r}")
    return keys


def _put_first(terms: list[Entry], typed: Sequence[str], vocabulary: Vocabulary) -> list[Entry]:
    first = dict.fromkeys(frozenset(vocabulary.read(str(name))) for name in typed)
    places = {key: at for at, key in enumerate(first)}
    return sorted(terms, key=lambda term: places.get(term.key, len(places)))


def _name_effects(
    spellings: Sequence[Entry], labels: Sequence[Mapping[str, str] | None], order: Patterns
) -> dict[EntryKey, str]:
    """The label of each row of effects, in the order of the rows."""
    vocabulary = Vocabulary(spellings, joints="^:")
    first: dict[EntryKey, Entry] = {}
    for effect in spellings:
        first.setdefault(effect.key, effect)
    labelled = Labels(vocabulary, *labels)
    return {
        effect.key: labelled.of(effect) if labelled.touch(effect) else plain(effect.name)
        for effect in _put_first(list(first.values()), list_names("feorder", order), vocabulary)
    }


def _namer(labels: Mapping[str, str]) -> table_notes.Namer:
    def name(column: str) -> str:
        parts = [column] if column in labels else column.split("^")
        return TIMES.join(plain(" ".join(str(labels.get(x, x)).split("\n"))) for x in parts)

    return name


def _render(table: Any, kind: str, escape: bool, square: bool, options: Mapping[str, Any]) -> Any:
    def as_html() -> str:
        return table_formats.as_html(table, options.get("gt_style"))

    if kind == "df":
        return table.df.droplevel(0)
    table_formats.head_effects(table)
    if kind == "gt":
        return table_formats.as_great_table(table, options.get("gt_style"))
    if kind == "docx":
        return table_formats.as_word(table, options.get("docx_style"))
    if kind == "tex":
        return _ShownText(table_formats.as_latex(table, escape, options.get("tex_style")))
    if kind == "md":
        return _ShownText(table_formats.as_markdown(table))
    if kind == "csv":
        return _ShownText(table_formats.as_csv(table, square))
    result = _ShownText(table_formats.as_text(table) if kind == "text" else as_html())
    result._html = as_html
    return result


def _write(result: Any, kind: str, file_name: str | os.PathLike[str]) -> None:
    from fextx._sources.files import atomic

    with atomic(file_name) as path:
        if kind == "docx":
            result.save(str(path))
        else:
            # Excel takes a CSV file for UTF-8 only if it starts with a byte order mark.
            encoding = "utf-8-sig" if kind == "csv" else "utf-8"
            path.write_text(result + "\n", encoding=encoding, errors="backslashreplace")
