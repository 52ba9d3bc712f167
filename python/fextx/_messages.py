"""Errors and hints about names, and warnings that point at the caller's own line."""

import difflib
import heapq
import inspect
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast

from fextx._errors import FextxWarning, FormulaError
from fextx._text import plain

_Choice = TypeVar("_Choice", bound=str)

_RECORDED: ContextVar[list[str] | None] = ContextVar("fextx warnings", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep
# difflib's exact measure takes quadratic time or worse, so it sees few names, and short ones.
_MOST_COMPARED = 50
_LONGEST_COMPARED = 100


def check_unicode(text: str, what: str) -> str:
    """Refuses half a surrogate pair, which the extension cannot take: it has no form in UTF-8."""
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise FormulaError(
            f"{what} is not valid Unicode: character {error.start + 1} is "
            f"{text[error.start]!r}. It may have been read in the wrong encoding."
        ) from None
    return text


def check_choice(option: str, value: object, choices: Collection[_Choice]) -> _Choice:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise FormulaError(f"{option} must be one of {listed}, not {value!r}.")
    return cast(_Choice, value)


def closest(name: str, known: Iterable[str]) -> list[str]:
    """Up to three of the known names that are like `name`, the most like it first."""
    folded = {_comparable(other): other for other in known}
    wanted = _comparable(name)
    matcher = difflib.SequenceMatcher(b=wanted)

    def shared_characters(other: str) -> float:
        matcher.set_seq1(other)
        return matcher.quick_ratio()

    likely = heapq.nlargest(_MOST_COMPARED, folded, key=shared_characters)
    return [folded[other] for other in difflib.get_close_matches(wanted, likely, n=3, cutoff=0.5)]


def _comparable(name: str) -> str:
    half = _LONGEST_COMPARED // 2
    return (name if len(name) <= _LONGEST_COMPARED else name[:half] + name[-half:]).casefold()


def nearest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known names most like `name`."""
    names = list(known)
    if not names:
        return "There are none."
    if close := closest(str(name), names):
        return f"Did you mean {' or '.join(map(repr, close))}?"
    rest = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"Choose from {', '.join(map(repr, names[:12]))}{rest}."


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Lists the warnings that this thread gives meanwhile. They are still given."""
    messages: list[str] = []
    token = _RECORDED.set(messages)
    try:
        yield messages
    finally:
        _RECORDED.reset(token)


def warn(message: str) -> None:
    if (recorded := _RECORDED.get()) is not None:
        recorded.append(plain(message))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FextxWarning, stacklevel=level)
