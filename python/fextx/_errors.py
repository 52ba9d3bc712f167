"""The errors and warnings that fextx raises.

Messages quote names, cells and paths, which may hold anything. So each class spells out the control
characters of its message, line breaks included, whether Python or the extension made it.
"""

from typing import Any

from fextx._text import plain


class Lines(str):
    """A message whose line breaks are fextx's own, and whose lines are `plain` already."""


class _PlainMessage(Exception):
    def __init__(self, *arguments: object, **keywords: Any) -> None:
        shown = (
            plain(each) if isinstance(each, str) and not isinstance(each, Lines) else each
            for each in arguments
        )
        super().__init__(*shown, **keywords)

    def __reduce__(self) -> Any:
        """Without one of its own, Dask would rebuild the error by a `__new__` that Python bars."""
        return super().__reduce__()


class FextxError(_PlainMessage):
    """The base of every error that fextx raises."""


class FormulaError(FextxError, ValueError):
    """The formula or an option cannot be understood, or asks for something undefined."""


class DataError(FextxError, ValueError):
    """The data cannot be read, or cannot support the model or the question."""


class SolverError(FextxError, RuntimeError):
    """A factorisation or an iteration failed."""


class ResourceError(FextxError, MemoryError):
    """A step would need more memory than `memory_limit` or the machine leaves."""


class FextxWarning(_PlainMessage, UserWarning):
    """The base of every warning that fextx gives."""
