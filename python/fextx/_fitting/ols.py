"""Fitting from lists of columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import polars as pl

from fextx._errors import FormulaError
from fextx._fitting.estimate import estimate, is_alone, together
from fextx._model.formula.models import EffectSlope
from fextx._model.lists import ColumnLists, formulas_of
from fextx._model.options import Keywords, Vcov, check_options
from fextx._results.fit import Fit
from fextx._results.fits import Fits
from fextx._sources.recipe import Needs
from fextx._sources.rows import DataLike, rows_to_fit

if TYPE_CHECKING:
    from typing_extensions import Unpack

NameOrExpression = str | pl.Expr
# A key is the name of a column, or a tuple of them.
Slopes = Mapping[Any, NameOrExpression | Sequence[NameOrExpression]]


@overload
def ols(
    data: DataLike,
    *,
    y: NameOrExpression,
    x: NameOrExpression | Sequence[NameOrExpression] = (),
    fe: str | Sequence[str] = (),
    interactions: Sequence[Sequence[str]] = (),
    slopes: Slopes | None = None,
    vcov: Vcov = "iid",
    **options: Unpack[Keywords],
) -> Fit: ...
@overload
def ols(
    data: DataLike,
    *,
    y: Sequence[NameOrExpression],
    x: NameOrExpression | Sequence[NameOrExpression] = (),
    fe: str | Sequence[str] = (),
    interactions: Sequence[Sequence[str]] = (),
    slopes: Slopes | None = None,
    vcov: Vcov = "iid",
    **options: Unpack[Keywords],
) -> Fits: ...
def ols(
    data: DataLike,
    *,
    y: NameOrExpression | Sequence[NameOrExpression],
    x: NameOrExpression | Sequence[NameOrExpression] = (),
    fe: str | Sequence[str] = (),
    interactions: Sequence[Sequence[str]] = (),
    slopes: Slopes | None = None,
    vcov: Vcov = "iid",
    **options: Unpack[Keywords],
) -> Fit | Fits:
    """Fits the same models as `feols`, with the same options, from lists of columns.

    Args:
        y: The outcome, as a column's name or a polars expression. A list gives `Fits`, as does
            a split.
        x: The regressors, as names or polars expressions. Text and categorical columns become
            indicators.
        fe: The columns that are fixed effects.
        interactions: Tuples of names. One that names only effects adds their combined effect;
            any other adds regressors.
        slopes: For a column, or a tuple of them, the variables on which each of its levels gets a
            slope. The levels have intercepts too if it is among the effects.
    """
    checked = check_options(vcov, options)
    given_y, given_x = _listed("y", y, (str, pl.Expr)), _listed("x", x, (str, pl.Expr))
    effects = _listed("fe", fe, (str,))
    products = [_listed("An interaction", each, (str,)) for each in _interactions(interactions)]
    if not given_y:
        raise FormulaError("y names no outcome.")
    if any(len(product) < 2 for product in products):
        raise FormulaError("An interaction names two columns or more, as in [('sex', 'race')].")
    given_slopes = _slopes(slopes)
    of_slopes = [each for effect, variable in given_slopes for each in (*effect, variable)]
    taken = {name for name in [*given_y, *given_x, *effects, *of_slopes] if isinstance(name, str)}
    taken.update(checked.settings.vcov.columns, checked.settings.weight_columns)
    expressions: dict[str, pl.Expr] = {}
    regressors = tuple(_named(each, taken, expressions) for each in given_x)
    outcomes = tuple(_named(each, taken, expressions) for each in given_y)
    sloped = tuple(EffectSlope(of, _named(each, taken, expressions)) for of, each in given_slopes)
    lists = ColumnLists(outcomes, regressors, tuple(effects), tuple(map(tuple, products)), sloped)
    needs = Needs.of(formulas_of(lists, frozenset()), checked.settings, expressions)
    rows = rows_to_fit(data, needs, checked.resources)
    # The same columns are read whatever their types, but the names of the terms follow them.
    text = frozenset(filter(rows.is_categorical, lists.crossed_effects))
    fits = estimate(formulas_of(lists, text), rows, checked)
    return fits[0] if isinstance(y, str | pl.Expr) and is_alone(fits) else together(fits)


def _interactions(interactions: object) -> list[Any]:
    if isinstance(interactions, str) or not isinstance(interactions, Iterable):
        raise FormulaError("interactions must be a list of tuples, as in [('sex', 'race')].")
    return list(interactions)


def _slopes(slopes: object) -> list[tuple[tuple[str, ...], NameOrExpression]]:
    """Each effect's columns, with each of its variables."""
    if slopes is None:
        return []
    if not isinstance(slopes, Mapping) or () in slopes:
        raise FormulaError("slopes must be a dictionary by column, as in {'state': ['year']}.")
    return [
        (tuple(_listed("A key of slopes", effect, (str,))), variable)
        for effect, variables in slopes.items()
        for variable in _listed("slopes", variables, (str, pl.Expr))
    ]


def _listed(option: str, given: object, types: tuple[type, ...]) -> list[Any]:
    single = isinstance(given, types) or not isinstance(given, Iterable)
    items: list[Any] = [given] if single else list(given)  # type: ignore[call-overload]
    for item in items:
        if not isinstance(item, types):
            wanted = "column names" + (" or polars expressions" if pl.Expr in types else "")
            raise FormulaError(f"{option} takes {wanted}, not {item!r:.60}.")
    plain = [isinstance(item, pl.Expr) and item.meta.is_column() for item in items]
    return [
        item.meta.output_name() if bare else item for item, bare in zip(items, plain, strict=True)
    ]


def _named(variable: NameOrExpression, taken: set[str], expressions: dict[str, pl.Expr]) -> str:
    """The variable's name in the model. An expression is entered in `expressions`."""
    if isinstance(variable, str):
        return variable
    name = variable.meta.output_name(raise_if_undetermined=False)
    if name is None or variable.meta.has_multiple_outputs():
        raise FormulaError(f"{variable} may give several columns. List them one by one.")
    if name in taken:
        name = str(variable)  # such as the square of a column that is a regressor itself
    expressions[name] = variable
    taken.add(name)
    return name
