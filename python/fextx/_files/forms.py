"""Choosing each file's reader."""

from __future__ import annotations

from collections.abc import Sequence

from fextx._files.columnar import open_columnar
from fextx._files.part import Part, Request
from fextx._files.paths import File


def open_parts(files: Sequence[File], request: Request) -> list[Part]:
    return [open_columnar(file, "Parquet", request) for file in files]
