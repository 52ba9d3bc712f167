"""Choosing each file's reader, by its first bytes and failing that by its name."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fextx._sources.files.columnar import open_columnar
from fextx._sources.files.delimited import survey_delimited
from fextx._sources.files.file import File
from fextx._sources.files.inference import settle
from fextx._sources.files.part import FilePart, Request
from fextx._sources.files.partitions import with_keys
from fextx._sources.files.statistical import open_statistical
from fextx._sources.files.survey import Survey
from fextx._sources.files.workbook import survey_workbook

_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "arrow": rb"ARROW1\x00",
    "arrows": rb"\xff\xff\xff\xff",
    "dta": rb"<stata_dta>",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}",
    "xlsx": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "zst": rb"\x28\xb5\x2f\xfd",
    "duckdb": rb"(?s).{8}DUCK..\x00",
    "sqlite": rb"SQLite format 3\x00",
}
_ALIASES = {"pq": "parquet", "feather": "arrow", "ipc": "arrow", "zsav": "sav"}
_NOT_READ = {
    "zip": "unpack the archive first",
    "zst": "decompress it first",
    "ods": "save it as .xlsx or CSV",
    "duckdb": "in Python pass a relation, such as duckdb.connect(path).table(name)",
    "sqlite": "read its table with polars.read_database, or save it as CSV",
    **dict.fromkeys(("rds", "rda", "rdata"), "save it from R as Parquet or CSV"),
    **dict.fromkeys(("json", "jsonl", "ndjson"), "read it with polars, or save it as CSV"),
}


def open_parts(files: Sequence[File], request: Request) -> list[FilePart]:
    opened = [_open(file, request) for file in files]
    surveys = [item for item in opened if isinstance(item, Survey)]
    settled = iter(settle(surveys, request) if surveys else ())
    parts = [next(settled) if isinstance(item, Survey) else item for item in opened]
    if not any(part.rows for part in parts):
        others = " and neither do the others" if len(files) > 1 else ""
        raise files[0].error(f"the file holds no rows{others}")
    return with_keys(parts, request)


def _open(file: File, request: Request) -> FilePart | Survey:
    match form := _form(file):
        case "parquet":
            return open_columnar(file, "Parquet", request)
        case "arrow":
            return open_columnar(file, "Arrow", request)
        case "arrows":
            return open_columnar(file, "an Arrow stream", request)
        case "dta" | "sav" | "por" | "sas7bdat":
            return open_statistical(file, form, request)
        case "xpt":
            return open_statistical(file, "xport", request)
        case "xlsx":
            return survey_workbook(file, request)
    if form in _NOT_READ:
        raise file.error(f".{form} files are not read; {_NOT_READ[form]}")
    return survey_delimited(file, request)


def _form(file: File) -> str:
    with file.reading("a file of data"), file.path.open("rb") as stream:
        head = stream.read(32)
    suffix = file.path.suffix.lower().removeprefix(".")
    if suffix in _NOT_READ:
        return suffix
    signed = (form for form, signature in _SIGNATURES.items() if re.match(signature, head))
    return next(signed, _ALIASES.get(suffix, suffix))
