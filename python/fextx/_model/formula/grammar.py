"""From tokens to a tree.

    formula  = sum "~" sum ["|" sum] ["|" sum "~" sum]
    sum      = ["+" | "-"] product {("+" | "-") product}
    product  = crossing {("*" | "/") crossing}
    crossing = operand {":" operand}
    operand  = (factor | "0" | "1" | "(" sum ")" | steps) [("**" | "^") whole number]

Among the effects "^" is another spelling of ":", and `f[x, z]` of `(f + f[[x]] + f[[z]])`. One
summand of the regressors may be `[sum ~ sum]`. A run of operators of one strength is one node, so
only brackets add depth.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from fextx._errors import FormulaError
from fextx._model.formula.dialects import advice_for_instruments
from fextx._model.formula.factors import Factor, plain_factor, read_factor, slope_factor
from fextx._model.formula.sunab import read_sunab
from fextx._model.formula.tokens import Cursor, Token, number_value
from fextx._model.formula.transforms import BASES

_Role: TypeAlias = Literal["outcomes", "regressors", "effects"]
Node: TypeAlias = "Leaf | Constant | Chain | Power | Steps"

_STEPWISE = ("sw", "sw0", "csw", "csw0", "mvsw")
_SUM, _PRODUCT, _CROSSING = range(3)
_OPERATORS = (("+", "-"), ("*", "/"), (":", "^"))


@dataclass(frozen=True)
class Leaf:
    factor: Factor
    token: Token


@dataclass(frozen=True)
class Constant:
    """The 1 that asks for an intercept, or the 0 that removes it."""

    token: Token


@dataclass(frozen=True)
class Chain:
    """Operands, each with the operator before it. The first has "+" or "-" in a sum, else None."""

    is_sum: bool
    links: list[tuple[Token | None, Node]]


@dataclass(frozen=True)
class Power:
    base: Node
    degree: int
    token: Token


@dataclass(frozen=True, eq=False)
class Steps:
    """A call of one of the stepwise functions, which `token` names."""

    arguments: list[Node]
    token: Token


@dataclass(frozen=True)
class Instrumented:
    endogenous: Node
    instruments: Node
    token: Token


@dataclass(frozen=True)
class Outcomes:
    """The left side. Each of its terms gets a model with all that is on the right."""

    listed: Node


@dataclass(frozen=True)
class Tree:
    outcomes: Outcomes
    regressors: Node
    effects: "Node | None"
    instrumented: Instrumented | None
    effect_steps: list[Steps]
    other_steps: list[Steps]


class _Parser:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.role: _Role = "outcomes"
        self.instrumented: Instrumented | None = None
        self.steps: dict[_Role, list[Steps]] = {"outcomes": [], "regressors": [], "effects": []}
        self.in_steps = False

    def formula(self) -> Tree:
        cursor = self.cursor
        if cursor.peek().kind in ("~", "end"):
            raise cursor.expected("an outcome, as in 'y ~ x'")
        outcomes = Outcomes(self.chain(_SUM))
        if not cursor.accept("~"):
            raise cursor.expected("'~' after the outcome")
        self.role = "regressors"
        regressors = self.chain(_SUM, allow_instruments=True)
        effects = None
        if cursor.peek().kind == "|" and not self.instruments_follow():
            cursor.take()
            self.role = "effects"
            effects = self.chain(_SUM)
        if cursor.peek().kind == "|":
            self.role = "regressors"
            self.instruments(cursor.take())
        if cursor.peek().kind == "|":
            raise cursor.error("the parts go in the order 'y ~ x | effects | endogenous ~ z'")
        if cursor.peek().kind != "end":
            raise self.unexpected()
        steps = self.steps
        return Tree(
            outcomes, regressors, effects, self.instrumented, steps["effects"], steps["regressors"]
        )

    def unexpected(self) -> FormulaError:
        kind = self.cursor.peek().kind
        if kind in (")", "]"):
            return self.cursor.error(f"this '{kind}' closes nothing")
        if kind in ("<", "<=", ">", ">=", "==", "!=", "&", "%", "//"):
            return self.cursor.error(f"'{kind}' works only inside I(...)")
        text, here = self.cursor.text, self.cursor.peek().start
        if advice := advice_for_instruments(text[max(text.rfind("(", 0, here), 0) :]):
            return self.cursor.error(advice)
        return self.cursor.expected("an operator such as '+'")

    def instruments_follow(self) -> bool:
        """Whether the part after this "|" holds a "~" of its own."""
        depth, ahead = 0, 1
        while (kind := self.cursor.peek(ahead).kind) != "end":
            if depth == 0 and kind in ("|", "~"):
                return kind == "~"
            depth += (kind in ("(", "[")) - (kind in (")", "]"))
            ahead += 1
        return False

    def instruments(self, opening: Token) -> None:
        if self.instrumented:
            message = "a model has one list of instruments: write 'd1 + d2 ~ z1 + z2'"
            raise self.cursor.error(message, opening)
        endogenous = self.chain(_SUM)
        tilde = self.cursor.peek()
        if not self.cursor.accept("~"):
            raise self.cursor.expected("'~' and the instruments")
        self.instrumented = Instrumented(endogenous, self.chain(_SUM), tilde)

    def chain(self, strength: int, allow_instruments: bool = False) -> Node:
        cursor = self.cursor
        operators = _OPERATORS[strength]
        links: list[tuple[Token | None, Node]] = []
        operator = cursor.take() if strength == _SUM and cursor.peek().kind in operators else None
        while True:
            if operator:
                self.check_operator(operator)
            adds = operator is None or operator.kind == "+"
            if allow_instruments and adds and cursor.peek().kind == "[":
                opening = cursor.take()
                self.instruments(opening)
                cursor.close(opening)
            elif strength == _SUM and operator and adds and cursor.peek().kind == "-":
                operator = cursor.take()
                continue
            else:
                operand = self.operand() if strength == _CROSSING else self.chain(strength + 1)
                links.append((operator, operand))
            if cursor.peek().kind not in operators:
                break
            operator = cursor.take()
        if len(links) == 1 and links[0][0] is None:
            return links[0][1]
        return Chain(strength == _SUM, links)

    def check_operator(self, operator: Token) -> None:
        if self.role == "outcomes" and operator.kind != "+":
            message = f"'+' lists several outcomes; to compute one, write I(a {operator.kind} b)"
            raise self.cursor.error(message, operator)
        if self.role == "effects" and operator.kind not in ("+", ":", "^"):
            raise self.cursor.error("effects are listed with '+' and combined with '^'", operator)

    def operand(self) -> Node:
        cursor = self.cursor
        token = cursor.peek()
        node: Node
        if token.kind == "(":
            with cursor.nested(cursor.take()):
                node = self.chain(_SUM)
            if cursor.peek().kind not in (")", "]", "end", ","):
                raise self.unexpected()
            cursor.close(token)
        elif cursor.at_call() and (
            token.text in _STEPWISE or (token.text == "c" and self.role == "outcomes")
        ):
            node = self.stepwise()
        elif token.kind in ("name", "quoted"):
            node = self.leaf()
        elif token.text in ("0", "1") and self.role != "outcomes":
            node = Constant(cursor.take())
        elif token.kind == "number":
            raise cursor.error("a number is not a term: use I(...), or backticks for a column")
        elif token.kind == "string":
            raise cursor.error("a column's name goes in backticks, not in quotes")
        elif token.kind == "[":
            raise cursor.error("[endogenous ~ instruments] must be added to the regressors")
        else:
            raise cursor.expected("a term")
        return self.power(node)

    def leaf(self) -> Node:
        cursor = self.cursor
        token = cursor.peek()
        if token.text == "sunab" and cursor.at_call() and self.role == "regressors":
            return Leaf(read_sunab(cursor), token)
        factor = read_factor(cursor)
        if factor.members and (self.role != "regressors" or token.text not in BASES):
            return Chain(True, [(None, Leaf(plain_factor(each), token)) for each in factor.members])
        if self.role == "outcomes" and (factor.kind != "plain" or factor.variable.is_cut):
            raise cursor.error("an outcome must be a number, not a category", token)
        if self.role == "effects":
            if factor.kind == "i" or factor.reference is not None:
                message = "an effect is a column; its reference level goes in the option ref="
                raise cursor.error(message, token)
            factor = Factor(factor.variable.text, "plain", factor.variable)
            if cursor.peek().kind == "[":
                return self.with_slopes(Leaf(factor, token))
        elif self.role == "regressors" and cursor.peek().kind == "[":
            raise cursor.error("slopes go among the effects, after the bar, as in 'y ~ z | f[x]'")
        return Leaf(factor, token)

    def with_slopes(self, effect: Leaf) -> Chain:
        """The rest of `f[x, z]`, or of `f[[x, z]]`."""
        cursor = self.cursor
        openings = [cursor.take()]
        if cursor.peek().kind == "[":
            openings.append(cursor.take())
        leaves = [effect] if len(openings) == 1 else []
        while True:
            token = cursor.peek()
            if token.kind not in ("name", "quoted"):
                raise cursor.expected("the column of a slope")
            factor = read_factor(cursor)
            if factor.kind != "plain" or factor.variable.is_cut:
                raise cursor.error("a slope needs a number; for a category, write f^g", token)
            slopes = (slope_factor(effect.factor.variable, each) for each in factor.variables)
            leaves += [Leaf(slope, token) for slope in slopes]
            if not cursor.accept(","):
                break
        if cursor.peek().kind in ("+", "-", "*", "/", ":", "^", "**"):
            raise cursor.error("slopes are listed with ',', and computed inside I(...)")
        for opening in reversed(openings):
            cursor.close(opening)
        return Chain(True, [(None, leaf) for leaf in leaves])

    def power(self, base: Node) -> Node:
        cursor = self.cursor
        kind = cursor.peek().kind
        if kind != "**" and (kind != "^" or self.role == "effects"):
            return base
        operator = cursor.take()
        self.check_operator(operator)
        if kind == "^" and cursor.peek().kind in ("name", "quoted"):
            raise cursor.error("'^' combines effects; among the regressors write a:b", operator)
        if isinstance(base, Leaf):
            text = base.factor.text[:40]
            raise cursor.error(f"for a power of {text}, write I({text} ** ...)", operator)
        degree = number_value(cursor, cursor.peek()) if cursor.peek().kind == "number" else 0
        if not isinstance(degree, int) or degree < 1:
            raise cursor.expected("a whole number above 0")
        cursor.take()
        if cursor.peek().kind in ("**", "^"):
            raise cursor.error("a power of a power needs brackets")
        return Power(base, degree, operator)

    def stepwise(self) -> Steps:
        cursor = self.cursor
        name, opening = cursor.take(), cursor.take()
        if self.in_steps:
            raise cursor.error("one stepwise function cannot stand inside another", name)
        if self.role == "outcomes" and name.text not in ("sw", "c"):
            raise cursor.error("several outcomes are written y1 + y2 or sw(y1, y2)", name)
        self.in_steps = True
        with cursor.nested(opening):
            arguments = [self.chain(_SUM)]
            while cursor.accept(","):
                arguments.append(self.chain(_SUM))
        cursor.close(opening)
        self.in_steps = False
        steps = Steps(arguments, name)
        self.steps[self.role].append(steps)
        return steps


def read_tree(cursor: Cursor) -> Tree:
    return _Parser(cursor).formula()
