"""A local file, which must stay unchanged once it has been seen."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import polars as pl

from fextx._errors import DataError, FextxError

PathLike: TypeAlias = str | os.PathLike[str]


class NoSuchFileError(DataError, FileNotFoundError):
    """No file has the name, or matches the pattern."""


@dataclass(frozen=True)
class File:
    """A file as it was when first seen. `name` is the user's spelling, for messages.

    Inode and device numbers are no part of it, since they differ between the nodes of a cluster.
    """

    path: Path
    name: str
    size: int
    modified: int

    @staticmethod
    def at(name: str) -> File:
        path = Path(name).absolute()
        try:
            status = path.stat()
        except OSError as error:
            raise DataError(f"{name} cannot be read: {error.strerror}") from error
        if not stat.S_ISREG(status.st_mode):
            raise DataError(f"{name} is a pipe or a device; save its contents to a file first")
        return File(path, name, status.st_size, status.st_mtime_ns)

    def error(self, problem: str, line: int | None = None) -> DataError:
        place = self.name if line is None else f"{self.name}, line {line}"
        return DataError(f"{place}: {problem}")

    def check_unchanged(self) -> None:
        try:
            now = self.path.stat()
        except OSError:
            raise self.error("the file was removed while it was in use") from None
        if (now.st_size, now.st_mtime_ns) != (self.size, self.modified):
            raise self.error("the file changed while it was in use; fit again once it is complete")

    @contextmanager
    def reading(self, form: str) -> Iterator[None]:
        """Turns a reader's failure, or a change to the file, into an error that names the file."""
        self.check_unchanged()
        try:
            yield
        except (MemoryError, Warning):
            raise
        except (Exception, pl.exceptions.PanicException) as error:
            self.check_unchanged()
            if isinstance(error, FextxError):
                raise
            if isinstance(error, PermissionError):
                raise self.error("permission to read it is denied") from error
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise self.error(f"the file cannot be read: {error.strerror}") from error
            cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
            raise self.error(f"the file is damaged, or is not {form} ({cause})") from error
        self.check_unchanged()
