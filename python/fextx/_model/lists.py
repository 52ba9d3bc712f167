"""The models that the lists of `ols` stand for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from fextx._model.formula.arithmetic import power_of
from fextx._model.formula.factors import Factor, Variable, slope_factor
from fextx._model.formula.models import (
    EffectSlope,
    ModelFormula,
    checked_models,
    spell_design,
    spell_product,
)
from fextx._model.formula.terms import Product
from fextx._model.formula.tokens import check_length, quote


@dataclass(frozen=True)
class ColumnLists:
    outcomes: tuple[str, ...]
    regressors: tuple[str, ...]
    effects: tuple[str, ...]
    interactions: tuple[tuple[str, ...], ...]
    slopes: tuple[EffectSlope, ...] = ()

    def is_combined_effect(self, interaction: tuple[str, ...]) -> bool:
        return set(interaction) <= set(self.effects)

    @property
    def crossed_effects(self) -> set[str]:
        """The effects that interact with a regressor."""
        crossing = (each for each in self.interactions if not self.is_combined_effect(each))
        return {name for interaction in crossing for name in interaction if name in self.effects}


@lru_cache(maxsize=128)
def formulas_of(lists: ColumnLists, text: frozenset[str]) -> tuple[ModelFormula, ...]:
    """One for each outcome. A crossed effect is named `C(name)`, unless it is among `text`."""

    def factor(name: str) -> Factor:
        if name in lists.effects and name not in text:
            return Factor(f"C({quote(name)})", "C", Variable(name))
        return _column(name)

    regressors: list[Product] = [(_column(name),) for name in lists.regressors]
    effects: list[Product] = [(_column(name),) for name in lists.effects]
    for interaction in lists.interactions:
        if lists.is_combined_effect(interaction):
            effects.append(tuple(map(_column, interaction)))
        elif len(set(interaction)) == 1:
            power = power_of(interaction[0], len(interaction))
            regressors.append((Factor(power.text, "plain", Variable(power.text, power)),))
        else:
            regressors.append(tuple(map(factor, interaction)))
    for (*others, last), column in lists.slopes:
        effects.append((*map(_column, others), slope_factor(Variable(last), Variable(column))))
    whole = _spell(lists.outcomes, regressors, effects)
    check_length(whole, "formula")
    outcomes = [Variable(name) for name in dict.fromkeys(lists.outcomes)]
    design = ModelFormula(
        text="",
        outcome=outcomes[0],
        intercept=True,
        regressors=tuple(sorted(_distinct(regressors), key=len)),
        endogenous=(),
        instruments=(),
        effects=tuple(_distinct(effects)),
        effects_span_margins=True,
    )
    right = spell_design(design)
    models = [replace(design, outcome=each, text=f"{each.text} ~ {right}") for each in outcomes]
    return checked_models(models, whole)


def _column(name: str) -> Factor:
    return Factor(quote(name), "plain", Variable(name))


def _distinct(products: Iterable[Product]) -> list[Product]:
    """As in a formula, a product is the set of its factors, and its first spelling stands."""
    distinct: dict[frozenset[Factor], Product] = {}
    for product in products:
        distinct.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    return list(distinct.values())


def _spell(outcomes: Iterable[str], regressors: list[Product], effects: list[Product]) -> str:
    """The formula as it would be typed, in the order of the lists."""

    def typed(product: Product) -> str:
        if (power := product[0].variable.expression) is None:
            return spell_product(product, ":")
        base, _, degree = power.text.rpartition(" ** ")
        return f"{base}**{degree}"

    right_side = " + ".join(map(typed, regressors)) or "1"
    if effects:
        right_side += " | " + " + ".join(spell_product(effect, "^") for effect in effects)
    return f"{' + '.join(map(quote, outcomes))} ~ {right_side}"
