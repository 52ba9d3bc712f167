"""The optional packages that the adapter needs once it is used."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"fextx.compat needs {package}: pip install 'fextx[compat]'") from error
