"""Which levels of each categorical factor get a column, so that no column repeats the others.

A product of k categorical factors spans 2^k pieces: one for each subset of them, coded without
reference levels. A term gets the pieces that no earlier term has. Two pieces that differ by one
factor then join, with that factor coded in full. This is the rule of patsy and formulaic, and
pieces are joined in formulaic's order so that the names agree.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, TypeAlias

from fextx._errors import FormulaError
from fextx._model.formula.factors import Factor, Level, Variable
from fextx._model.formula.terms import MAX_TERMS, Term

# The factors of a piece, by their text, and whether each is coded without its reference.
_Piece: TypeAlias = frozenset[tuple[str, bool]]
_Part: TypeAlias = dict[str, Any]

_MAX_PIECES = 10 * MAX_TERMS


class Coder:
    """Codes lists of terms, given what the columns' types and references are."""

    def __init__(self, is_categorical: Callable[[str], bool], references: Mapping[str, Any]):
        self._is_categorical = is_categorical
        self._references = references
        self._pieces = 0

    def code(self, terms: Iterable[Term], spanned: set[_Piece]) -> list[dict[str, list[_Part]]]:
        """The core's terms for whatever `terms` add to `spanned`, which grows by as much."""
        coded = []
        for term in terms:
            pieces = [piece for piece in self._span(term) if piece not in spanned]
            spanned.update(pieces)
            for piece in _join(pieces):
                reduced = dict(piece)
                kept = [factor for factor in term if factor.text in reduced]
                if kept:
                    parts = [part for f in kept for part in self._parts(f, reduced[f.text])]
                    coded.append({"parts": parts})
        return coded

    def _holds_levels(self, variable: Variable) -> bool:
        return variable.expression is None and self._is_categorical(variable.name)

    def _partner_holds_levels(self, factor: Factor) -> bool:
        return factor.partner is not None and (
            factor.partner_reference is not None or self._holds_levels(factor.partner)
        )

    def _spans_intercept(self, factor: Factor) -> bool:
        if factor.kind == "plain":
            return self._holds_levels(factor.variable)
        return factor.partner is None

    def _span(self, term: Term) -> list[_Piece]:
        options = [
            ((f.text, True), None) if self._spans_intercept(f) else ((f.text, False),) for f in term
        ]
        count = 1 << sum(len(option) - 1 for option in options)
        self._pieces += count
        if count > MAX_TERMS or self._pieces > _MAX_PIECES:
            raise FormulaError(
                f"the interactions of categorical columns expand to over {MAX_TERMS:,} terms; "
                "make them a combined effect, as in '| a^b^c'"
            )
        return [frozenset(filter(None, choice)) for choice in product(*options)]

    def _parts(self, factor: Factor, reduced: bool) -> list[_Part]:
        name = factor.variable.name
        reference = _reference(factor.reference)
        if factor.kind != "i":
            label = factor.text if factor.kind == "C" else name
            if reduced:
                return [_part(name, label, "treatment", reference)]
            if self._spans_intercept(factor):
                return [_part(name, label, "full", reference)]
            return [_part(name, label, "numeric")]
        if reference is None and reduced:
            reference = self._references.get(name, "first")
        parts = [_part(name, name, "indicator", reference)]
        if factor.partner:
            coding = "indicator" if self._partner_holds_levels(factor) else "numeric"
            other = factor.partner.name
            parts.append(_part(other, other, coding, _reference(factor.partner_reference)))
        return parts


def _reference(level: Level | None) -> Any:
    return None if level is None else {"level": level}


def _part(column: str, label: str, coding: str, reference: Any = None) -> _Part:
    return {"column": column, "label": label, "coding": coding, "reference": reference}


def _join(pieces: list[_Piece]) -> list[_Piece]:
    """Join, smallest first, each piece with the earliest one that lacks one of its factors."""
    if len(pieces) < 2:
        return pieces
    joined: dict[_Piece, int] = {}
    for position, piece in enumerate(sorted(pieces, key=len)):
        while partners := [
            (joined[rest], text, rest)
            for text, reduced in piece
            if reduced and (rest := piece - {(text, True)}) in joined
        ]:
            _, text, rest = min(partners)
            del joined[rest]
            piece = rest | {(text, False)}
        joined[piece] = position
    return list(joined)
