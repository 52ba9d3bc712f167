"""What stands behind a `Fit`: the extension's fit, the model it was given, and the rows."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import polars as pl

from fextx import _core
from fextx._errors import DataError
from fextx._messages import warn
from fextx._model.dates import Recount, TimeScale
from fextx._model.description import Model, Ssc, VarianceEstimator
from fextx._model.encoding import decode_model, encode_model, encode_ssc, encode_vcov
from fextx._model.formula.models import refuse_shadowing
from fextx._model.options import Resources
from fextx._progress import Progress, Run
from fextx._sources.expressions import is_row_wise
from fextx._sources.queries import polars_errors
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.rows import Rows, is_path, open_rows


class State:
    """Not a dataclass, so that `dataclasses.asdict(fit)` and Dask's hashing stop here.

    Attributes:
        label_types: The type of each column that holds levels.
        expressions: The columns that `ols` computed. None stands for an expression that saving
            lost, and whose name is also that of one of its inputs.
        warnings: What Python has to say of the fit, beside the extension's own warnings.
        time_scales: How each column of times that served as a number counted them.
        variable_labels: What the data calls its columns, as a Stata file does.
        rows: None once the fit has been saved or pickled, as is `recipe`.
        recipe: That of all the models fitted together, which may share their passes.
    """

    def __init__(
        self,
        core: _core.Fit,
        model: Model,
        *,
        label_types: Mapping[str, pl.DataType],
        expressions: Mapping[str, pl.Expr | None],
        warnings: Sequence[str],
        time_scales: Mapping[str, TimeScale],
        variable_labels: Mapping[str, str] | None = None,
        resources: Resources | None = None,
        rows: Rows | None = None,
        recipe: Recipe | None = None,
    ) -> None:
        self.core = core
        self.model = model
        self.label_types = label_types
        self.expressions = expressions
        self.warnings = tuple(warnings)
        self.time_scales = time_scales
        self.variable_labels = variable_labels or {}
        self.resources = resources or Resources()
        self.rows = rows
        self.recipe = recipe
        self.warned_of_levels = False

    @contextmanager
    def running(self) -> Iterator[Run]:
        with Progress(self.resources) as run:
            if self.rows is None:
                yield run
            else:
                with self.rows.working():
                    yield run

    def own_rows(self) -> tuple[Rows, Recipe]:
        if self.rows is None or self.recipe is None:
            raise DataError(
                "This needs the data's rows, which a saved or pickled fit does not have."
            )
        return self.rows, self.recipe

    def new_rows(self, data: object, keep: Sequence[str] = ()) -> tuple[Rows, Recipe]:
        """The predictors' columns of other data, and `keep`."""
        recipe = Recipe.to_predict(self.model)
        needs = self._needs(recipe)
        read_options = self.resources.read_options if is_path(data) else None
        resources = replace(self.resources, stream=None, read_options=read_options)
        rows = open_rows(data, needs.adding(keep), resources)
        _warn_of_pooling(needs.expressions, rows)
        recounts = {}
        for name in recipe.numeric_sources:
            wanted = self.time_scales.get(name)
            if wanted and (given := rows.time_scale(name)) and given != wanted:
                recounts[name] = Recount(given, wanted)
        return rows, replace(recipe, recounts=recounts)

    def _needs(self, recipe: Recipe) -> Needs:
        """What to read of new rows, so that each column has the role that it had in the fit."""
        expressions = {}
        for name in recipe.sources:
            if name not in self.expressions:
                continue
            if (expression := self.expressions[name]) is None:
                raise DataError(
                    f"{name!r} was a polars expression of the column of the same name, and a "
                    "saved fit keeps no expressions. Give it an alias when fitting, and compute "
                    "that column in the new data."
                )
            expressions[name] = expression
        sources = frozenset(recipe.sources)
        operands = (name for each in self.model.derived.values() for name in each.numeric_columns)
        numeric = sources.intersection([self.model.outcome, *recipe.numbers, *operands])
        kinds = pl.String | pl.Categorical | pl.Enum
        text = frozenset(name for name in sources if isinstance(self.label_types.get(name), kinds))
        return Needs(
            recipe.sources, numeric, sources - numeric, expressions, text, has_lags=recipe.has_lags
        )

    def with_vcov(self, vcov: VarianceEstimator, ssc: Ssc) -> State:
        state, more = copy(self), None
        refuse_shadowing(self.model.derived, vcov.columns)
        known = Recipe.to_fit([self.model]).labels
        if new := [name for name in vcov.columns if name not in known]:
            rows, recipe = self.own_rows()
            if not set(new) <= set(rows.needs.columns):
                rows = rows.adding(new)
            state.rows, state.recipe = rows, recipe.adding(new)
            state.warnings = tuple(dict.fromkeys([*self.warnings, *rows.warnings]))
            state.variable_labels = {**rows.variable_labels, **self.variable_labels}
            more = rows.data(state.recipe)
        with self.running() as run:
            encoded = json.dumps(encode_vcov(vcov)), json.dumps(encode_ssc(ssc))
            state.core = self.core.with_vcov(*encoded, more, run)
        state.model = self.model.with_settings(replace(self.model.settings, vcov=vcov, ssc=ssc))
        state.warned_of_levels = False
        return state

    def bias_corrected(self, lags: int, adjust_errors: bool) -> State:
        state, panel, placed = copy(self), self.model.settings.panel, None
        if lags and panel and self.rows is not None and not self.rows.streamed:
            [table] = self.rows.tables()
            placed = table.lags(panel)
        with self.running() as run:
            state.core = self.core.bias_corrected(lags, placed, adjust_errors, run)
        state.warned_of_levels = False
        return state

    def dropped_terms(self) -> dict[str, str]:
        """The regressors without an estimate, each as "collinear" or as "separated"."""
        summary = self.core.summary()
        separated = summary["glm"]["separated_terms"] if summary["glm"] else ()
        collinear = dict.fromkeys(summary["dropped_terms"], "collinear")
        return collinear | dict.fromkeys(separated, "separated")

    def __copy__(self) -> State:
        """The default would go by way of `__reduce__`, and lose the rows."""
        state = object.__new__(State)
        vars(state).update(vars(self))
        return state

    def __deepcopy__(self, _: object) -> State:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (
            self.core.to_bytes(),
            self.model.formula,
            encode_model(self.model),
            self.label_types,
            self.expressions,
            self.warnings,
            {name: tuple(scale) for name, scale in self.time_scales.items()},
            self.variable_labels,
        )


def restore(
    core: bytes,
    formula: str,
    model: object,
    label_types: Mapping[str, pl.DataType],
    expressions: Mapping[str, pl.Expr | None],
    warnings: Sequence[str] = (),
    time_scales: Mapping[str, tuple[int, int]] | None = None,
    variable_labels: Mapping[str, str] | None = None,
) -> State:
    """Pickles call this, so it can gain only arguments that have defaults."""
    return State(
        _core.Fit.from_bytes(core),
        decode_model(formula, model),
        label_types=label_types,
        expressions=expressions,
        warnings=warnings,
        time_scales={name: TimeScale(*scale) for name, scale in (time_scales or {}).items()},
        variable_labels=variable_labels,
    )


def _warn_of_pooling(expressions: Mapping[str, pl.Expr], rows: Rows) -> None:
    with polars_errors():
        pooled = [
            name for name, how in expressions.items() if not is_row_wise(how, rows.input_types)
        ]
    if pooled:
        warn(
            f"A row's value of {' and '.join(map(repr, pooled))} may depend on the other rows, "
            "as a mean, a shift or a rank does. It is computed anew from the new rows alone, "
            "so it need not mean what it did in the fit. Compute the column before fitting."
        )
