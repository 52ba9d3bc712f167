"""The ways in which numbers and ids are spelt in cells, and a tally of those that a column uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fextx._sources.files.dates import RESEMBLANCE, DateTally

# Missing among numbers, dates and booleans. Among words they may be words: NA is also Namibia.
MARKERS = (
    *("NA", "na", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NULL", "null", r"\N"),
    *(".", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")),
)
SAMPLES = 32
# If so many cells repeat themselves, it pays to look at each different text once.
_PROBE = 2048

_GAP = r"[ \x{a0}\x{2009}\x{202f}'\x{2019}]"
_MINUS = r"[-\x{2212}]"
_BEFORE = rf"(?:(?:\+|{_MINUS})?(?:\p{{Sc}}\s*)?|\p{{Sc}}\s*{_MINUS})"
_AFTER = r"(?:[eE][-+]?[0-9]+)?(?:\s*\p{Sc})?"
_INTEGER = "(?:0|-?[1-9][0-9]*)"


def _grouped(mark: str) -> str:
    """Thousands in threes, or in the Indian way: 12,34,567."""
    three = f"(?:{mark}[0-9]{{3}})"
    return f"[1-9](?:[0-9]{{0,2}}{three}+|[0-9]?(?:{mark}[0-9]{{2}})+{three})"


def _fractional(mark: str, other: str) -> str:
    whole = f"(?:[0-9]+|{_grouped(other)}|{_grouped(_GAP)})"
    return f"{_BEFORE}(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+){_AFTER}"


# A cell belongs to the first kind that it matches; if none, it is a "word".
_KINDS = {
    "integer": _INTEGER,
    "point or thousands": rf"{_BEFORE}[1-9][0-9]{{0,2}}\.[0-9]{{3}}(?:\s*\p{{Sc}})?",
    "padded": "0[0-9]+",
    "unmarked": f"{_BEFORE}(?:[0-9]+|{_grouped(_GAP)}|(?i:inf|infinity)){_AFTER}",
    "comma or thousands": rf"{_BEFORE}[1-9][0-9]{{0,2}},[0-9]{{3}}(?:\s*\p{{Sc}})?",
    "point": _fractional(r"\.", ","),
    "comma": _fractional(",", r"\."),
    "percentage": r"[-+\x{2212}]?[0-9][0-9.,]*\s*%",
    "quantity": r"(?:[A-Z]{1,3}\p{Sc}|[A-Z]{3}\s|[^\p{L}0-9]{1,3})?\s*[0-9][0-9.,\s]*[^0-9]{0,8}",
}
# The commonest spellings of two of the kinds, tried first.
_SHORTCUTS = {
    "point": r"-?[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,})",
    "comma": r"-?[0-9]+,(?:[0-9]{1,2}|[0-9]{4,})",
}
WORDS = ("percentage", "quantity", "word")
NUMBERS = tuple(kind for kind in _KINDS if kind not in WORDS)

# Forms that a whole column of ids may have. In the first five, different numbers are never spelt
# alike and equal ones hardly differently: 007 and 1.10 match none of them.
_FORMS = {
    "integer": _INTEGER,
    "fraction.": rf"{_INTEGER}|-?(?:0|[1-9][0-9]*)\.(?:[0-9]*[1-9]|0)",
    "fraction,": rf"{_INTEGER}|-?(?:0|[1-9][0-9]*),(?:[0-9]*[1-9]|0)",
    "whole.": f"{_INTEGER}(?:[.]0)?|-?{_grouped(',')}|-?{_grouped(_GAP)}",
    "whole,": f"{_INTEGER}(?:,0)?|-?{_grouped('[.]')}|-?{_grouped(_GAP)}",
    "digits": r"[-+]?[0-9.,]+(?:[eE][-+][0-9]+)?",
    "boolean": "(?i:true|false)",
    "date": RESEMBLANCE,
}


@dataclass
class Sighting:
    """The first cell of a kind, how many there are, and some of their different texts."""

    line: int
    text: str
    count: int = 0
    samples: set[str] = field(default_factory=set)


@dataclass
class Tally:
    """What one column of one file holds. Its size does not depend on the number of rows."""

    is_label: bool
    dates: DateTally = field(default_factory=DateTally)
    forms: set[str] = field(default_factory=lambda: set(_FORMS))
    kinds: dict[str, Sighting] = field(default_factory=dict)
    markers: dict[str, int] = field(default_factory=dict)  # each one's first line
    labels: dict[str, int] = field(default_factory=dict)  # some of those with several words
    currencies: dict[str, int] = field(default_factory=dict)
    width: int = 0  # of the longest cell, in bytes

    def add(self, cells: pl.Series, lines: NDArray[np.int64], missing: Sequence[str]) -> None:
        rows = pl.DataFrame({"text": cells, "line": lines}).drop_nulls()
        repeats = cells.head(_PROBE).n_unique() < _PROBE // 2
        if repeats:
            rows = rows.group_by("text").agg(pl.min("line"), count=pl.len()).sort("line")
        else:
            rows = rows.with_columns(count=1)
        if missing:
            rows = rows.filter(~pl.col("text").is_in(missing))
        marked = rows["text"].is_in(MARKERS)
        if marked.any():
            _note_first(self.markers, rows.filter(marked))
            rows = rows.filter(~marked)
        if rows.is_empty():
            return
        self.width = max(self.width, rows.select(pl.col("text").str.len_bytes().max()).item())
        if "integer" in self.forms and _all_match(rows["text"], _INTEGER):
            self.forms -= {"boolean", "date"}
            self.dates.others += int(rows["count"].sum())
            self._note("integer", rows)
            return
        self._narrow_forms(rows["text"])
        self.dates.add(rows)
        if repeats and len(self.labels) < _PROBE:
            _note_first(self.labels, rows.filter(pl.col("text").str.contains(r"\W")).head(_PROBE))
        if not self.is_label:
            self._count_kinds(rows)

    def count(self, *kinds: str) -> int:
        return sum(self.kinds[kind].count for kind in kinds if kind in self.kinds)

    def first(self, *kinds: str) -> Sighting | None:
        seen = (self.kinds[kind] for kind in kinds if kind in self.kinds)
        return min(seen, key=lambda sighting: sighting.line, default=None)

    def _narrow_forms(self, text: pl.Series) -> None:
        if not self.is_label:
            self.forms &= {"whole.", "whole,", "boolean", "date"}
        if self.forms:
            self.forms = {form for form in self.forms if _all_match(text, _FORMS[form])}

    def _count_kinds(self, rows: pl.DataFrame) -> None:
        for kind, pattern in (*_SHORTCUTS.items(), *_KINDS.items()):
            found = _matches(rows["text"], pattern)
            if found.any():
                self._note(kind, rows.filter(found))
                if kind in NUMBERS and r"\p{Sc}" in pattern:
                    symbols = rows.filter(found).with_columns(
                        pl.col("text").str.extract(r"(\p{Sc})")
                    )
                    _note_first(self.currencies, symbols.drop_nulls())
                rows = rows.filter(~found)
            if rows.is_empty():
                return
        self._note("word", rows)

    def _note(self, kind: str, rows: pl.DataFrame) -> None:
        sighting = self.kinds.setdefault(kind, Sighting(rows["line"][0], rows["text"][0]))
        if rows["line"][0] < sighting.line:
            sighting.line, sighting.text = rows["line"][0], rows["text"][0]
        sighting.count += int(rows["count"].sum())
        if len(sighting.samples) < SAMPLES and kind != "word":
            text = rows["text"]
            few = text.head(8 * SAMPLES).unique()
            sighting.samples.update((few if len(few) >= SAMPLES else text.unique()).head(SAMPLES))


def parse_numbers(cells: pl.Series, decimal: str, dtype: pl.DataType) -> pl.Series:
    """Cells that are known to be numbers under this decimal mark."""
    if decimal == ".":
        plain = cells.cast(dtype, strict=False)
        if plain.null_count() == cells.null_count():
            return plain
    other = "," if decimal == "." else "."
    bare = cells.str.replace_all(rf"[{other}\s\p{{Sc}}]|{_GAP}", "")
    bare = bare.str.replace_many([",", "\u2212"], [".", "-"])
    return (bare.str.strip_suffix(".0") if dtype.is_integer() else bare).cast(dtype)


def _matches(text: pl.Series, pattern: str) -> pl.Series:
    return text.str.contains(f"^(?:{pattern})$")


def _all_match(text: pl.Series, pattern: str) -> bool:
    return bool(_matches(text.head(16), pattern).all() and _matches(text, pattern).all())


def _note_first(lines: dict[str, int], rows: pl.DataFrame) -> None:
    for text, line, _ in rows.unique("text", keep="first", maintain_order=True).iter_rows():
        lines.setdefault(text, line)
