"""One formula's models: one for each outcome and each step."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain, product
from math import prod
from typing import NamedTuple

from fextx._errors import FormulaError
from fextx._model.formula.arithmetic import Expression
from fextx._model.formula.factors import Factor, Variable
from fextx._model.formula.grammar import Tree, read_tree
from fextx._model.formula.sunab import Sunab, take_sunab
from fextx._model.formula.terms import MAX_TERMS, Expander, Product, count_steps, list_steps
from fextx._model.formula.tokens import Cursor, check_length, quote
from fextx._text import plain


class EffectSlope(NamedTuple):
    """A slope on `column` for each combination of the values of the columns `effect`."""

    effect: tuple[str, ...]
    column: str

    @property
    def name(self) -> str:
        return f"{'^'.join(self.effect)}[[{self.column}]]"


@dataclass(frozen=True)
class ModelFormula:
    """One model, before the types of its columns are known."""

    text: str = field(compare=False)
    outcome: Variable
    intercept: bool
    regressors: tuple[Product, ...]
    endogenous: tuple[Product, ...]
    instruments: tuple[Product, ...]
    # With their slopes, which are the products that have a factor of that kind.
    effects: tuple[Product, ...]
    # Whether an effect stands in for the indicators that an interaction with it would bring along.
    effects_span_margins: bool = False
    offset: Variable | None = None
    staggered: Sunab | None = None
    # What the options add: the condition on the rows, and the column of their samples.
    subset: Variable | None = None
    split: Variable | None = None

    @cached_property
    def effect_columns(self) -> tuple[tuple[str, ...], ...]:
        """Of the effects that have intercepts."""
        plain = (term for term in self.effects if not _slope_variables(term))
        return tuple(tuple(factor.variable.name for factor in term) for term in plain)

    @cached_property
    def effect_slopes(self) -> tuple[EffectSlope, ...]:
        """An effect's columns are in the order of its first spelling."""
        spellings = {frozenset(columns): columns for columns in self.effect_columns}
        slopes = []
        for term in self.effects:
            columns = _unique(factor.variable.name for factor in term)
            effect = spellings.setdefault(frozenset(columns), columns)
            slopes += [EffectSlope(effect, variable.name) for variable in _slope_variables(term)]
        return tuple(dict.fromkeys(slopes))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the model reads."""
        return _unique(name for variable in self._variables for name in variable.columns)

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The columns that a prediction needs."""
        factors = _factors(self.regressors + self.endogenous + self.effects)
        factors += [self.staggered] if self.staggered else []
        return _unique(name for f in factors for v in f.variables for name in v.columns)

    @cached_property
    def numeric_columns(self) -> tuple[str, ...]:
        """The columns that must hold numbers."""
        numbers = [*self._whole_variables, *_slope_variables(_factors(self.effects))]
        stored = (variable.name for variable in numbers if not variable.expression)
        return _unique(chain(stored, *(e.numeric_columns for e in self.derived.values())))

    @cached_property
    def bare_columns(self) -> tuple[str, ...]:
        """The regressors' columns that are categorical or continuous as their type says."""
        bare = [f.variable for f in self._slope_factors if f.kind == "plain"]
        bare += [
            f.partner for f in self._slope_factors if f.partner and not f.partner_is_categorical
        ]
        return _unique(variable.name for variable in bare if not variable.expression)

    @cached_property
    def label_columns(self) -> tuple[str, ...]:
        """The columns whose values name levels, whatever their type."""
        slopes = self._slope_factors
        labels = [f.variable for f in slopes if f.kind != "plain"]
        labels += [f.partner for f in slopes if f.partner and f.partner_is_categorical]
        labels += [self.split] if self.split else []
        labels += [f.variable for f in _factors(self.effects)]
        compared = (expression.text_columns for expression in self.derived.values())
        return _unique(chain((v.name for v in labels if not v.expression), *compared))

    @cached_property
    def derived(self) -> dict[str, Expression]:
        """The columns to compute, by the names under which the model asks for them."""
        return {v.name: v.expression for v in self._variables if v.expression}

    @cached_property
    def listed_labels(self) -> list[tuple[str, str]]:
        """Each column and text that a `keep` or a `bin` of `i()` names."""
        choices = [(f.variable, f.levels) for f in self._slope_factors]
        choices += [(f.partner, f.partner_levels) for f in self._slope_factors if f.partner]
        return [
            (v.name, text) for v, levels in choices if not v.expression for text in levels.texts
        ]

    @cached_property
    def _slope_factors(self) -> list[Factor]:
        return _factors(self.regressors + self.endogenous + self.instruments)

    @property
    def _whole_variables(self) -> list[Variable]:
        """The numbers that are in no term."""
        timing = self.staggered.variables if self.staggered else ()
        return [each for each in (self.outcome, self.offset, self.subset, *timing) if each]

    @cached_property
    def _variables(self) -> list[Variable]:
        factors = self._slope_factors + _factors(self.effects)
        in_terms = (each for factor in factors for each in factor.variables)
        return [*self._whole_variables, *in_terms, *([self.split] if self.split else [])]


def refuse_shadowing(derived: Container[str], columns: Iterable[str]) -> None:
    """Raise if one of these columns of the data, read too, has a computed column's name."""
    for name in columns:
        if name in derived:
            raise _clash(name, "a column of the data and one that the formula computes")


def refuse_repeats(names: Iterable[str], what: str) -> None:
    """Results are looked up by name, so no two may have the same."""
    seen = set()
    for name in names:
        if name in seen:
            raise _clash(name, what)
        seen.add(name)


def read_formula(text: object) -> list[ModelFormula]:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not a {type(text).__name__}.")
    return parse(text)


def parse(text: str) -> list[ModelFormula]:
    """The models of a formula. Effects vary slowest, then outcomes, then the other steps."""
    check_length(text, "formula")
    return list(_parse(text))


def saved_version(text: str) -> int:
    """The earliest saved format whose readers can parse this formula."""
    cursor = Cursor(text)
    read_tree(cursor)
    return cursor.saved_version


@lru_cache(maxsize=128)
def _parse(text: str) -> tuple[ModelFormula, ...]:
    cursor = Cursor(text)
    try:
        tree = read_tree(cursor)
        models = list(_expand(tree, cursor))
    except RecursionError:
        raise FormulaError("the formula is nested too deep for the stack that is left") from None
    return checked_models(models, text)


def checked_models(models: Sequence[ModelFormula], text: str) -> tuple[ModelFormula, ...]:
    """Refuses names that clash. A model that stands alone keeps `text`, as it was typed."""
    # The models of one call share one set of columns, computed or read.
    columns = {name for model in models for name in model.columns}
    for model in models:
        names = [*map("^".join, model.effect_columns), *(each.name for each in model.effect_slopes)]
        refuse_repeats(names, "two different effects")
        refuse_shadowing(model.derived, columns.intersection(model.derived))
    if len(models) == 1:
        return (replace(models[0], text=text.strip()),)
    return tuple(models)


def _expand(tree: Tree, cursor: Cursor) -> Iterator[ModelFormula]:
    expander = Expander(cursor)
    outcomes = [term[0].variable for term in expander.expand(tree.outcomes).without_intercept()]
    too_many = f"the formula's models have over {MAX_TERMS:,} terms in all"
    steps = tree.effect_steps + tree.other_steps
    if len(outcomes) * prod(map(count_steps, steps)) > MAX_TERMS:
        raise cursor.error(too_many, steps[-1].token)
    total = 0
    for effect_choice in product(*map(list_steps, tree.effect_steps)):
        designs = []
        for choice in product(*map(list_steps, tree.other_steps)):
            expander.chosen = dict(zip(steps, effect_choice + choice, strict=True))
            design = _expand_design(tree, expander, cursor, outcomes[0])
            parts = design.regressors, design.endogenous, design.instruments, design.effects
            total += len(outcomes) * max(sum(map(len, parts)), 1)
            if total > MAX_TERMS:
                raise cursor.error(too_many, steps[-1].token if steps else None)
            designs.append((design, spell_design(design)))
        for outcome, (design, right_side) in product(outcomes, designs):
            yield replace(design, outcome=outcome, text=f"{outcome.text} ~ {right_side}")


def _expand_design(
    tree: Tree, expander: Expander, cursor: Cursor, outcome: Variable
) -> ModelFormula:
    right = expander.expand(tree.regressors)
    endogenous: list[Product] = []
    instruments: list[Product] = []
    if part := tree.instrumented:
        left, excluded = expander.expand(part.endogenous), expander.expand(part.instruments)
        endogenous, instruments = left.without_intercept(), excluded.without_intercept()
        if left.removes_intercept or excluded.removes_intercept:
            raise cursor.error("remove the intercept among the regressors, not here", part.token)
        if not endogenous or not instruments:
            message = "an endogenous regressor must come before this '~', and an instrument after"
            raise cursor.error(message, part.token)
        for first, second, roles in (
            (left, right, "endogenous and exogenous"),
            (excluded, right, "an instrument and a regressor, which instruments itself"),
            (left, excluded, "endogenous and an instrument"),
        ):
            for key, term in first.terms.items():
                if term and key in second.terms:
                    raise cursor.error(f"{spell_product(term, ':')} is both {roles}", part.token)
    effects = expander.expand(tree.effects).without_intercept() if tree.effects else []
    if crossed := next((term for term in effects if len(_slope_variables(term)) > 1), None):
        raise FormulaError(
            plain(f"{spell_product(crossed, '^')[:100]} has two lists of slopes: write f^g[x, z]")
        )
    regressors, staggered = take_sunab(right.without_intercept(), endogenous + instruments)
    return ModelFormula(
        text="",
        outcome=outcome,
        intercept=not right.removes_intercept,
        regressors=tuple(sorted(regressors, key=len)),
        endogenous=tuple(sorted(endogenous, key=len)),
        instruments=tuple(sorted(instruments, key=len)),
        effects=tuple(effects),
        staggered=staggered,
    )


def spell_product(term: Product, operator: str) -> str:
    return operator.join(factor.text for factor in term)


def spell_design(model: ModelFormula) -> str:
    def spell_sum(terms: Iterable[Product], operator: str = ":") -> str:
        return " + ".join(spell_product(term, operator) for term in terms)

    text = spell_sum(
        [(model.staggered,), *model.regressors] if model.staggered else model.regressors
    )
    if not model.intercept:
        text = f"0 + {text}" if text else "0"
    parts = [text or "1", spell_sum(model.effects, "^")]
    if model.endogenous:
        parts.append(f"{spell_sum(model.endogenous)} ~ {spell_sum(model.instruments)}")
    return " | ".join(filter(None, parts))


def _clash(name: str, what: str) -> FormulaError:
    return FormulaError(plain(f"{quote(name)} names {what}: rename the column"))


def _slope_variables(factors: Iterable[Factor]) -> list[Variable]:
    return [factor.partner for factor in factors if factor.kind == "slope" and factor.partner]


def _factors(terms: Iterable[Product]) -> list[Factor]:
    return list({factor.text: factor for term in terms for factor in term}.values())


def _unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
