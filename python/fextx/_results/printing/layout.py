"""Numbers and columns as text."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence

from fextx._text import display_width, plain

# Beyond these, fixed notation is too wide to read and scientific notation takes over.
_MOST_DECIMALS = 7
_LARGEST = 1e10
# "year (24 levels)" and "** p < 0.05" read badly across two lines.
_KEPT_TOGETHER = re.compile(r" \([\d,]+ \w+\)|(?:\*+ )?p [<=] ")


def decimals_for(scales: Iterable[float], significant: int, least: int) -> int:
    """The decimals that give each scale so many digits, of those that fixed notation can."""
    needs = (significant - 1 - math.floor(math.log10(s)) for s in scales if 0 < s < math.inf)
    return max([least, *(need for need in needs if need <= _MOST_DECIMALS)])


def scale_of(estimate: float, std_error: float) -> float:
    """What decides an estimate's digits: its error, or failing that a tenth of itself."""
    return std_error if std_error > 0 else abs(estimate) / 10


def number(value: float, decimals: int, scale: float | None = None) -> str:
    """Fixed notation, unless it hides digits that matter beside `scale`, the value's error."""
    if math.isnan(value):
        return "-"
    size = max(abs(value), scale or 0.0)
    finest = 10.0 ** (1 - decimals)
    loses_digits = scale is not None and 0 < scale < finest and size < 0.01
    if 0 < size < finest or loses_digits or size >= _LARGEST:
        return f"{value:.3e}"
    return f"{value:.{decimals}f}"


def pad(text: str, width: int, side: str) -> str:
    """Fill to `width` terminal cells, with the text at the left ("<"), right (">") or centre."""
    room = width - display_width(text)
    before = {"<": 0, ">": room, "^": room // 2}[side]
    return " " * before + text + " " * (room - before)


def align(rows: Sequence[Sequence[str]], side: str) -> list[list[str]]:
    """Pad cells to their column's width: the first column to the left, the others to `side`."""
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    return [
        [pad(cell, widths[at], side if at else "<") for at, cell in enumerate(row)] for row in rows
    ]


def wrap(text: str, width: int, label: str = "", indent: int = 0) -> list[str]:
    """Lines of at most `width`, all indented, with `label` in the first one's indent."""
    lines = textwrap.wrap(
        _KEPT_TOGETHER.sub(lambda match: match[0].replace(" ", "\0"), plain(text)),
        width,
        initial_indent=label.ljust(indent),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
