"""From parsed formulas and open rows to fits: the steps that every way of fitting shares."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import polars as pl

from fextx import _core, _memory
from fextx._errors import DataError, FormulaError
from fextx._messages import nearest, warn
from fextx._model.formula import Expression, ModelFormula, parse
from fextx._model.options import Options
from fextx._progress import Progress
from fextx._results.fit import Fit, fit_of
from fextx._results.fits import Fits
from fextx._results.state import State
from fextx._sources.comparisons import Comparison, absence_warning, comparisons_of
from fextx._sources.recipe import Recipe
from fextx._sources.rows import Rows


def read_formula(text: object) -> Sequence[ModelFormula]:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not a {type(text).__name__}.")
    return parse(text)


def estimate(
    formulas: Sequence[ModelFormula],
    rows: Rows,
    options: Options,
    recode: Callable[[dict[str, Any]], dict[str, Any]] = lambda model: model,
) -> list[Fit]:
    """`recode` may change how a model's terms are coded."""
    resources = options.resources
    limit = resources.memory_limit
    if limit is not None and rows.streamed:
        limit = _memory.left_for_sums(limit)
    settings, references = (
        {**options.settings, "memory_limit": limit},
        options.settings["references"],
    )
    models = [
        recode({**formula.specify(rows.is_categorical, references), **settings})
        for formula in formulas
    ]
    if references:
        _share_references(models, references)
    if rows.files is not None:
        for model in models:
            _refer_by_code(model, rows.files.code_of)
    derived = {name: how for formula in formulas for name, how in formula.derived.items()}
    binary = rows.files.zero_labels if rows.files is not None else {}
    for model in models:
        _annotate(model, derived, rows.needs.expressions, binary)
    recipe = Recipe.of(models, derived)
    try:
        with Progress(resources) as run, rows.working():
            if run[1] is not None:
                run[1]("preparing the columns")
            cores = _core.fit(json.dumps(models), rows.data(recipe), run)
    except (DataError, FormulaError) as error:
        if not rows.absent:
            raise
        # A mistyped label makes a constant column, which may be why there is no fit.
        causes = " ".join(_absence_warnings(rows).values())
        raise type(error)(f"{str(error).rstrip('.')}. {causes}") from None
    absent = _absence_warnings(rows)
    fits = []
    for core, formula, model in zip(cores, formulas, models, strict=True):
        labels = Recipe.of([model], derived, predicting=True).labels
        columns = [name for name in (*labels, *formula.label_columns) if name not in derived]
        types = {name: rows.describe(name)[1] for name in columns}
        state = State(core, formula, model, types, rows.needs.expressions, resources, rows, recipe)
        if absent:
            compared = comparisons_of(formula, rows.needs.expressions)
            state.warnings = tuple(absent[each] for each in compared if each in absent)
        fits.append(fit_of(state))
    for message in dict.fromkeys(message for fit in fits for message in fit.warnings):
        warn(message)
    return fits


def together(fits: Sequence[Fit]) -> Fits:
    sums = _core.sums_of_products([fit._state.core for fit in fits])
    return Fits(tuple(fits), *(sums or (None, None)))


def _absence_warnings(rows: Rows) -> dict[Comparison, str]:
    if not rows.absent:
        return {}
    with rows.working():
        labels = {source: rows.labels(source) for source in {each.source for each in rows.absent}}
    return {each: absence_warning(each, labels[each.source]) for each in sorted(rows.absent)}


def _annotate(
    model: dict[str, Any],
    derived: Mapping[str, Expression],
    expressions: Mapping[str, pl.Expr],
    binary: Collection[str],
) -> None:
    """Tells the extension where columns came from, and which are value-labelled zeros and ones."""

    def sources(name: str) -> list[str]:
        if name in derived:
            return [source for column in derived[name].columns for source in sources(column)]
        return expressions[name].meta.root_names() if name in expressions else [name]

    for term in model["regressors"] + model["endogenous"] + model["instruments"]:
        for part in term["parts"]:
            if model["endogenous"]:
                part["sources"] = sources(part["column"])
            if part["column"] in binary:
                # The unlabelled twin has no column for code 0.
                part["gives_way"] = "first"


def _refer_by_code(model: dict[str, Any], code_of: Callable[[str, str], float | None]) -> None:
    """A labelled column that also serves as a number has its codes for levels."""

    def coded(column: str, reference: Any) -> Any:
        level = reference.get("level") if isinstance(reference, dict) else None
        if not isinstance(level, str) or (code := code_of(column, level)) is None:
            return reference
        return {"level": int(code) if code.is_integer() else code}

    model["references"] = {name: coded(name, each) for name, each in model["references"].items()}
    for term in model["regressors"] + model["endogenous"] + model["instruments"]:
        for part in term["parts"]:
            part["reference"] = coded(part["column"], part["reference"])


def _share_references(models: list[dict[str, Any]], references: Mapping[str, Any]) -> None:
    """Gives each model the references of its own columns, and refuses one that no model has."""
    usable: dict[str, str] = {}
    for model in models:
        terms = model["regressors"] + model["endogenous"] + model["instruments"]
        parts = [part for term in terms for part in term["parts"]]
        names = [part["column"] for part in parts if part["coding"] != "numeric"]
        spellings = {
            joint.join(each): "^".join(each) for each in model["effects"] for joint in ":^"
        }
        spellings.update(zip(names, names, strict=True))
        model["references"] = {
            spellings[name]: level for name, level in references.items() if name in spellings
        }
        usable.update(spellings)
    for name in references:
        if name not in usable:
            raise FormulaError(
                f"ref names {name!r}, which is not an effect or a categorical regressor of the "
                f"model. {nearest(name, dict.fromkeys(usable.values()))}"
            )
