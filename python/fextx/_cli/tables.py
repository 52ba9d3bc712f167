"""Tables as CSV and JSON, with every digit of every number."""

from __future__ import annotations

import json
import math
from pathlib import Path

import polars as pl

from fextx._report.escape import FORMULA_START
from fextx._text import plain


def as_csv(table: pl.DataFrame, *, for_terminal: bool = False) -> str:
    if for_terminal:
        table = table.with_columns(
            pl.Series(name, [text and plain(text) for text in table[name]], pl.String)
            for name, dtype in table.schema.items()
            if dtype == pl.String
        )
    return _for_spreadsheet(table).write_csv()


def as_json(table: pl.DataFrame) -> str:
    """An array with an object for each row. JSON has no NaN and no infinity: they are null."""
    rows = (
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in table.iter_rows(named=True)
    )
    return "[" + ",".join("\n  " + json.dumps(row, allow_nan=False) for row in rows) + "\n]\n"


def write_table(table: pl.DataFrame, path: Path, suffix: str) -> None:
    with path.open("wb") as out:
        if suffix in (".parquet", ".pq"):
            table.write_parquet(out)
        elif suffix == ".json":
            out.write(as_json(table).encode())
        else:
            separator = "\t" if suffix == ".tsv" else ","
            out.write(_for_spreadsheet(table).write_csv(separator=separator).encode())


def _for_spreadsheet(table: pl.DataFrame) -> pl.DataFrame:
    """Puts an apostrophe before any text that a spreadsheet would run as a formula."""
    text = pl.col(pl.String)
    is_number = text.str.contains(r"^[-+][0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?$")
    guarded = text.str.replace_all(FORMULA_START, "${1}'${2}")
    return table.with_columns(
        pl.when(is_number).then(text).otherwise(guarded), pl.col(pl.Float64).fill_nan(None)
    )
