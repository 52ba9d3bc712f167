"""Reads the names that a user types for terms, in any spelling and with factors in any order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from fextx._errors import FormulaError
from fextx._model.formula.factors import read_factor
from fextx._model.formula.tokens import Cursor
from fextx._results.coefficients import (
    Entry,
    EntryKey,
    EntryPart,
    PartKey,
    VariableKey,
    variable_key,
    without_point,
)
from fextx._text import plain

TIMES = " \N{MULTIPLICATION SIGN} "
LEVEL_TEMPLATE = "{variable}={value}"


class Vocabulary:
    """The columns and levels of some terms. `joints` are the signs that may join their parts."""

    def __init__(self, terms: Iterable[Entry], joints: str = ":") -> None:
        self._joints = joints
        self._exact: dict[str, tuple[PartKey, ...]] = {}
        self._columns: dict[str, VariableKey] = {}
        self._known: set[PartKey] = set()
        for term in terms:
            self._exact.setdefault(term.name, tuple(part.key for part in term.parts))
            for part in term.parts:
                self._columns.setdefault(part.column, part.key.variable)
                self._known |= {part.key, PartKey(part.key.variable)}

    def is_exact(self, text: str) -> bool:
        return text in self._exact or text in self._columns

    def read(self, text: str) -> tuple[PartKey, ...]:
        """The parts that `text` names, in its order; none if it names something else."""
        if text in self._exact:
            return self._exact[text]
        # A joint may also stand inside a name or a level, so each one is tried as a part's end.
        ends = [at for at, sign in enumerate(text) if sign in self._joints] + [len(text)]
        read_before: dict[int, tuple[PartKey, ...]] = {0: ()}
        for end in ends:
            for start, before in read_before.items():
                if parts := self._read_part(text[start:end]):
                    read_before[end + 1] = before + parts
                    break
        return read_before.get(len(text) + 1, ())

    def _read_part(self, text: str) -> tuple[PartKey, ...]:
        for spelling in dict.fromkeys([text, text.strip()]):
            if variables := self._read_variables(spelling):
                return tuple(map(PartKey, variables))
            for head, level in _splits(spelling):
                for variable in self._read_variables(head)[:1]:
                    for key in PartKey(variable, level), PartKey(variable, without_point(level)):
                        if key in self._known:
                            return (key,)
        return ()

    def _read_variables(self, text: str) -> list[VariableKey]:
        """Those of a column's bare name, or of a factor as a formula has it."""
        if text in self._columns:
            return [self._columns[text]]
        with suppress(FormulaError):
            cursor = Cursor(text)
            if cursor.peek().kind in ("name", "quoted"):
                keys = [variable_key(v.name, v.expression) for v in read_factor(cursor).variables]
                if cursor.peek().kind == "end" and self._known.issuperset(map(PartKey, keys)):
                    return keys
        return []


def _splits(text: str) -> Iterator[tuple[str, str]]:
    """Each way to read `text` as a factor and its level."""
    for at in range(len(text)):
        if text.startswith("::", at):
            yield text[:at], text[at + 2 :]
        if text[at] == "[" and text.endswith("]"):
            yield text[:at], text[at + 1 : -1].removeprefix("T.")
            yield text[:at], text[at + 1 : -1]


class Labels:
    """The user's names for whole terms, for levels and for columns, in that order of precedence."""

    def __init__(self, vocabulary: Vocabulary, *given: Mapping[str, str] | None) -> None:
        """A later mapping wins over an earlier one, and a fit's own spelling over another."""
        self._labels: dict[EntryKey, str] = {}
        for labels in map(check_labels, given):
            for typed in sorted(labels, key=lambda typed: vocabulary.is_exact(str(typed))):
                if parts := vocabulary.read(str(typed)):
                    lines = str(labels[typed]).split("\n")
                    self._labels[frozenset(parts)] = "\n".join(map(plain, lines))

    def touch(self, term: Entry) -> bool:
        """Whether any label applies to the term or to a part of it."""
        keys = [key for part in term.parts for key in (part.key, PartKey(part.key.variable))]
        return term.key in self._labels or any(frozenset([key]) in self._labels for key in keys)

    def of(self, term: Entry, template: str = LEVEL_TEMPLATE) -> str:
        """`template` is the `cat_template` of maketables."""
        if term.key in self._labels:
            return self._labels[term.key]
        if term.parts and (slope := term.parts[-1]).is_slope:
            variable = self._labels.get(frozenset([PartKey(slope.key.variable)]), plain(slope.name))
            return f"{self.of(Entry(term.name, term.parts[:-1]), template)}[[{variable}]]"
        return TIMES.join(self._of_part(part, template) for part in term.parts)

    def _of_part(self, part: EntryPart, template: str) -> str:
        own = self._labels.get(frozenset([part.key]))
        if own is not None:
            return own
        if part.level is None or not template:
            return plain(part.name)
        column = self._labels.get(frozenset([PartKey(part.key.variable)]), plain(part.column))
        level = plain(part.level)
        try:
            return template.format(variable=column, value=level, value_int=_as_number(level))
        except (LookupError, ValueError, AttributeError, TypeError) as error:
            raise FormulaError(
                f"cat_template={template!r} may hold {{variable}}, {{value}} and {{value_int}}"
            ) from error


def check_labels(given: object) -> Mapping[Any, str]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise FormulaError(f"labels must be a dict of new names, not a {type(given).__name__}")
    return dict(given.items())


def _as_number(level: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(without_point(level))
    return level
