"""The functions that polars marks unstable, which it may change in any release.

`pyproject.toml` bounds its version. Within the bound, a change to one of these is an error that
says what to do, and not an `AttributeError` from the middle of a fit.
"""

from __future__ import annotations

import inspect
import pkgutil
from typing import Any

import polars as pl

from fextx._errors import DataError

# The latest release that the tests have passed on.
TESTED = "2.2"


def function(path: str, *keywords: str) -> Any:
    """The function with this dotted name, if it is still there and takes these keywords."""
    try:
        found = pkgutil.resolve_name(path)
        inspect.signature(found).bind_partial(**dict.fromkeys(keywords))
    except (ImportError, AttributeError, TypeError) as error:
        raise DataError(
            f"This needs {path}, which polars {pl.__version__} has changed or removed. Upgrade "
            f"fextx, or pip install 'polars=={TESTED}.*'."
        ) from error
    return found
