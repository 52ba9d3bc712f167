"""A function of named coefficients, such as `-age / (2 * I(age**2))`, as a postfix program."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from fextx._model.formula.restriction import TermReader
from fextx._model.formula.spellings import respell
from fextx._model.formula.tokens import MAX_DEPTH, check_length, error_at

# Instructions as the extension reads them. Its "columns" are the parameters.
Program: TypeAlias = list[dict[str, Any]]

_OPERATIONS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power"}
_CALL = re.compile(r"(?:np\.)?(?:exp|log|log1p|log2|log10|sqrt|abs)\(")


class _FunctionParser(TermReader):
    """Each method appends what it reads to `program`."""

    def __init__(self, text: str, names: Iterable[str], dropped: Mapping[str, str]) -> None:
        super().__init__(text, names, dropped)
        self.program: Program = []

    def sum(self, depth: int) -> None:
        self.product(depth)
        while sign := self.accept("+", "-"):
            self.product(depth)
            self.program.append({"binary": _OPERATIONS[sign]})

    def product(self, depth: int) -> None:
        self.power(depth)
        while sign := self.accept("*", "/"):
            self.power(depth)
            self.program.append({"binary": _OPERATIONS[sign]})

    def power(self, depth: int) -> None:
        """With any signs before it, which apply to the whole power."""
        if depth > MAX_DEPTH:
            raise self.error(f"the function is nested more than {MAX_DEPTH} deep")
        name, scale = self.signs()
        if name is None:
            self.operand(depth)
        else:
            self.program.append({"column": name})
        if self.accept("**"):
            self.power(depth + 1)
            self.program.append({"binary": _OPERATIONS["**"]})
        if scale < 0:
            self.program.append({"unary": "negative"})

    def operand(self, depth: int) -> None:
        if (number := self.number()) is not None:
            if not math.isfinite(number):
                raise self.error("this number is too large")
            self.program.append({"number": number})
            return
        self.refuse_dropped(self.position)
        call = self.match(_CALL)
        if not (call or self.accept("(")):
            self.program.append({"column": self.other_name()})
            return
        self.sum(depth + 1)
        if not self.accept(")"):
            raise self.error("expected ')'")
        if call:
            function = call.removeprefix("np.").removesuffix("(")
            self.program.append({"unary": "absolute" if function == "abs" else function})


def parse_function(text: str, names: Iterable[str], dropped: Mapping[str, str]) -> Program:
    """A term such as `log(x)` is its coefficient. Failing one, it is the logarithm of x's."""
    check_length(text, "contrast")
    names = tuple(names)
    text = respell(text, names)
    reader = _FunctionParser(text, names, dropped)
    reader.sum(0)
    reader.accept()
    if reader.position < len(text):
        raise reader.error("expected '+', '-', '*', '/', '**' or the end")
    if not any("column" in instruction for instruction in reader.program):
        raise error_at(text, 0, "this involves no term")
    return reader.program
