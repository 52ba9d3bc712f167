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
from fextx._model.dates import TimeScale
from fextx._model.description import Spatial
from fextx._model.encoding import encode_model, of_type, text_of, texts_of
from fextx._model.formula.models import saved_version
from fextx._results.state import State, restore
from fextx._sources.files import atomic
from fextx._text import plain

FORMAT = "fextx-fit"
VERSION = 2
_MANIFEST = "manifest.json"
_ESTIMATES = "fit.bin"
# How the crate, which knows no file name, begins its account of damage.
_CRATES_SUBJECT = "the saved fit is "
_SIMPLE_TYPES = (
    *("Boolean", "String", "Categorical", "Date", "Float16", "Float32", "Float64"),
    *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64, 128)),
)


def write(state: State, path: str | os.PathLike[str]) -> None:
    manifest = {
        "format": FORMAT,
        "version": _version_of(state),
        "written_by": _core.__version__,
        "formula": state.model.formula,
        "model": encode_model(state.model),
        "label_types": {name: _describe(dtype) for name, dtype in state.label_types.items()},
        "shadowed": [
            name
            for name, expression in state.expressions.items()
            if expression is None or name in expression.meta.root_names()
        ],
        "warnings": state.warnings,
        "time_scales": {name: scale._asdict() for name, scale in state.time_scales.items()},
        "variable_labels": dict(state.variable_labels),
    }
    members = {
        _MANIFEST: json.dumps(manifest, indent=1).encode(),
        _ESTIMATES: state.core.to_bytes(),
    }
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in members.items():
            # A ZipInfo carries no date, which keeps the clock out of the file.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)


def _version_of(state: State) -> int:
    """The earliest that holds the fit, so that earlier releases open all that they can."""
    model, settings = state.model, state.model.settings
    chooses_rows = settings.subset or settings.split or settings.panel or settings.connected
    is_later = settings.generalised or model.effect_slopes or model.staggered or chooses_rows
    has_new_inference = model.endogenous or isinstance(settings.vcov, Spatial)
    return 2 if is_later or has_new_inference else saved_version(model.formula)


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
        warnings = of_type(list, manifest.get("warnings", []))
        state = restore(
            core=estimates,
            formula=text_of(manifest["formula"]),
            model=manifest["model"],
            label_types={column: _dtype(each) for column, each in manifest["label_types"].items()},
            expressions=dict.fromkeys(texts_of(manifest["shadowed"])),
            warnings=[plain(of_type(str, each)) for each in warnings],
            time_scales=_time_scales(manifest.get("time_scales", {})),
            variable_labels={
                column: of_type(str, label)
                for column, label in manifest.get("variable_labels", {}).items()
            },
        )
    except (KeyError, TypeError, ValueError, AttributeError, pl.exceptions.PolarsError) as error:
        cause = str(error)
        if cause.startswith(_CRATES_SUBJECT):
            raise DataError(f"{name} is {cause.removeprefix(_CRATES_SUBJECT)}") from error
        raise DataError(f"{name} is damaged: {cause}") from error
    if not _is_consistent(state):
        raise DataError(f"{name} is damaged: its model is not that of its estimates.")
    return state


def _is_consistent(state: State) -> bool:
    summary = state.core.summary()
    effects = tuple(name for name, _ in summary["effects"])
    glm, asked = summary["glm"], state.model.settings.generalised
    if (glm and glm["family"]) != (asked and asked.family):
        return False
    if (_core.events(state.core) is None) != (state.model.staggered is None):
        return False
    return summary["outcome"] == state.model.outcome and effects == state.model.effect_names


def _time_scales(described: dict[str, Any]) -> dict[str, TimeScale]:
    scales = {}
    for column, each in described.items():
        origin, tick = of_type(int, each["origin"]), of_type(int, each["tick"])
        if not (abs(origin) < 2**63 and 0 < tick < 2**63):
            raise ValueError(f"the time scale of {column!r} is out of range")
        scales[column] = TimeScale(origin, tick)
    return scales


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
        return pl.Enum(texts_of(described["categories"]))
    if name == "Datetime":
        zone = described["zone"]
        return pl.Datetime(described["unit"], None if zone is None else text_of(zone))
    if name == "Decimal":
        precision, scale = described["precision"], of_type(int, described["scale"])
        return pl.Decimal(None if precision is None else of_type(int, precision), scale)
    # With Null, as for a type that this polars lacks, levels come back as they were stored.
    simple: type[pl.DataType] = getattr(pl, name, pl.Null) if name in _SIMPLE_TYPES else pl.Null
    return simple()
