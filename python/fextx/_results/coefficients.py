"""What a coefficient or an effect is, apart from how it is spelled.

A name such as `shift::night: long:x` cannot be split at its colons. It is matched against the
model's own terms, which say what columns it holds and in what order.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeAlias

import polars as pl

from fextx._model.description import Part, Rule, Term
from fextx._model.formula import Expression
from fextx._results.state import State

# A column's name, or the steps that compute it, which `log(x)` and `np.log( x )` share.
VariableKey: TypeAlias = Hashable
# What stands before and after the level, for each coding that has levels.
_AROUND_LEVEL = {"treatment": ("[T.", "]"), "full": ("[", "]"), "indicator": ("::", "")}
_WHOLE_FLOAT = re.compile(r"-?\d+\.0")


class PartKey(NamedTuple):
    """The same for `g[T.b]`, `C(g)[b]` and `g::b`, which are one column of the design."""

    variable: VariableKey
    level: str | None = None


EntryKey: TypeAlias = frozenset[PartKey]


class EntryPart(NamedTuple):
    """One factor of a coefficient, or one column of an effect."""

    key: PartKey
    name: str
    column: str
    level: str | None = None
    # Whether it comes from i(...), and the level that the user named as the reference.
    is_indicator: bool = False
    reference: str | None = None
    # Whether it is the variable of an effect's slopes.
    is_slope: bool = False


class Entry(NamedTuple):
    """A coefficient, an effect or an outcome."""

    name: str
    parts: tuple[EntryPart, ...]

    @property
    def key(self) -> EntryKey:
        return frozenset(part.key for part in self.parts)


def variable_key(column: str, expression: Expression | None) -> VariableKey:
    """`l(x, 0)` is x itself."""
    if expression is None:
        return column
    is_plain = [kind for kind, _ in expression.program] == ["column"]
    return expression.columns[0] if is_plain else expression.program


def without_point(level: str) -> str:
    """The year 2010.0 of a column of floats is the 2010 of a column of integers."""
    return level.removesuffix(".0") if _WHOLE_FLOAT.fullmatch(level) else level


def level_key(state: State, column: str, level: object) -> str:
    dtype = state.label_types.get(column)
    if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
        return str(level)
    if isinstance(level, int):
        level = bool(level) if isinstance(dtype, pl.Boolean) else int(level)
    return without_point(str(level))


def outcome_of(state: State) -> Entry:
    return Entry(state.model.outcome, (_whole_column(state, state.model.outcome),))


def effects_of(state: State) -> list[Entry]:
    def parts(columns: tuple[str, ...]) -> tuple[EntryPart, ...]:
        return tuple(_whole_column(state, column) for column in columns)

    entries = [Entry("^".join(columns), parts(columns)) for columns in state.model.effects]
    for slope in state.model.effect_slopes:
        variable = _whole_column(state, slope.column)
        # The level keeps f[[x]] apart from f^x.
        variable = variable._replace(key=PartKey(variable.key.variable, "slope"), is_slope=True)
        entries.append(Entry(slope.name, (*parts(slope.effect), variable)))
    return entries


def coefficients_of(state: State, names: Iterable[str] | None = None) -> list[Entry]:
    """Those of these `names`, or else those of `fit.tidy()`, each with a key of its own."""
    terms = state.model.slopes
    if treatment := state.model.staggered:
        terms += ((Part(treatment.period, treatment.period, "indicator"),),)
    numeric = {_skeleton(term): term for term in terms if not _has_levels(term)}
    # "t::1:x" would also pass for the level "1:x" of i(t), so longer terms are tried first.
    longest_first = sorted(filter(_has_levels, terms), key=lambda term: -len(_skeleton(term)))
    patterns = [(_pattern(term), term) for term in longest_first]

    def split(name: str) -> tuple[EntryPart, ...]:
        if name in numeric:
            return tuple(_whole_column(state, part.column) for part in numeric[name])
        for pattern, term in patterns:
            if match := pattern.fullmatch(name):
                levels = zip(term, match.groups(), strict=True)
                return tuple(_at_level(state, part, level) for part, level in levels)
        return (_whole_column(state, name),)

    coefficients: dict[EntryKey, Entry] = {}
    for name in state.core.summary()["terms"] if names is None else names:
        entry = Entry(name, split(name))
        if entry.key in coefficients:  # levels that imitate other names
            entry = Entry(name, (EntryPart(PartKey((name, len(coefficients))), name, name),))
        coefficients[entry.key] = entry
    return list(coefficients.values())


def _has_levels(term: Term) -> bool:
    return any(part.has_levels for part in term)


def _around(part: Part) -> tuple[str, str]:
    before, after = _AROUND_LEVEL.get(part.coding, ("", ""))
    return part.label + before, after


def _skeleton(term: Term) -> str:
    """The name of a term's coefficients, without the levels."""
    return ":".join("".join(_around(part)) for part in term)


def _pattern(term: Term) -> re.Pattern[str]:
    pieces = (
        ("(.*)" if part.has_levels else "()").join(map(re.escape, _around(part))) for part in term
    )
    return re.compile(":".join(pieces), re.DOTALL)


def _whole_column(state: State, column: str) -> EntryPart:
    variable = variable_key(column, state.model.derived.get(column))
    return EntryPart(PartKey(variable), column, column)


def _at_level(state: State, part: Part, level: str) -> EntryPart:
    column = part.column
    whole = _whole_column(state, column)
    if not part.has_levels:
        return whole
    chosen = part.reference
    if chosen is None:
        chosen = state.model.settings.references.get(column, Rule.FIRST)
    return EntryPart(
        key=PartKey(whole.key.variable, level_key(state, column, level)),
        name=level.join(_around(part)),
        column=column,
        level=level,
        is_indicator=part.coding == "indicator",
        reference=None if isinstance(chosen, Rule) else level_key(state, column, chosen),
    )
