"""Finds which of a model's terms a text spells at a given place.

A search walks a trie, so it costs the characters that it reads, however many terms there are.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from fextx._model.formula.tokens import MAX_CHARACTERS, error_at

# A search reads past the name that it finds only while a longer name might still match. Names made
# of other names and signs could have every search read to the end of the text.
_MAX_STEPS = 10 * MAX_CHARACTERS


class Found(NamedTuple):
    name: str
    end: int


@dataclass(slots=True, eq=False, repr=False)
class _TrieNode:
    children: dict[str, "_TrieNode"] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)

    def insert(self, spelling: str, name: str) -> None:
        node = self
        for character in spelling:
            if character not in node.children:
                node.children[character] = _TrieNode()
            node = node.children[character]
        node.names.append(name)


@lru_cache(maxsize=2)  # the restrictions of one test share their terms, kept and dropped
def _tries(names: tuple[str, ...]) -> tuple[_TrieNode, _TrieNode]:
    """The names as they are, and those with a function's call without their white space."""
    exact, squeezed = _TrieNode(), _TrieNode()
    for name in dict.fromkeys(names):
        exact.insert(name, name)
        if "(" in name:
            squeezed.insert("".join(name.split()), name)
    return exact, squeezed


class NameFinder:
    """A name counts only if `boundary` matches after it."""

    def __init__(self, text: str, names: tuple[str, ...], boundary: re.Pattern[str]) -> None:
        self._text = text
        self._boundary = boundary
        self._exact, self._squeezed = _tries(names)
        self._steps = 0

    def longest(self, start: int) -> Found | None:
        """`I(age**2)` finds `I(age ** 2)` too, but an exact spelling wins over a loose one."""
        exact = self._walk(self._exact, start, skip_spaces=False)
        loose = self._walk(self._squeezed, start, skip_spaces=True)
        return max([*exact, *loose], key=lambda found: found.end, default=None)

    def _walk(self, node: _TrieNode, start: int, *, skip_spaces: bool) -> Iterator[Found]:
        for position in range(start, len(self._text)):
            self._steps += 1
            if self._steps > _MAX_STEPS:
                message = "the terms' names are too hard to tell apart here: put them in backticks"
                raise error_at(self._text, start, message)
            character = self._text[position]
            if skip_spaces and character.isspace():
                continue
            if character not in node.children:
                return
            node = node.children[character]
            # Names that differ only in their spaces must be spelled exactly.
            if len(node.names) == 1 and self._boundary.match(self._text, position + 1):
                yield Found(node.names[0], position + 1)
