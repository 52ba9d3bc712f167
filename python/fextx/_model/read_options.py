"""What the user may say about a file where its contents leave a doubt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import polars as pl

from fextx._errors import FormulaError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a text file or a workbook. Whatever is left as `None` is found from the file.

    Attributes:
        separator: The character between cells.
        decimal: The decimal mark. The other of the two may group thousands.
        encoding: The name of a codec, such as `"cp1250"`. Also for Stata, SAS and SPSS files.
        missing: Texts that mean a missing value in every column, labels included.
        date_format: How dates are written, such as `"%d/%m/%Y"`.
        header_line: The line or sheet row that holds the column names, counted from 1.
        last_line: The last line or sheet row of the table. Totals and notes below it are left out.
        sheet: The name of a workbook's sheet.
        column_names: A name for every column, if the table has no header.
    """

    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: Sequence[str] | None = None
    date_format: str | None = None
    header_line: int | None = None
    last_line: int | None = None
    sheet: str | None = None
    column_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.separator is not None and not _can_separate(self.separator):
            raise FormulaError(
                "separator must be one ASCII character other than a quote or a line end, "
                f"not {self.separator!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise FormulaError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise FormulaError(f"{self.encoding!r} is not a known text encoding") from None
        if self.missing is not None:
            object.__setattr__(self, "missing", _texts(self.missing))
        if self.date_format is not None and not _reads_dates(self.date_format):
            raise FormulaError(f"date_format must be like '%d/%m/%Y', not {self.date_format!r}")
        for name, line in (("header_line", self.header_line), ("last_line", self.last_line)):
            if line is not None and (type(line) is not int or line < 1):
                raise FormulaError(f"{name} must be a line number from 1 up, not {line!r}")
        if self.last_line is not None and self.last_line < (self.header_line or 1):
            raise FormulaError("last_line must not come before header_line")
        if self.sheet is not None and not isinstance(self.sheet, str):
            raise FormulaError(f"sheet must be a sheet's name, not {self.sheet!r}")
        if self.column_names is not None:
            object.__setattr__(self, "column_names", _names(self.column_names))
            if self.header_line is not None:
                raise FormulaError("column_names is for a table without a header_line")


def _can_separate(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def _reads_dates(date_format: str) -> bool:
    try:
        written = pl.Series([date(2001, 2, 3)]).dt.to_string(date_format)
        return written.str.to_date(date_format).dt.year().to_list() == [2001]
    except (pl.exceptions.PolarsError, TypeError, ValueError):
        return False


def _names(names: object) -> tuple[str, ...]:
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise FormulaError(f"column_names must be a list of names, not {names!r:.60}")
    return tuple(names)


def _texts(missing: object) -> tuple[str, ...]:
    items = missing if isinstance(missing, list | tuple | set | frozenset) else [missing]
    if not all(isinstance(item, str) for item in items):
        raise FormulaError(f"missing must be texts as the file spells them, not {missing!r}")
    return tuple(str(item).strip() for item in items)
