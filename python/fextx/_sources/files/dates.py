"""Dates among a column's cells. As text they would be in the wrong order for lags and plots, and
a day that is spelt in two ways would be two levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from fextx._sources.files.file import File

_DAY, _YEAR, _MONTH = "[0-9]{1,2}", "[0-9]{4}", "[A-Za-z]{3}"
ISO = "%Y-%m-%d"
# Each format's shape is checked too, because %Y would also take 20 for a year.
SHAPES = {
    ISO: f"{_YEAR}-{_DAY}-{_DAY}",
    "%Y/%m/%d": f"{_YEAR}/{_DAY}/{_DAY}",
    "%d.%m.%Y": rf"{_DAY}\.{_DAY}\.{_YEAR}",
    "%d/%m/%Y": f"{_DAY}/{_DAY}/{_YEAR}",
    "%m/%d/%Y": f"{_DAY}/{_DAY}/{_YEAR}",
    "%d-%m-%Y": f"{_DAY}-{_DAY}-{_YEAR}",
    "%m-%d-%Y": f"{_DAY}-{_DAY}-{_YEAR}",
    "%d %b %Y": f"{_DAY} {_MONTH} {_YEAR}",
    "%d-%b-%Y": f"{_DAY}-{_MONTH}-{_YEAR}",
    "%d%b%Y": f"{_DAY}{_MONTH}{_YEAR}",
    "%b %d, %Y": f"{_MONTH} {_DAY}, {_YEAR}",
}
# What a reader would take for a date, even where the format cannot be told.
RESEMBLANCE = "|".join(
    [*SHAPES.values(), f"{_DAY}/{_DAY}/[0-9]{{2}}", f"{_DAY}-{_MONTH}-[0-9]{{2}}"]
)
# What may be a date too, among dates: any three parts, or a spreadsheet's serial number.
_PART = "(?:[0-9]{1,4}(?:st|nd|rd|th)?|[A-Za-z]{3,9})"
_LOOSE = (
    rf"(?:[A-Za-z]+, )?{_PART}[-/., ]+{_PART}[-/., ]+[0-9]{{1,4}}(?:[ T].*)?|[0-9]{{5}}|[0-9]{{8}}"
)
_ISO_TIME = f"{SHAPES[ISO]}[ T].*"
_DAY_OR_MONTH_FIRST = {SHAPES[each] for each in ("%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y")}
# Most columns hold no dates, and a block's first cells show that.
_PROBE = 64


@dataclass
class DateSpelling:
    """The first cell of one shape, and the formats that every such cell has."""

    line: int
    text: str
    formats: set[str]


@dataclass
class DateTally:
    """The ways in which one column of one file spells dates."""

    given: str | None = None
    spellings: dict[str, DateSpelling] = field(default_factory=dict)  # by shape
    dates: int = 0  # cells with a spelling
    others: int = 0
    has_late_day: bool = False  # an ISO date past the 12th of its month

    def add(self, rows: pl.DataFrame) -> None:
        """`rows` has each `text`, its first `line` and its `count`."""
        head = rows["text"].head(_PROBE)
        if _shaped(head, f"{RESEMBLANCE}|{_LOOSE}").any() or self._is_given(head).any():
            rows = self._take(rows, self._is_given(rows["text"]), self.given or "")
            for shape in dict.fromkeys(SHAPES.values()):
                rows = self._take(rows, _shaped(rows["text"], shape), shape)
            is_loose = _shaped(rows["text"], _LOOSE) & ~_shaped(rows["text"], _ISO_TIME)
            rows = self._take(rows, is_loose, _LOOSE)
        self.others += int(rows["count"].sum())

    def _is_given(self, text: pl.Series) -> pl.Series:
        if self.given is None:
            return text.is_null()
        return parse_dates(text, [self.given]).is_not_null()

    def _take(self, rows: pl.DataFrame, found: pl.Series, shape: str) -> pl.DataFrame:
        """Notes the rows that are `found`, and gives back the rest."""
        if not found.any():
            return rows
        taken = rows.filter(found)
        text = taken["text"]
        first = DateSpelling(taken["line"][0], text[0], self._candidates(shape))
        spelling = self.spellings.setdefault(shape, first)
        spelling.formats = {f for f in spelling.formats if not parse_dates(text, [f]).has_nulls()}
        if spelling.formats == {ISO}:
            self.has_late_day |= bool((parse_dates(text, [ISO]).dt.day() > 12).any())
        self.dates += int(taken["count"].sum())
        return rows.filter(~found)

    def _candidates(self, shape: str) -> set[str]:
        if shape == self.given:
            return {shape}
        formats = {each for each in SHAPES if SHAPES[each] == shape}
        # A sheet's date cells are ISO, whichever format its text has.
        return formats if self.given is None else formats & {ISO}


def parse_dates(text: pl.Series, formats: Sequence[str]) -> pl.Series:
    """Each cell in the first of the formats that it has, or null."""
    attempts = []
    for each in formats:
        parsed = pl.first().str.to_date(each, strict=False)
        shaped = pl.first().str.contains(f"^{SHAPES[each]}$") if each in SHAPES else True
        attempts.append(pl.when(shaped).then(parsed))
    return text.to_frame().select(pl.coalesce(attempts)).to_series()


def date_formats(
    tallies: Sequence[DateTally], files: Sequence[File], column: str
) -> list[list[str]] | None:
    """Each file's formats, if every cell is a date and there is no doubt which.

    Dates in several spellings that cannot all be read are an error, since as text they would split
    their levels.
    """
    shapes = list(dict.fromkeys(shape for tally in tallies for shape in tally.spellings))
    chosen = {shape: _formats(tallies, shape) for shape in shapes}
    others = sum(tally.others for tally in tallies)
    may_be_swapped = any(map(_may_be_swapped, tallies))
    if shapes and not others and not may_be_swapped and all(chosen.values()):
        order = sorted(shapes, key=lambda shape: shape != tallies[0].given)
        return [[chosen[s][i] for s in order if i in chosen[s]] for i in range(len(tallies))]
    if len(shapes) < 2 or sum(tally.dates for tally in tallies) < others:
        return None
    examples = {
        shape: (file, spelling)
        for file, tally in reversed(list(zip(files, tallies, strict=True)))
        for shape, spelling in tally.spellings.items()
    }
    # The one to name is a spelling that cannot be read.
    *_, (_, one), (file, other) = (examples[s] for s in sorted(shapes, key=lambda s: not chosen[s]))
    cure = "make them alike, or name the text's format, as in ReadOptions(date_format='%d/%m/%Y')"
    if may_be_swapped:
        cure = (
            f"a spreadsheet may have swapped days and months where it could; check them and {cure}"
        )
    elif others:
        cure = "make them alike, or set ReadOptions(missing=...) for the cells that are no dates"
    both = f"both as {one.text[:60]!r} and as {other.text[:60]!r}"
    raise file.error(f"column {column!r} spells dates {both}; {cure}", other.line)


def _formats(tallies: Sequence[DateTally], shape: str) -> dict[int, str]:
    """The format of this shape in each file that has it, or nothing if one is in doubt."""
    possible = {
        i: t.spellings[shape].formats for i, t in enumerate(tallies) if shape in t.spellings
    }
    common = set.intersection(*possible.values())
    chosen = {i: common or formats for i, formats in possible.items()}
    if any(len(formats) != 1 for formats in chosen.values()):
        return {}
    return {i: min(formats) for i, formats in chosen.items()}


def _may_be_swapped(tally: DateTally) -> bool:
    """A spreadsheet set for the wrong order turns 04/03/2021 into a date and leaves 13/03/2021."""
    has_both = SHAPES[ISO] in tally.spellings and not _DAY_OR_MONTH_FIRST.isdisjoint(
        tally.spellings
    )
    return has_both and not tally.has_late_day


def _shaped(text: pl.Series, pattern: str) -> pl.Series:
    return text.str.contains(f"^(?:{pattern})$")
