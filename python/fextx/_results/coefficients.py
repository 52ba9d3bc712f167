"""What a coefficient or an effect is, apart from how it is spelled.

A name such as `shift::night: long:x` cannot be split at its colons. It is matched against the
model's own terms, which say what columns it holds and in what order.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import polars as pl

from fextx._model.formula import Expression

if TYPE_CHECKING:
    from fextx._results.fit import Fit

# A column's name, or the steps that compute it, which `log(x)` and `np.log( x )` share.
VariableKey: TypeAlias = Hashable
# What stands before and after the level, for each coding that has levels.
_AROUND_LEVEL = {"treatment": ("[T.", "]"), "full": ("[", "]"), "indicator": ("::", "")}
_WHOLE_FLOAT = re.compile(r"-?\d+\.0")


class PartKey(NamedTuple):
    """The same for `g[T.b]`, `C(g)[b]` and `g::b`, which are one column of the design."""

    variable: VariableKey
    level: str | None = None


TermKey: TypeAlias = frozenset[PartKey]


class Part(NamedTuple):
    """One factor of a coefficient, or one column of an effect."""

    key: PartKey
    name: str
    column: str
    level: str | None = None
    # Whether it comes from i(...), and the level that is left out, if the user named it.
    is_indicator: bool = False
    reference: str | None = None


class Term(NamedTuple):
    """A coefficient, an effect or an outcome."""

    name: str
    parts: tuple[Part, ...]

    @property
    def key(self) -> TermKey:
        return frozenset(part.key for part in self.parts)


def variable_key(column: str, expression: Expression | None) -> VariableKey:
    return column if expression is None else expression.program


def without_point(level: str) -> str:
    """The year 2010.0 of a column of floats is the 2010 of a column of integers."""
    return level.removesuffix(".0") if _WHOLE_FLOAT.fullmatch(level) else level


def level_key(fit: Fit, column: str, level: object) -> str:
    dtype = fit._state.label_types.get(column)
    if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
        return str(level)
    if isinstance(level, int):
        level = bool(level) if isinstance(dtype, pl.Boolean) else int(level)
    return without_point(str(level))


def outcome_of(fit: Fit) -> Term:
    return Term(fit.spec.outcome, (_whole_column(fit, fit.spec.outcome),))


def effects_of(fit: Fit) -> list[Term]:
    return [
        Term("^".join(columns), tuple(_whole_column(fit, column) for column in columns))
        for columns in fit._state.model["effects"]
    ]


def coefficients_of(fit: Fit) -> list[Term]:
    """In the order of `fit.tidy()`, each with a key of its own."""
    model = fit._state.model
    terms = [term["parts"] for term in model["regressors"] + model["endogenous"]]
    numeric = {_skeleton(parts): parts for parts in terms if not _has_levels(parts)}
    # "t::1:x" would also pass for the level "1:x" of i(t), so longer terms are tried first.
    longest_first = sorted(filter(_has_levels, terms), key=lambda parts: -len(_skeleton(parts)))
    patterns = [(_pattern(parts), parts) for parts in longest_first]

    def split(name: str) -> tuple[Part, ...]:
        if name in numeric:
            return tuple(_whole_column(fit, part["column"]) for part in numeric[name])
        for pattern, parts in patterns:
            if match := pattern.fullmatch(name):
                levels = zip(parts, match.groups(), strict=True)
                return tuple(_part(fit, part, level) for part, level in levels)
        return (_whole_column(fit, name),)

    coefficients: dict[TermKey, Term] = {}
    for name in fit._state.core.summary()["terms"]:
        term = Term(name, split(name))
        if term.key in coefficients:  # levels that imitate other names
            term = Term(name, (Part(PartKey((name, len(coefficients))), name, name),))
        coefficients[term.key] = term
    return list(coefficients.values())


def _has_levels(parts: Sequence[Mapping[str, Any]]) -> bool:
    return any(part["coding"] in _AROUND_LEVEL for part in parts)


def _around(part: Mapping[str, Any]) -> tuple[str, str]:
    before, after = _AROUND_LEVEL.get(part["coding"], ("", ""))
    return part["label"] + before, after


def _skeleton(parts: Sequence[Mapping[str, Any]]) -> str:
    """The name of a term's coefficients, without the levels."""
    return ":".join("".join(_around(part)) for part in parts)


def _pattern(parts: Sequence[Mapping[str, Any]]) -> re.Pattern[str]:
    pieces = (
        ("(.*)" if _has_levels([part]) else "()").join(map(re.escape, _around(part)))
        for part in parts
    )
    return re.compile(":".join(pieces), re.DOTALL)


def _whole_column(fit: Fit, column: str) -> Part:
    variable = variable_key(column, fit._state.formula.derived.get(column))
    return Part(PartKey(variable), column, column)


def _part(fit: Fit, part: Mapping[str, Any], level: str) -> Part:
    column = part["column"]
    whole = _whole_column(fit, column)
    if not _has_levels([part]):
        return whole
    chosen = part["reference"]
    return Part(
        key=PartKey(whole.key.variable, level_key(fit, column, level)),
        name=level.join(_around(part)),
        column=column,
        level=level,
        is_indicator=part["coding"] == "indicator",
        reference=level_key(fit, column, chosen["level"]) if isinstance(chosen, dict) else None,
    )
