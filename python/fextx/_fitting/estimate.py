"""From formulas and open rows to fits: the steps that every way of fitting shares."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import polars as pl

from fextx import _core, _memory
from fextx._errors import DataError, FormulaError
from fextx._fitting.references import give_way_at_zero, refer_by_code, share_references
from fextx._fitting.split import Solved, solve
from fextx._model.coding import specify
from fextx._model.description import Model, Part
from fextx._model.encoding import encode_model
from fextx._model.formula import ModelFormula
from fextx._model.options import Options, Resources
from fextx._progress import Progress
from fextx._results.fit import AnyFit, BaseFit, Fit, from_state
from fextx._results.fits import Fits
from fextx._results.glm_fit import GlmFit
from fextx._results.state import State
from fextx._sources.comparisons import Comparison, absence_warning, comparisons_of
from fextx._sources.learning import learn
from fextx._sources.panels import time_warnings
from fextx._sources.recipe import Recipe
from fextx._sources.rows import Rows


def estimate(formulas: Sequence[ModelFormula], rows: Rows, options: Options) -> list[Fit]:
    return _estimate(Fit, formulas, rows, options)


def estimate_generalised(
    formulas: Sequence[ModelFormula], rows: Rows, options: Options
) -> GlmFit | Fits[GlmFit]:
    fits = _estimate(GlmFit, formulas, rows, options)
    return fits[0] if is_alone(fits) else Fits(tuple(fits), None, None)


def _estimate(
    kind: type[AnyFit], formulas: Sequence[ModelFormula], rows: Rows, options: Options
) -> list[AnyFit]:
    formulas = list(map(options.settings.sampled, formulas))
    models = describe(formulas, rows, options)
    recipe = Recipe.to_fit(models)
    samples, failures = _solve(models, rows, recipe, options.resources)
    absent = absence_warnings(rows)
    shared = [*rows.warnings, *time_warnings(options.settings.panel, rows), *failures]
    variable_labels = rows.variable_labels
    fits = []
    for core, formula, model in (
        (core, formula, _of_sample(model, level))
        for level, cores in samples.items()
        for core, formula, model in zip(cores, formulas, models, strict=True)
    ):
        predictors = Recipe.to_predict(model)
        labels = (*predictors.labels, *formula.label_columns)
        scales = {name: rows.time_scale(name) for name in predictors.numeric_sources}
        compared = comparisons_of(formula, rows.needs.expressions) if absent else []
        state = State(
            core,
            model,
            label_types=label_types(labels, model, rows),
            expressions=rows.needs.expressions,
            warnings=[*shared, *(absent[each] for each in compared if each in absent)],
            time_scales={name: scale for name, scale in scales.items() if scale is not None},
            variable_labels=variable_labels,
            resources=options.resources,
            rows=rows,
            recipe=recipe,
        )
        fits.append(from_state(kind, state))
    given: set[str] = set()
    for fit in fits:
        fit._warn(given)
        given.update(fit.warnings)
    return fits


def _of_sample(model: Model, level: str | None) -> Model:
    if (split := model.settings.split) is None:
        return model
    return model.with_settings(replace(model.settings, split=replace(split, level=level)))


def label_types(labels: Sequence[str], model: Model, rows: Rows) -> dict[str, pl.DataType]:
    types = {name: rows.column_type(name).dtype for name in labels if name not in model.derived}
    return types | {name: pl.Enum(how.labels) for name, how in model.derived.items() if how.labels}


def is_alone(fits: Sequence[BaseFit]) -> bool:
    """Whether the call asked for one fit. A split gives `Fits`, however few its samples are."""
    return len(fits) == 1 and fits[0].spec.split is None


def one_or_together(fits: Sequence[Fit]) -> Fit | Fits:
    return fits[0] if is_alone(fits) else together(fits)


def together(fits: Sequence[Fit]) -> Fits:
    sums = _core.sums_of_products([fit._state.core for fit in fits])
    return Fits(tuple(fits), *(sums or (None, None)))


def describe(formulas: Sequence[ModelFormula], rows: Rows, options: Options) -> list[Model]:
    """The models, now that the columns' types are known, with what their transforms learn."""
    settings, limit = options.settings, options.resources.memory_limit
    if limit is not None:
        limit = _memory.left_for_sums(limit, rows.loaded, rows.copies_batches(), len(formulas))
        settings = replace(settings, memory_limit=limit)
    is_categorical = _kind_of_regressors(formulas, rows)
    models = [specify(formula, is_categorical, settings) for formula in formulas]
    if settings.references:
        models = share_references(models, settings.references)
    if (files := rows.files) is not None:
        binary = files.zero_labels
        models = [give_way_at_zero(refer_by_code(each, files.code_of), binary) for each in models]
    return learn([_with_sources(model, rows.needs.expressions) for model in models], rows)


def _kind_of_regressors(formulas: Sequence[ModelFormula], rows: Rows) -> Callable[[str], bool]:
    """A labelled column stays categorical though the subset or the split compares its codes."""
    if (files := rows.files) is None:
        return rows.is_categorical
    choosers = (each for each in (formulas[0].subset, formulas[0].split) if each)
    compared = {name for each in choosers for name in each.columns}
    for formula in formulas if compared else ():
        compared.difference_update(replace(formula, subset=None, split=None).numeric_columns)
    return lambda name: rows.is_categorical(name) or (name in compared and files.is_coded(name))


def _with_sources(model: Model, expressions: Mapping[str, pl.Expr]) -> Model:
    """Says where columns came from, so that an endogenous one is seen inside another term."""

    def sources(name: str) -> list[str]:
        read = model.derived[name].timed_columns if name in model.derived else [name]
        return [source for column in dict.fromkeys(read) for source in inputs(column)]

    def inputs(name: str) -> list[str]:
        return expressions[name].meta.root_names() if name in expressions else [name]

    def traced(part: Part) -> Part:
        return part._replace(sources=tuple(sources(part.column)))

    return model.with_parts(traced) if model.endogenous else model


def _solve(models: Sequence[Model], rows: Rows, recipe: Recipe, resources: Resources) -> Solved:
    encoded = json.dumps(list(map(encode_model, models)))
    try:
        with Progress(resources) as run, rows.working():
            if run.show is not None:
                run.show("preparing the columns")
            return solve(encoded, models[0].settings.split, rows.data(recipe), run)
    except (DataError, FormulaError) as error:
        if not rows.absent:
            raise
        # A mistyped label makes a constant column, which may be why there is no fit.
        causes = " ".join(absence_warnings(rows).values())
        raise type(error)(f"{str(error).rstrip('.')}. {causes}") from None


def absence_warnings(rows: Rows) -> dict[Comparison, str]:
    if not rows.absent:
        return {}
    with rows.working():
        labels = {source: rows.labels(source) for source in {each.source for each in rows.absent}}
    return {each: absence_warning(each, labels[each.source]) for each in sorted(rows.absent)}
