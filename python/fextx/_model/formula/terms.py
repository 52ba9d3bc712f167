"""The algebra of terms: a tree becomes an ordered set of products of factors.

A term is identified by the set of its factors, and keeps the spelling and the place of its first
appearance. The intercept is the empty product.
"""

from collections.abc import Mapping, Sequence
from itertools import chain, combinations
from typing import NamedTuple, TypeAlias

from fextx._model.formula.factors import Factor
from fextx._model.formula.grammar import Chain, Constant, Leaf, Node, Outcomes, Power, Steps
from fextx._model.formula.tokens import Cursor, Token

MAX_TERMS = 100_000
# Terms may cancel or repeat, so the limit on their number does not bound the time that expansion
# takes. This does: it counts the factors handled, and allows for any formula within the limit
# whose terms have a sensible length.
_MAX_WORK = 40 * MAX_TERMS
# Each term's name repeats those of its factors, and each outcome's model those of the terms.
_MAX_NAME_CHARACTERS = 200 * MAX_TERMS

Product: TypeAlias = tuple[Factor, ...]
_Terms: TypeAlias = dict[frozenset[str], Product]
_INTERCEPT: frozenset[str] = frozenset()


class Expansion(NamedTuple):
    terms: _Terms
    removes_intercept: bool = False

    def without_intercept(self) -> list[Product]:
        return [term for term in self.terms.values() if term]


def count_steps(steps: Steps) -> int:
    count: int = len(steps.arguments)
    return 1 << count if steps.token.text == "mvsw" else count + steps.token.text.endswith("0")


def list_steps(steps: Steps) -> list[Sequence[int]]:
    """For each step, the positions of the arguments that it includes."""
    name, positions = steps.token.text, range(len(steps.arguments))
    if name == "mvsw":
        sizes = range(len(positions) + 1)
        return list(chain.from_iterable(combinations(positions, size) for size in sizes))
    chosen: list[Sequence[int]] = [()] if name.endswith("0") else []
    return chosen + [range(0 if name.startswith("csw") else at, at + 1) for at in positions]


class Expander:
    """Expands the parts of one formula, within one budget for all its models."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._work = 0
        self._characters = 0
        self._outcomes = 1
        # The arguments in force for each stepwise call. One that is absent gives them all.
        self.chosen: Mapping[Steps, Sequence[int]] = {}

    def expand(self, node: "Node | Outcomes") -> Expansion:
        """The outcomes come first, since they multiply the size of the rest."""
        if isinstance(node, Outcomes):
            outcomes = self._expand(node.listed)
            self._outcomes = len(outcomes.terms)
            return outcomes
        expansion = self._expand(node)
        factors = chain.from_iterable(expansion.terms.values())
        self._characters += self._outcomes * sum(len(factor.text) for factor in factors)
        if self._characters > _MAX_NAME_CHARACTERS:
            raise self._cursor.error(
                f"the names of the terms have over {_MAX_NAME_CHARACTERS:,} characters in all"
            )
        return expansion

    def _expand(self, node: Node) -> Expansion:
        if isinstance(node, Leaf):
            return Expansion({frozenset((node.factor.text,)): (node.factor,)})
        if isinstance(node, Constant):
            return Expansion({_INTERCEPT: ()}) if node.token.text == "1" else Expansion({}, True)
        if isinstance(node, Steps):
            positions = self.chosen.get(node, range(len(node.arguments)))
            return self._sum([(node.token, node.arguments[at]) for at in positions])
        if isinstance(node, Power):
            return Expansion(self._power(node))
        return self._sum(node.links) if node.is_sum else Expansion(self._product(node))

    def _sum(self, links: Sequence[tuple[Token | None, Node]]) -> Expansion:
        terms: _Terms = {}
        removes_intercept = False
        for operator, node in links:
            operand = self._expand(node)
            has_one, has_zero = _INTERCEPT in operand.terms, operand.removes_intercept
            if operator and operator.kind == "-":
                has_one, has_zero = has_zero, has_one
                for key in operand.terms:
                    terms.pop(key, None)
            else:
                for key, term in operand.terms.items():
                    terms.setdefault(key, term)
            if has_one:
                terms[_INTERCEPT], removes_intercept = (), False
            elif has_zero:
                terms.pop(_INTERCEPT, None)
                removes_intercept = True
            self._spend(len(operand.terms) + 1, len(terms), operator)
        return Expansion(terms, removes_intercept)

    def _operand(self, node: Node, operator: Token | None) -> _Terms:
        expansion = self._expand(node)
        if expansion.removes_intercept:
            message = "0 and -1 remove the intercept, and cannot be part of an interaction"
            raise self._cursor.error(message, operator)
        return expansion.terms

    def _product(self, node: Chain) -> _Terms:
        terms = self._operand(node.links[0][1], node.links[1][0])
        for operator, operand in node.links[1:]:
            right = self._operand(operand, operator)
            kind = operator.kind if operator else ":"
            if kind == "*":
                margins = terms | {key: term for key, term in right.items() if key not in terms}
                terms = self._cross(terms, right, margins, operator)
            elif kind == "/":
                self._spend(sum(map(len, terms)), len(terms), operator)
                whole = {factor.text: factor for term in terms.values() for factor in term}
                parent = {frozenset(whole): tuple(whole.values())}
                terms = self._cross(parent, right, terms, operator)
            else:
                terms = self._cross(terms, right, {}, operator)
        return terms

    def _power(self, node: Power) -> _Terms:
        terms = base = self._operand(node.base, node.token)
        if len(base) == 1 and node.degree > 1:
            message = "'**' crosses the terms of a sum; for a power, write I(x ** 2)"
            raise self._cursor.error(message, node.token)
        # A product of more terms than there are repeats one of them, and is nothing new.
        for _ in range(min(node.degree, len(base)) - 1):
            terms = self._cross(terms, base, {}, node.token)
        return terms

    def _cross(self, left: _Terms, right: _Terms, into: _Terms, operator: Token | None) -> _Terms:
        """Add every product of a left and a right term to `into`."""
        work = len(right) * sum(map(len, left)) + len(left) * sum(map(len, right))
        self._spend(work + len(into), len(into), operator)
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                key = left_key | right_key
                if key not in into:
                    new = [factor for factor in right_term if factor.text not in left_key]
                    into[key] = (*left_term, *new)
            self._spend(0, len(into), operator)
        return into

    def _spend(self, work: int, terms: int, operator: Token | None) -> None:
        self._work += work
        if terms > MAX_TERMS:
            raise self._cursor.error(f"the formula expands to over {MAX_TERMS:,} terms", operator)
        if self._work > _MAX_WORK:
            message = f"the formula is too large to expand: the limit is {MAX_TERMS:,} short terms"
            raise self._cursor.error(message, operator)
