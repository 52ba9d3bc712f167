"""Which levels of each categorical factor get a column, so that no column repeats the others.

A product of k categorical factors spans 2^k pieces: one for each subset of them, coded without
reference levels. A term gets the pieces that no earlier term has. Two pieces that differ by one
factor then join, with that factor coded in full. This is the rule of patsy and formulaic, and
pieces are joined in formulaic's order so that the names agree.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import chain, product
from math import prod
from typing import TypeAlias

from fextx._errors import FormulaError
from fextx._model.description import Coding, Model, Part, Reference, Rule, Settings, Term
from fextx._model.formula.factors import Factor, Variable
from fextx._model.formula.models import ModelFormula, refuse_repeats
from fextx._model.formula.terms import MAX_TERMS, Product

# The factors of a piece, by their text, and whether each is coded without its reference.
_Piece: TypeAlias = frozenset[tuple[str, bool]]

_MAX_PIECES = 10 * MAX_TERMS


def specify(
    formula: ModelFormula, is_categorical: Callable[[str], bool], settings: Settings
) -> Model:
    """Codes the formula's terms. `is_categorical` is asked about its `bare_columns` only."""
    formula = settings.sampled(formula)
    coder = _Coder(is_categorical, settings.references)
    has_intercept = formula.intercept or bool(formula.effect_columns)
    spanned: set[_Piece] = {frozenset()} if has_intercept else set()
    regressors = coder.code(formula.regressors, spanned)
    endogenous = coder.code(formula.endogenous, set(spanned))
    instruments = coder.code(formula.instruments, spanned)
    names = ["Intercept"] if has_intercept else []
    for term in regressors + endogenous:
        if not any(part.has_levels for part in term):
            names.append(":".join(part.label for part in term))
    refuse_repeats(names, "two different terms")
    if formula.effects_span_margins:
        regressors = _without_absorbed_margins(regressors, formula)
    return Model(
        formula=formula.text,
        outcome=formula.outcome.name,
        intercept=formula.intercept,
        regressors=regressors,
        endogenous=endogenous,
        instruments=instruments,
        effects=formula.effect_columns,
        derived=formula.derived,
        settings=settings,
        offset=formula.offset.name if formula.offset else None,
        effect_slopes=formula.effect_slopes,
        staggered=formula.staggered.treatment if formula.staggered else None,
    )


class _Coder:
    """Codes lists of terms, given what the columns' types and references are."""

    def __init__(self, is_categorical: Callable[[str], bool], references: Mapping[str, Reference]):
        self._is_categorical = is_categorical
        self._references = references
        self._pieces = 0

    def code(self, terms: Iterable[Product], spanned: set[_Piece]) -> tuple[Term, ...]:
        """The terms for whatever `terms` add to `spanned`, which grows by as much."""
        coded = []
        for term in terms:
            pieces = [piece for piece in self._span(term) if piece not in spanned]
            spanned.update(pieces)
            for piece in _join(pieces):
                reduced = dict(piece)
                kept = [factor for factor in term if factor.text in reduced]
                if kept:
                    # The first factor's columns vary fastest, as its levels do.
                    options = [self._options(f, reduced[f.text]) for f in reversed(kept)]
                    self._spend(prod(map(len, options)) - 1)
                    coded += [tuple(chain(*reversed(parts))) for parts in product(*options)]
        return tuple(coded)

    def _holds_levels(self, variable: Variable) -> bool:
        return variable.is_cut if variable.expression else self._is_categorical(variable.name)

    def _partner_holds_levels(self, factor: Factor) -> bool:
        return factor.partner is not None and (
            factor.partner_is_categorical or self._holds_levels(factor.partner)
        )

    def _spans_intercept(self, factor: Factor) -> bool:
        if factor.kind == "plain":
            return self._holds_levels(factor.variable)
        return factor.partner is None and not factor.levels.keep

    def _span(self, term: Product) -> list[_Piece]:
        options = [
            ((f.text, True), None) if self._spans_intercept(f) else ((f.text, False),) for f in term
        ]
        self._spend(1 << sum(len(option) - 1 for option in options))
        return [frozenset(filter(None, choice)) for choice in product(*options)]

    def _spend(self, count: int) -> None:
        self._pieces += count
        if count > MAX_TERMS or self._pieces > _MAX_PIECES:
            raise FormulaError(
                f"the interactions of categorical columns expand to over {MAX_TERMS:,} terms; "
                "make them a combined effect, as in '| a^b^c'"
            )

    def _options(self, factor: Factor, reduced: bool) -> list[list[Part]]:
        """A term is repeated for each column of a basis."""
        if factor.members:
            return [[Part(each.name, each.name, "numeric")] for each in factor.members]
        return [self._parts(factor, reduced)]

    def _parts(self, factor: Factor, reduced: bool) -> list[Part]:
        name = factor.variable.name
        reference: Reference | None = factor.reference
        if factor.kind != "i":
            label = factor.text if factor.kind == "C" else name
            if reduced:
                return [Part(name, label, "treatment", reference)]
            if self._spans_intercept(factor):
                return [Part(name, label, "full", reference)]
            return [Part(name, label, "numeric")]
        if reference is None and reduced and not factor.levels.omit:
            reference = self._references.get(name, Rule.FIRST)
        parts = [Part(name, name, "indicator", reference, levels=factor.levels)]
        if factor.partner:
            coding: Coding = "indicator" if self._partner_holds_levels(factor) else "numeric"
            other, levels = factor.partner.name, factor.partner_levels
            parts.append(Part(other, other, coding, factor.partner_reference, levels=levels))
        return parts


def _without_absorbed_margins(terms: Iterable[Term], formula: ModelFormula) -> tuple[Term, ...]:
    """Leaves the indicators of `occ` out of `sex:occ` when `occ` is an effect.

    The rule above adds them, as a term or by coding `sex` in full, because no regressor spans them.
    The effect does, so they would only be dropped as collinear.
    """
    absorbed = [set(effect) for effect in formula.effect_columns]
    listed = {term[0].variable.name for term in formula.regressors if len(term) == 1}

    def recoded(part: Part, term: Term) -> Part:
        others = [other for other in term if other is not part]
        margin = {other.column for other in others}
        is_categorical = all(other.has_levels for other in others)
        if part.coding == "full" and is_categorical and margin in absorbed:
            return part._replace(coding="treatment")
        return part

    def is_implied(term: Term) -> bool:
        columns = {part.column for part in term}
        return columns in absorbed and columns.isdisjoint(listed)

    kept = (term for term in terms if not is_implied(term))
    return tuple(tuple(recoded(part, term) for part in term) for term in kept)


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
