"""`summary` and `etable`. maketables assembles the table, as it does for pyfixest."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fextx._errors import FormulaError
from fextx._messages import check_choice
from fextx._report import table_formats
from fextx._sources.files import atomic
from fextx._text import plain
from fextx.compat._estimates import Estimates, list_models
from fextx.compat._extras import require
from fextx.compat._terms import Patterns

_SIGNIF_CODE = (0.001, 0.01, 0.05)


def summary(models: object, digits: int = 3) -> None:
    """Prints each model's coefficients and statistics, and the warnings that fitting gave."""
    print("\n\n".join("\n".join(_lines(model, digits)) for model in list_models(models)))


def _lines(model: Estimates, digits: int) -> Iterator[str]:
    def rounded(number: float) -> str:
        return f"{number:.{digits}f}"

    family, errors = map(model.__maketables_stat__, ("family", "se_type"))
    yield plain(f"{family}: {model._model_name}")
    yield f"Observations: {model._N}    Inference: {errors}"
    sample = model.native.sample
    if dropped := sample.rows - sample.excluded - sample.used:
        yield f"Rows dropped: {dropped} (native.sample says why)"
    if model._coefnames:
        table = model.tidy().drop(columns="Sample", errors="ignore").rename(index=plain)
        yield table.rename_axis(None).to_string(float_format=rounded)
    statistics = {
        "RMSE": model._rmse,
        "R2": model._r2,
        "R2 Within": model._r2_within,
        "Deviance": math.nan if model.deviance is None else model.deviance,
    }
    if known := [f"{name}: {rounded(x)}" for name, x in statistics.items() if not math.isnan(x)]:
        yield "    ".join(known)
    yield from (f"Warning: {plain(message)}" for message in model.native.warnings)


def etable(
    models: object,
    type: str = "gt",
    signif_code: Sequence[float] | None = None,
    coef_fmt: str | None = None,
    custom_stats: Mapping[str, Any] | None = None,
    custom_model_stats: Mapping[str, Sequence[object]] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    cat_template: str | None = None,
    show_fe: bool = True,
    felabels: Mapping[str, str] | None = None,
    fe_present: str = "x",
    fe_absent: str = "-",
    notes: str = "",
    model_heads: Sequence[str] | None = None,
    head_order: str = "dh",
    file_name: str | os.PathLike[str] | None = None,
    *,
    escape: bool = False,
    **kwargs: Any,
) -> Any:
    """Models side by side, in pyfixest's layout. `fextx.etable` describes most options.

    Args:
        type: "gt" for a Great Tables object, "df" for a pandas frame, "html", "tex" or "typst" for
            a string. "md" prints the table and returns None.
        signif_code: The p-values for three, two and one stars: by default 0.001, 0.01 and 0.05.
        escape: Whether to escape names, labels and notes for LaTeX, which pyfixest does not.
        kwargs: Further arguments of `maketables.ETable`.
    """
    check_choice("type", type, ("gt", "df", "md", "html", "tex", "typst"))
    if type == "df" and file_name is not None:
        raise FormulaError("A table of type 'df' is not written to file_name: use its to_csv.")
    listed = list_models(models)
    if model_heads is None:
        model_heads = [_sample_heading(model) for model in listed]
    try:
        table = require("maketables").ETable(
            listed,
            signif_code=list(_SIGNIF_CODE if signif_code is None else signif_code),
            coef_fmt=coef_fmt,
            custom_stats=custom_stats,
            custom_model_stats=custom_model_stats,
            keep=keep,
            drop=drop,
            exact_match=exact_match,
            labels=labels,
            cat_template=cat_template,
            show_fe=show_fe,
            felabels=felabels,
            notes=notes,
            model_heads=model_heads,
            head_order=head_order,
            **kwargs,
        )
    except ValueError as error:
        raise FormulaError(str(error)) from error
    _mark_effects(table, fe_present, fe_absent)
    if type == "df":
        return table.df
    result = _render(table, type, escape, kwargs)
    if file_name is not None:
        with atomic(file_name) as path:
            path.write_text(result.as_raw_html() if type == "gt" else result, encoding="utf-8")
    if type != "md":
        return result
    print(result)
    return None


def _sample_heading(model: Estimates) -> str:
    return "" if model._sample_split_var is None else plain(str(model._sample_split_value))


def _mark_effects(table: Any, present: str, absent: str) -> None:
    marks = dict(zip(table.DEFAULT_FE_MARKER, (present, absent), strict=True))
    is_effect = table.df.index.get_level_values(0) == "fe"
    table.df.iloc[is_effect] = table.df.iloc[is_effect].map(marks.__getitem__).to_numpy()


def _render(table: Any, kind: str, escape: bool, options: Mapping[str, Any]) -> Any:
    if kind == "gt":
        return table_formats.as_great_table(table, options.get("gt_style"))
    if kind == "html":
        return table_formats.as_html(table, options.get("gt_style"))
    if kind == "tex":
        return table_formats.as_latex(table, escape, options.get("tex_style"))
    return table_formats.as_markdown(table) if kind == "md" else table.make(type=kind)
