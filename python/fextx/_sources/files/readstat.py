"""The cells and labels of a Stata, SPSS or SAS file, through pyreadstat.

Every kind of missing code is null, dates are the numbers that are stored, and text is decoded.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal, TypeAlias

import polars as pl

from fextx._errors import DataError
from fextx._messages import warn
from fextx._sources.files import transport
from fextx._sources.files.decoding import LEGACY, UndecodableError
from fextx._sources.files.file import File
from fextx._sources.files.part import import_reader, map_columns

StatisticalForm: TypeAlias = Literal["dta", "sav", "por", "sas7bdat", "xport"]

_PRODUCTS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
# Each byte becomes the character with its number, so nothing fails and nothing is lost.
_BYTES = "ISO-8859-1"
_NAME_THE_ENCODING = "name the file's encoding, as in ReadOptions(encoding='cp1250')"
# A missing double up to Stata 5, whose files start with a byte of 105 or less.
_OLD_MISSING, _OLD_FORMAT = 2.0**333, 105


@dataclass(frozen=True)
class StoredTable:
    """pyreadstat fails on one stray byte in any label, used or not.

    With `as_bytes` it decodes nothing, and only the texts that are used are decoded, here.
    """

    file: File
    form: StatisticalForm
    encoding: str | None
    as_bytes: bool = False

    @property
    def product(self) -> str:
        return _PRODUCTS[self.form]

    def load(self, excerpt: bytes | None = None, **arguments: object) -> tuple[pl.DataFrame, Any]:
        """Reads the file, or an `excerpt` of it that is a file in itself."""
        source = str(self.file.path) if excerpt is None else io.BytesIO(excerpt)
        read = getattr(import_reader("pyreadstat", "readstat", self.file), f"read_{self.form}")
        if self.form != "por":
            arguments["encoding"] = _BYTES if self.as_bytes else self.encoding
        with self.file.reading(f"a {self.product} file"):
            try:
                frame, about = read(source, output_format="polars", **arguments)
            except Exception as error:
                if isinstance(error, UnicodeError) or re.search(
                    "requested encoding|character set", str(error)
                ):
                    raise self._undecodable() from error
                raise
        return frame, about

    def slices(self, names: Mapping[str, str], rows: int) -> Iterator[pl.DataFrame]:
        """Each stored column in `names` under its key. Types may differ from slice to slice."""
        is_old = self._is_old_stata()
        read = self._windows if self.form == "xport" else self._from_offsets
        for frame in read(rows, usecols=list(names.values()), disable_datetime_conversion=True):
            if frame.height:
                named = pl.DataFrame({column: frame[name] for column, name in names.items()})
                yield map_columns(named, lambda _, values: self._clean(values, is_old))

    def _from_offsets(self, rows: int, **arguments: Any) -> Iterator[pl.DataFrame]:
        for offset in count(step=rows):
            frame, _ = self.load(row_offset=offset, row_limit=rows, **arguments)
            yield frame
            if frame.height < rows:
                return

    def _windows(self, rows: int, **arguments: Any) -> Iterator[pl.DataFrame]:
        def decode(excerpt: bytes) -> pl.DataFrame:
            return self.load(excerpt, **arguments)[0]

        row_length = sum(self.load(metadataonly=True)[1].variable_storage_width.values())
        with self.file.reading("a SAS file"), self.file.path.open("rb") as stream:
            yield from transport.slices(stream, row_length, rows, decode)

    def text(self, stored: str, errors: str = "strict") -> str:
        """What a name, a label or a cell from pyreadstat says."""
        if not self.as_bytes or stored.isascii():
            return stored
        raw = stored.encode(_BYTES)
        try:
            return raw.decode(self.encoding or "utf-8", errors if self.encoding else "strict")
        except UnicodeError:
            if self.encoding:
                raise self._undecodable() from None
        return raw.decode(LEGACY, "backslashreplace")

    def warn_of_guess(self, column: str, texts: Iterable[str]) -> None:
        if self.encoding or not self.as_bytes:
            return
        for stored in sorted(texts):
            if (text := self.text(stored)).encode() != stored.encode(_BYTES):
                problem = f"{text[:60]!r} in column {column!r} is read as {LEGACY}"
                warn(str(self.file.error(f"{problem}; if that is wrong, {_NAME_THE_ENCODING}")))
                return

    def _clean(self, values: pl.Series, is_old: bool) -> pl.Series:
        if values.dtype == pl.String:
            return values.replace("", None)
        if is_old and values.dtype == pl.Float64:
            return values.replace(_OLD_MISSING, None)
        return values

    def _is_old_stata(self) -> bool:
        if self.form != "dta":
            return False
        with self.file.reading("a Stata file"), self.file.path.open("rb") as stream:
            first = stream.read(1)
        return first != b"<" and first <= bytes([_OLD_FORMAT])

    def _undecodable(self) -> DataError:
        cure = "save it from SPSS as .sav" if self.form == "por" else _NAME_THE_ENCODING
        problem = f"some of its text is not {self.encoding or 'in its own encoding'}; {cure}"
        return UndecodableError(str(self.file.error(problem)))
