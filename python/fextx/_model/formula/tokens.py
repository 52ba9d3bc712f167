"""A formula's words and signs, and errors that point at one of them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fextx._errors import FormulaError, Lines
from fextx._messages import check_unicode
from fextx._model.formula.dialects import advice_for_sign
from fextx._text import display_width, plain

MAX_CHARACTERS = 100_000
MAX_DEPTH = 100
# Lags and bases copy their argument's steps, so a short text could stand for very many.
_MAX_STEPS = 1_000_000

# These patterns match a text in one way only, so that one which fails gives up in linear time.
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
BACKTICKED = r"`[^`]*(?:``[^`]*)*`"
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NAME = re.compile(r"[^\W\d][\w.]*")
_TOKEN = re.compile(
    rf"""(?P<name>{_NAME.pattern})
    |(?P<number>{NUMBER}(?![\w.]))
    |(?P<quoted>{BACKTICKED})
    |(?P<string>{STRING})
    |(?P<sign>\*\*|//|[<>=!]=|[-+*/:^~|&%<>=,()\[\]{{}}])
    |(?P<stray>\S)""",
    re.VERBOSE,
)
# Characters shown on each side of the place that an error points at.
_CONTEXT = 40


class Token(NamedTuple):
    kind: str  # "name", "number", "quoted", "string", "end", or the sign itself
    text: str
    start: int


def quote(name: str) -> str:
    """Spell a column's name as a formula must: in backticks unless it is a plain word."""
    return name if _NAME.fullmatch(name) else "`" + name.replace("`", "``") + "`"


def unquote(backticked: str) -> str:
    return backticked[1:-1].replace("``", "`")


def error_at(text: str, position: int, message: str) -> FormulaError:
    """An error whose first line stands by itself, above an excerpt and a caret."""
    start, stop = max(position - _CONTEXT, 0), position + _CONTEXT
    before = ("..." if start else "") + plain(re.sub(r"\s", " ", text[start:position]))
    after = plain(re.sub(r"\s", " ", text[position:stop])) + ("..." if stop < len(text) else "")
    caret = " " * display_width(before) + "^"
    return FormulaError(
        Lines(f"{plain(message)} (at character {position + 1})\n    {before}{after}\n    {caret}")
    )


def check_length(text: object, what: str) -> None:
    if not isinstance(text, str):
        raise FormulaError(f"a {what} must be text, not {type(text).__name__}")
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(
            f"the {what} has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}"
        )
    check_unicode(text, f"the {what}")


def _explain_stray(character: str) -> str:
    if character in "`'\"":
        return f"this {character} is never closed"
    if character == ".":
        return "'.' for all other columns is not supported: name the columns"
    if character.isdigit():
        return "a column name that starts with a digit needs backticks"
    return f"unexpected {character!r}: a column name that holds it needs backticks"


class Cursor:
    """A position among the tokens of one formula.

    Attributes:
        saved_version: The earliest saved format whose readers can parse all that was read.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.saved_version = 1
        self._tokens: list[Token] = []
        for match in _TOKEN.finditer(text):
            kind, word = str(match.lastgroup), match.group()
            if kind == "stray":
                advice = advice_for_sign(text, match.start()) or _explain_stray(word)
                raise error_at(text, match.start(), advice)
            self._tokens.append(Token(word if kind == "sign" else kind, word, match.start()))
        self._tokens.append(Token("end", "", len(text)))
        self._index = 0
        self._depth = 0
        self._steps = 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._index + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._index += 1
        return token

    def accept(self, kind: str) -> bool:
        """Step over the next token if it is of this kind."""
        found = self.peek().kind == kind
        self._index += found
        return found

    def at_call(self) -> bool:
        return self.peek().kind == "name" and self.peek(1).kind == "("

    def close(self, opening: Token) -> None:
        """Step over the bracket that matches `opening`."""
        closing = {"(": ")", "[": "]", "{": "}"}[opening.kind]
        if self.peek().kind == "end":
            raise self.error(f"this '{opening.text}' is never closed", opening)
        if not self.accept(closing):
            raise self.expected(f"'{closing}'")

    def error(self, message: str, token: Token | None = None) -> FormulaError:
        return error_at(self.text, (token or self.peek()).start, message)

    def expected(self, what: str) -> FormulaError:
        token = self.peek()
        if token.kind == "{":
            return self.error("braces are not supported: write arithmetic as I(...)")
        if token.kind == ":" and self._index and self.peek(-1).kind == ":":
            return self.error("leave out the package's name; a lag is l(x, 1), a spline bs(x, df)")
        found = "the end of the formula" if token.kind == "end" else repr(token.text[:_CONTEXT])
        message = f"expected {what}, but found {found}"
        if token.kind == "name" and self._index and self.peek(-1).kind == "name":
            message += ": a column name with spaces needs backticks"
        return self.error(message)

    def spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise self.error(f"the formula's functions expand to over {_MAX_STEPS:,} steps")

    @contextmanager
    def nested(self, token: Token) -> Iterator[None]:
        if self._depth == MAX_DEPTH:
            raise self.error(f"the formula is nested more than {MAX_DEPTH} deep", token)
        self._depth += 1
        yield
        self._depth -= 1


def column_name(token: Token) -> str:
    return unquote(token.text) if token.kind == "quoted" else token.text


def string_value(token: Token) -> str:
    """The text between the quotes. A backslash escapes a quote or another backslash."""
    return re.sub(r"""\\(['"\\])""", r"\1", token.text[1:-1])


def spell_string(value: str) -> str:
    """The inverse of `string_value`, with Python's choice of quotes."""
    mark = '"' if "'" in value and '"' not in value else "'"
    return mark + value.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def number_value(cursor: Cursor, token: Token) -> int | float:
    """Whole numbers stay exact, since they may name a level."""
    if float(token.text) == float("inf"):
        raise cursor.error("this number is too large", token)
    return int(token.text.lstrip("0") or "0") if token.text.isdigit() else float(token.text)
