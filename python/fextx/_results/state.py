"""What stands behind a `Fit`: the extension's fit, the model it was given, and the rows."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import polars as pl

from fextx import _core
from fextx._errors import DataError
from fextx._messages import warn
from fextx._model.formula import ModelFormula, parse
from fextx._model.options import Resources, vcov_columns
from fextx._progress import Progress
from fextx._sources.expressions import is_row_wise
from fextx._sources.queries import polars_errors
from fextx._sources.recipe import Needs, Recipe
from fextx._sources.rows import Rows, is_path, open_rows

Run = tuple[int | None, Callable[[str], None] | None]


class State:
    """Not a dataclass, so that `dataclasses.asdict(fit)` and Dask's hashing stop here.

    Attributes:
        model: The extension's `_Model`.
        label_types: The type of each column that holds levels.
        expressions: The columns that `ols` computed. None stands for an expression that saving
            lost, and whose name is also that of one of its inputs.
        rows: None once the fit has been saved or pickled, as is `recipe`.
        recipe: That of all the models fitted together, which may share their passes.
        warnings: What Python has to say of the fit, beside the extension's own warnings.
    """

    def __init__(
        self,
        core: _core.Fit,
        formula: ModelFormula,
        model: dict[str, Any],
        label_types: Mapping[str, pl.DataType],
        expressions: Mapping[str, pl.Expr | None],
        resources: Resources | None = None,
        rows: Rows | None = None,
        recipe: Recipe | None = None,
    ) -> None:
        self.core, self.formula, self.model = core, formula, model
        self.label_types, self.expressions = label_types, expressions
        self.resources, self.rows, self.recipe = resources or Resources(), rows, recipe
        self.warnings: tuple[str, ...] = ()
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
        recipe = Recipe.of([self.model], self.formula.derived, predicting=True)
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
        numeric = sources.intersection([*recipe.numbers, *self.formula.numeric_columns])
        kinds = pl.String | pl.Categorical | pl.Enum
        text = frozenset(name for name in sources if isinstance(self.label_types.get(name), kinds))
        needs = Needs(recipe.sources, numeric, sources - numeric, expressions, text)
        read_options = self.resources.read_options if is_path(data) else None
        resources = replace(self.resources, stream=None, read_options=read_options)
        rows = open_rows(data, needs.adding(keep), resources)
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
        return rows, recipe

    def with_vcov(self, vcov: str | dict[str, Any], ssc: dict[str, Any]) -> State:
        rows, recipe, more = self.rows, self.recipe, None
        self.formula.refuse_shadowing(vcov_columns(vcov))
        known = Recipe.of([self.model], {}).labels
        if new := [name for name in vcov_columns(vcov) if name not in known]:
            rows, recipe = self.own_rows()
            if not set(new) <= set(rows.needs.columns):
                rows = rows.adding(new)
            recipe = recipe.adding(new)
            more = rows.data(recipe)
        model = {**self.model, "vcov": vcov, "ssc": ssc}
        with self.running() as run:
            core = self.core.with_vcov(json.dumps(vcov), json.dumps(ssc), more, run)
        kept = self.label_types, self.expressions, self.resources
        state = State(core, self.formula, model, *kept, rows, recipe)
        state.warnings = self.warnings
        return state

    def __deepcopy__(self, _: object) -> State:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.core.to_bytes(), self.formula.text, self.model
        return restore, (*parts, self.label_types, self.expressions, self.warnings)


def restore(
    core: bytes,
    formula: str,
    model: dict[str, Any],
    label_types: Mapping[str, pl.DataType],
    expressions: Mapping[str, pl.Expr | None],
    warnings: Sequence[str] = (),
) -> State:
    state = State(_core.Fit.from_bytes(core), parse(formula)[0], model, label_types, expressions)
    state.warnings = tuple(warnings)
    return state
