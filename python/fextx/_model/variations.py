"""The columns whose average effects a model has, and the model's columns that follow each.

A transform such as `log(x)` moves with `x`. A step such as `I(x > 0)`, or a computed categorical,
has no derivative, so it is a column of its own. So is each lag of a column.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fextx._errors import FormulaError
from fextx._messages import nearest, warn
from fextx._model.description import Model
from fextx._model.formula.arithmetic import Expression, name_of, named_program, varied_operands
from fextx._model.formula.spellings import own_spelling
from fextx._model.formula.transforms import Instruction


@dataclass(frozen=True)
class Variations:
    """What the extension is asked for, and the further columns that it will read."""

    encoded: list[dict[str, Any]]
    operands: dict[str, Expression]


def variations(
    model: Model,
    terms: object,
    numbers: Collection[str],
    inputs: Mapping[str, Sequence[str]],
) -> Variations:
    """`numbers` are the columns that predict as numbers, and `inputs` what polars made any from."""
    columns = _columns(model)
    obstacles = {name: _obstacle(model, name, numbers, inputs) for name in columns}
    chosen = _all_free(model, obstacles) if terms is None else _named(terms, obstacles)
    operands: dict[str, Expression] = {}

    def operand(instruction: Instruction) -> str:
        kind, argument = instruction
        if kind == "column" and argument in numbers:
            return str(argument)
        name = f"fextx {kind} {argument!r}"
        operands[name] = Expression(name, (instruction,))
        return name

    def encode(name: str) -> dict[str, Any]:
        users = [own for own, how in model.derived.items() if columns[name] in how.program]
        labels = {*model.effect_columns, *_categoricals(model)}
        transforms = [
            {"column": own, "program": named_program(model.derived[own], operand, model.learned)}
            for own in users
            if own in numbers
        ]
        return {
            "column": operand(columns[name]) if transforms else name,
            "term": name,
            "transforms": transforms,
            "left_behind": next((own for own in users if own in labels), None),
        }

    return Variations(list(map(encode, chosen)), operands)


def _categoricals(model: Model) -> set[str]:
    return {part.column for term in model.slopes for part in term if part.has_levels}


def _columns(model: Model) -> dict[str, Instruction]:
    """By name, what a transform reads where it reads each of them."""
    columns: dict[str, Instruction] = {}
    categoricals = _categoricals(model)
    for column in (*(part.column for term in model.slopes for part in term), *model.slope_columns):
        how = model.derived.get(column)
        operands = [] if how is None or column in categoricals else varied_operands(how)
        for operand in operands or [("column", column)]:
            columns[_name(model, operand)] = operand
    return columns


def _name(model: Model, operand: Instruction) -> str:
    """A lag is spelled as the formula has it, if it stands alone there."""
    alone = (name for name, how in model.derived.items() if how.program == (operand,))
    return next(alone, name_of(operand)) if operand[0] == "lag" else name_of(operand)


def _obstacle(
    model: Model, name: str, numbers: Collection[str], inputs: Mapping[str, Sequence[str]]
) -> str | None:
    """Why the column cannot change while the model's other columns follow or stay."""
    categoricals = _categoricals(model)
    others = [
        own for own in (*numbers, *sorted(categoricals), *model.effect_columns) if own != name
    ]
    if name in model.effect_columns:
        return "it is part of a fixed effect"
    if name in categoricals and name in numbers:
        return "it enters both as a number and as a categorical"
    for other in others:
        if name in inputs.get(other, ()):
            return f"{other!r} is a polars expression of it, which cannot be followed"
        if (how := model.derived.get(other)) is None:
            continue
        # A lag that is a column of the model is followed into the others, as any column is.
        whole = model.derived.get(name)
        is_followed = (
            whole is not None and name not in categoricals and bool(varied_operands(whole))
        )
        is_inside = whole is not None and not is_followed and _holds(how, whole)
        if is_inside or (name in categoricals and name in how.columns):
            return f"{other!r} is computed from it; write that as an interaction"
    return None


def _holds(whole: Expression, part: Expression) -> bool:
    size = len(part.program)
    return any(whole.program[at : at + size] == part.program for at in range(len(whole.program)))


def _all_free(model: Model, obstacles: Mapping[str, str | None]) -> list[str]:
    for name, obstacle in obstacles.items():
        if obstacle and name not in model.effect_columns:
            warn(f"{name!r} has no average effect: {obstacle}.")
    return [name for name, obstacle in obstacles.items() if obstacle is None]


def _named(terms: object, obstacles: Mapping[str, str | None]) -> list[str]:
    names = [terms] if isinstance(terms, str) else terms
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise FormulaError(f"terms must be a column's name or a list of them, not {terms!r:.60}.")
    names = [own_spelling(name, obstacles) for name in names]
    for name in names:
        if name not in obstacles:
            raise FormulaError(
                f"The regressors have no column {name!r}; an average effect is that of a column "
                f"of the data, through all its terms. {nearest(name, obstacles)}"
            )
        if obstacle := obstacles[name]:
            raise FormulaError(f"{name!r} has no average effect: {obstacle}.")
    return list(dict.fromkeys(names))
