"""Fitting from lists of columns, by writing the formula that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import polars as pl

from fextx._errors import FormulaError
from fextx._fitting.estimate import estimate, read_formula, together
from fextx._model.formula import quote
from fextx._model.options import Keywords, Vcov, check_options, vcov_columns
from fextx._results.fit import Fit
from fextx._results.fits import Fits
from fextx._sources.recipe import Needs
from fextx._sources.rows import DataLike, open_rows

if TYPE_CHECKING:
    from typing_extensions import Unpack

Variable = str | pl.Expr


@overload
def ols(
    data: DataLike,
    *,
    y: Variable,
    x: Variable | Sequence[Variable] = (),
    fe: str | Sequence[str] = (),
    interactions: Sequence[Sequence[str]] = (),
    vcov: Vcov = "iid",
    **options: Unpack[Keywords],
) -> Fit: ...
@overload
def ols(
    data: DataLike,
    *,
    y: Sequence[Variable],
    x: Variable | Sequence[Variable] = (),
    fe: str | Sequence[str] = (),
    interactions: Sequence[Sequence[str]] = (),
    vcov: Vcov = "iid",
    **options: Unpack[Keywords],
) -> Fits: ...
def ols(
    data: DataLike,
    *,
    y: Variable | Sequence[Variable],
    x: Variable | Sequence[Variable] = (),
    fe: str | Sequence[str] = (),
    interactions: Sequence[Sequence[str]] = (),
    vcov: Vcov = "iid",
    **options: Unpack[Keywords],
) -> Fit | Fits:
    """Fits the same models as `feols`, with the same options, from lists of columns.

    Args:
        y: The outcome, as a column's name or a polars expression. A list gives `Fits`.
        x: The regressors, as names or polars expressions. Text and categorical columns become
            indicators.
        fe: The columns that are fixed effects.
        interactions: Tuples of names. One that names only effects adds their combined effect;
            any other adds regressors.
    """
    checked = check_options(vcov, options)
    given_y, given_x = _listed("y", y, (str, pl.Expr)), _listed("x", x, (str, pl.Expr))
    effects = _listed("fe", fe, (str,))
    products = [_listed("An interaction", each, (str,)) for each in _interactions(interactions)]
    if not given_y:
        raise FormulaError("y names no outcome.")
    if any(len(product) < 2 for product in products):
        raise FormulaError("An interaction names two columns or more, as in [('sex', 'race')].")
    taken = {name for name in [*given_y, *given_x, *effects] if isinstance(name, str)}
    taken.update(vcov_columns(checked.settings["vcov"]))
    taken.update((checked.settings["weights"] or {}).values())
    expressions: dict[str, pl.Expr] = {}
    regressors = [_named(each, taken, expressions) for each in given_x]
    outcomes = [_named(each, taken, expressions) for each in given_y]

    def formula(is_text: Callable[[str], bool]) -> str:
        return _formula(outcomes, regressors, effects, products, is_text)

    needs = Needs.of(read_formula(formula(lambda _: False)), checked.settings, expressions)
    rows = open_rows(data, needs, checked.resources)
    formulas = read_formula(formula(rows.is_categorical))
    fits = estimate(formulas, rows, checked, partial(_without_absorbed_margins, regressors))
    return fits[0] if isinstance(y, str | pl.Expr) else together(fits)


def _interactions(interactions: object) -> list[Any]:
    if isinstance(interactions, str) or not isinstance(interactions, Iterable):
        raise FormulaError("interactions must be a list of tuples, as in [('sex', 'race')].")
    return list(interactions)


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


def _named(variable: Variable, taken: set[str], expressions: dict[str, pl.Expr]) -> str:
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


def _formula(
    outcomes: list[str],
    regressors: list[str],
    effects: list[str],
    products: list[list[str]],
    is_text: Callable[[str], bool],
) -> str:
    def factor(name: str) -> str:
        return f"C({quote(name)})" if name in effects and not is_text(name) else quote(name)

    terms, absorbed = list(map(quote, regressors)), list(map(quote, effects))
    for product in products:
        if set(product) <= set(effects):
            absorbed.append("^".join(map(quote, product)))
        elif len(set(product)) == 1:  # a formula would read x:x as x
            terms.append(f"I({quote(product[0])}**{len(product)})")
        else:
            terms.append(":".join(map(factor, product)))
    text = f"{' + '.join(map(quote, outcomes))} ~ {' + '.join(terms) or '1'}"
    return f"{text} | {' + '.join(absorbed)}" if absorbed else text


def _without_absorbed_margins(listed: list[str], model: dict[str, Any]) -> dict[str, Any]:
    """Leaves the indicators of `occ` out of `sex:occ` when `occ` is an effect.

    A formula adds them, as a term or by coding `sex` in full, because no regressor spans them.
    The effect does, so they would only be dropped as collinear. `listed` are the user's own terms.
    """
    absorbed = [set(effect) for effect in model["effects"]]

    def recoded(part: dict[str, Any], parts: list[dict[str, Any]]) -> dict[str, Any]:
        others = [other for other in parts if other is not part]
        margin = {other["column"] for other in others}
        categorical = all(other["coding"] != "numeric" for other in others)
        if part["coding"] == "full" and categorical and margin in absorbed:
            return {**part, "coding": "treatment"}
        return part

    def implied(parts: list[dict[str, Any]]) -> bool:
        columns = {part["column"] for part in parts}
        return columns in absorbed and columns.isdisjoint(listed)

    regressors = [
        {"parts": [recoded(part, term["parts"]) for part in term["parts"]]}
        for term in model["regressors"]
        if not implied(term["parts"])
    ]
    return {**model, "regressors": regressors}
