"""Writing files so that a reader finds the old contents or the new, and never a part."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from fextx._errors import DataError, FextxError
from fextx._sources.files.file import PathLike


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields an empty temporary file beside `path`, which takes its place if all goes well.

    A link is followed, and a file that is replaced keeps its permissions. A pipe or a device
    cannot be replaced, and is yielded itself.
    """
    named = Path(path).expanduser()
    if named.exists() and not named.is_file() and not named.is_dir():
        with _system_errors(path):
            yield named
        return
    target = Path(os.path.realpath(named))
    draft = target.with_name(f".fextx-{os.urandom(8).hex()}{target.suffix[:16]}")
    try:
        draft.touch(exist_ok=False)
        if target.is_file():
            shutil.copymode(target, draft)
        with _system_errors(path):
            yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename is not None and os.fspath(error.filename) == str(draft):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        if os.path.lexists(draft):
            draft.unlink()


@contextmanager
def _system_errors(path: PathLike) -> Iterator[None]:
    """polars reports a full disk in errors of its own, with the number only in their text."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        if isinstance(error, FextxError) or getattr(error, "filename", None) is not None:
            raise
        quoted = re.search(r"\(os error ([0-9]+)\)", str(error))
        if number := int(quoted[1]) if quoted else getattr(error, "errno", None):
            raise OSError(number, os.strerror(number), os.fspath(path)) from error
        if isinstance(error, OSError):
            raise
        cause = str(error).partition("\n")[0]
        raise DataError(f"{os.fspath(path)} could not be written: {cause}") from error
