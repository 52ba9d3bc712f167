"""Which reference levels belong to which model, and what they are called in a file."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from fextx._errors import FormulaError
from fextx._messages import nearest
from fextx._model.description import Model, Part, Reference, Rule
from fextx._model.formula.literals import Bin, LevelChoice, LevelSet
from fextx._model.formula.spellings import own_spelling

_Named = TypeVar("_Named")


def share_references(models: Sequence[Model], references: Mapping[str, Reference]) -> list[Model]:
    """Gives each model the references of its own columns, and refuses one that no model has."""
    shared = []
    usable: dict[str, str] = {}
    for model in models:
        spellings = {joint.join(each): "^".join(each) for each in model.effects for joint in ":^"}
        spellings.update((part.column, part.column) for part in model.parts if part.has_levels)
        for name in references:
            if (spelled := own_spelling(name, spellings)) in spellings:
                spellings[name] = spellings[spelled]
        own = {spellings[name]: level for name, level in references.items() if name in spellings}
        shared.append(_with_references(model, own))
        usable.update(spellings)
    for name in references:
        if name not in usable:
            raise FormulaError(
                f"ref names {name!r}, which is not an effect or a categorical regressor of the "
                f"model. {nearest(name, dict.fromkeys(usable.values()))}"
            )
    return shared


def refer_by_code(model: Model, code_of: Callable[[str, str], float | None]) -> Model:
    """A labelled column that also serves as a number has its codes for levels."""

    def coded(column: str, reference: _Named) -> _Named | int | float:
        if not isinstance(reference, str) or (code := code_of(column, reference)) is None:
            return reference
        return int(code) if code.is_integer() else code

    def coded_part(part: Part) -> Part:
        def sets(listed: tuple[LevelSet, ...]) -> tuple[LevelSet, ...]:
            return tuple(each if each in names else coded(part.column, each) for each in listed)

        bins, omit, keep = part.levels
        names = {each.name for each in bins}
        binned = (Bin(name, tuple(coded(part.column, m) for m in own)) for name, own in bins)
        reference = (
            part.reference if part.reference in names else coded(part.column, part.reference)
        )
        levels = LevelChoice(tuple(binned), sets(omit), sets(keep))
        return part._replace(reference=reference, levels=levels)

    references = {name: coded(name, each) for name, each in model.settings.references.items()}
    return _with_references(model, references).with_parts(coded_part)


def give_way_at_zero(model: Model, binary: Container[str]) -> Model:
    """Code 0 of a value-labelled 0/1 column goes first, as its unlabelled twin has no such term."""

    def marked(part: Part) -> Part:
        return part._replace(gives_way=Rule.FIRST) if part.column in binary else part

    return model.with_parts(marked)


def _with_references(model: Model, references: Mapping[str, Reference]) -> Model:
    return model.with_settings(replace(model.settings, references=references))
