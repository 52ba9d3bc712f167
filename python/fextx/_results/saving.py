"""A fit on disk: a zip archive of a JSON manifest and the extension's bytes.

docs/file-format.md describes it. Loading runs no code from the file.
"""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from typing import Any

import polars as pl

from fextx import _core, _memory
from fextx._errors import DataError, ResourceError
from fextx._results.state import State, restore
from fextx._sources.files import atomic
from fextx._text import plain

FORMAT = "fextx-fit"
VERSION = 1
_MANIFEST = "manifest.json"
_ESTIMATES = "fit.bin"
_SIMPLE_TYPES = (
    *("Boolean", "String", "Categorical", "Date", "Float16", "Float32", "Float64"),
    *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64, 128)),
)


def write(state: State, path: str | os.PathLike[str]) -> None:
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": _core.__version__,
        "formula": state.formula.text,
        "model": state.model,
        "label_types": {name: _describe(dtype) for name, dtype in state.label_types.items()},
        "shadowed": [
            name
            for name, expression in state.expressions.items()
            if expression is None or name in expression.meta.root_names()
        ],
        "warnings": state.warnings,
    }
    members = {
        _MANIFEST: json.dumps(manifest, indent=1).encode(),
        _ESTIMATES: state.core.to_bytes(),
    }
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in members.items():
            # A ZipInfo carries no date, which keeps the clock out of the file.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)


def read(path: str | os.PathLike[str]) -> State:
    name = os.fspath(path)
    with open(name, "rb") as file:
        begins_as_ours = file.read(30 + len(_MANIFEST))[30:] == _MANIFEST.encode()
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _manifest(archive, name)
                estimates = _member(archive, _ESTIMATES)
        except DataError:
            raise
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
            *(KeyError, ValueError, RuntimeError),
        ) as error:
            problem = "is truncated or damaged" if begins_as_ours else "is not a saved fextx fit"
            raise DataError(f"{name} {problem}.") from error
    try:
        types = {column: _dtype(text) for column, text in manifest["label_types"].items()}
        shadowed = dict.fromkeys(manifest["shadowed"])
        warnings = manifest.get("warnings", [])
        if not (isinstance(warnings, list) and all(isinstance(each, str) for each in warnings)):
            raise TypeError("its warnings are not a list of texts")
        shown = [plain(each) for each in warnings]
        return restore(estimates, manifest["formula"], manifest["model"], types, shadowed, shown)
    except (KeyError, TypeError, ValueError, AttributeError, pl.exceptions.PolarsError) as error:
        raise DataError(f"{name} is damaged: {error}") from error


def _manifest(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    manifest = json.loads(_member(archive, _MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved fextx fit.")
    version = manifest.get("version")
    if not isinstance(version, int) or version < 1:
        raise DataError(f"{name} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise DataError(
            f"{name} has format version {version}, which is newer than this fextx reads "
            f"({VERSION}). Upgrade fextx to open it."
        )
    return manifest


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    size = archive.getinfo(name).file_size
    if size > _memory.available():
        raise ResourceError(f"The saved fit would take {size / 1e9:,.1f} GB once unpacked.")
    with archive.open(name) as member:
        return member.read(size + 1)  # the extra byte reaches the end, where the CRC is checked


def _describe(dtype: pl.DataType) -> dict[str, Any]:
    described: dict[str, Any] = {"type": type(dtype).__name__}
    if isinstance(dtype, pl.Enum):
        described["categories"] = dtype.categories.to_list()
    elif isinstance(dtype, pl.Datetime):
        described.update(unit=dtype.time_unit, zone=dtype.time_zone)
    elif isinstance(dtype, pl.Decimal):
        described.update(precision=dtype.precision, scale=dtype.scale)
    return described


def _dtype(described: dict[str, Any]) -> pl.DataType:
    name = described["type"]
    if name == "Enum":
        return pl.Enum(described["categories"])
    if name == "Datetime":
        return pl.Datetime(described["unit"], described["zone"])
    if name == "Decimal":
        return pl.Decimal(described["precision"], described["scale"])
    # With Null, as for a type that this polars lacks, levels come back as they were stored.
    simple: type[pl.DataType] = getattr(pl, name, pl.Null) if name in _SIMPLE_TYPES else pl.Null
    return simple()
