"""Stata, SPSS and SAS files, through pyreadstat. It gives every kind of missing code as null."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import polars as pl

from fextx._files.part import Request, import_reader, locate_columns, map_columns
from fextx._files.paths import File

Form: TypeAlias = Literal["dta", "sav", "por", "sas7bdat", "xport"]

_PRODUCTS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
# pyreadstat makes a Python object of every cell, about 40 bytes each.
SLICE_CELLS = 2**21


@dataclass(frozen=True)
class StatisticalPart:
    file: File
    form: Form
    encoding: str | None
    names: dict[str, str]  # from the requested name to the file's
    rows: int = 0
    schema: pl.Schema = field(default_factory=pl.Schema)
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)

    def frames(self, rows: int | None) -> Iterator[pl.DataFrame]:
        for frame in self.stored():
            yield map_columns(frame, self._typed)

    def split(self) -> list[StatisticalPart]:
        return [self]

    def stored(self) -> Iterator[pl.DataFrame]:
        """The values as pyreadstat gives them. Their types may differ from slice to slice."""
        step, offset = max(1, SLICE_CELLS // len(self.names)), 0
        while True:
            frame, _ = self.load(
                usecols=list(self.names.values()), row_offset=offset, row_limit=step
            )
            if frame.height:
                yield pl.DataFrame({column: frame[name] for column, name in self.names.items()})
            if frame.height < step:
                return
            offset += step

    def load(self, **arguments: object) -> tuple[pl.DataFrame, Any]:
        read = getattr(import_reader("pyreadstat", "readstat", self.file), f"read_{self.form}")
        if self.encoding is not None and self.form != "por":
            arguments["encoding"] = self.encoding
        with self.file.reading(f"a {_PRODUCTS[self.form]} file"):
            frame, about = read(str(self.file.path), output_format="polars", **arguments)
        return frame, about

    def _typed(self, column: str, values: pl.Series) -> pl.Series:
        dtype = self.schema[column]
        if values.dtype == pl.String:
            values = values.replace("", None)
        labels = self.labels.get(column)
        if labels is None or values.null_count() == len(values):
            return values.cast(dtype)
        codes = values if values.dtype == pl.String else values.cast(pl.Float64)
        return codes.replace_strict(labels, default=None, return_dtype=pl.String).cast(dtype)


def open_statistical(file: File, form: Form, request: Request) -> StatisticalPart:
    """Reads the file through once, for the rows, the types and the codes that occur."""
    part = StatisticalPart(file, form, request.options.encoding, {})
    _, about = part.load(metadataonly=True)
    positions = locate_columns(file, about.column_names, request.columns)
    part = replace(part, names={column: about.column_names[i] for column, i in positions.items()})
    declared = {
        column: about.variable_value_labels[name]
        for column, name in part.names.items()
        if name in about.variable_value_labels and column not in request.numeric
    }
    types: dict[str, pl.DataType] = dict.fromkeys(request.columns, pl.Null())
    codes: dict[str, set[Any]] = {column: set() for column in declared}
    rows = 0
    for frame in part.stored():
        rows += frame.height
        for values in frame:
            if values.null_count() == len(values):
                continue
            column = values.name
            if types[column] != pl.Float64:
                types[column] = pl.Int64() if _is_whole(values) else values.dtype
            if column in codes:
                codes[column].update(code for code in values.drop_nulls().unique() if code != "")
                # A measurement with a few labelled values, such as 99 for "99 or more".
                is_measured = values.dtype != pl.String and column not in request.labels
                if is_measured and not codes[column] <= declared[column].keys():
                    del codes[column]
    if about.number_rows is not None and rows < about.number_rows:
        raise file.error(f"the file is cut short: it holds {rows} of its {about.number_rows} rows")
    labels = {
        column: _level_names(declared[column], seen, types[column] == pl.String)
        for column, seen in codes.items()
        if seen & declared[column].keys()
    }
    types.update({column: pl.Enum(names.values()) for column, names in labels.items()})
    return replace(part, rows=rows, schema=pl.Schema(types), labels=labels)


def _is_whole(values: pl.Series) -> bool:
    """SPSS and SAS have no integers, and the year 1990 should not be named 1990.0."""
    return values.dtype.is_float() and bool(((values % 1 == 0) & (values.abs() < 2**63)).all())


def _level_names(declared: dict[Any, str], seen: set[Any], is_text: bool) -> dict[Any, str]:
    """A different name for each code, in the codes' order. Labels of missing codes are left out."""
    codes = sorted(code for code in seen | declared.keys() if isinstance(code, str) == is_text)
    spelt = {code: str(code) if is_text else repr(float(code)).removesuffix(".0") for code in codes}
    names = {code: declared.get(code) or spelt[code] for code in codes}
    while max((uses := Counter(names.values())).values()) > 1:
        names = {c: f"{name} ({spelt[c]})" if uses[name] > 1 else name for c, name in names.items()}
    return {code if is_text else float(code): name for code, name in names.items()}
