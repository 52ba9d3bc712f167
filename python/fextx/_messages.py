"""Hints for errors about names, and warnings that point at the caller's own line."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

from fextx._errors import FextxWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


def nearest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known names most like `name`."""
    names = list(known)
    if not names:
        return "There are none."
    folded = {other.casefold(): other for other in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=3, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(repr(folded[other]) for other in close)}?"
    rest = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"Choose from {', '.join(map(repr, names[:12]))}{rest}."


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FextxWarning, stacklevel=level)
