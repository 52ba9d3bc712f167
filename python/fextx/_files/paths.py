"""From a path, a folder, a glob or a list of them to local files that must then stay unchanged."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

import polars as pl

from fextx._errors import DataError, FextxError

PathLike: TypeAlias = str | os.PathLike[str]

# What Spark, Hive and Dask leave beside the parts of a table.
_BOOKKEEPING = ("_SUCCESS", "_metadata", "_common_metadata")


class NoSuchFileError(DataError, FileNotFoundError):
    """No file has the name, or matches the pattern."""


@dataclass(frozen=True)
class File:
    """A file as it was when first seen. `name` is the user's spelling, for messages."""

    path: Path
    name: str
    size: int
    version: tuple[int, int]

    @staticmethod
    def at(name: str) -> File:
        path = Path(name).absolute()
        try:
            status = path.stat()
        except OSError as error:
            raise DataError(f"{name} cannot be read: {error.strerror}") from error
        if not path.is_file():
            raise DataError(f"{name} is a pipe or a device; save its contents to a file first")
        return File(path, name, status.st_size, (status.st_mtime_ns, status.st_ino))

    def error(self, problem: str, line: int | None = None) -> DataError:
        place = self.name if line is None else f"{self.name}, line {line}"
        return DataError(f"{place}: {problem}")

    def check_unchanged(self) -> None:
        try:
            now = self.path.stat()
        except OSError:
            raise self.error("the file was removed while it was in use") from None
        if (now.st_size, (now.st_mtime_ns, now.st_ino)) != (self.size, self.version):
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
            cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
            raise self.error(f"the file is damaged, or is not {form} ({cause})") from error
        self.check_unchanged()

    def partition_keys(self) -> dict[str, str | None]:
        """The values that folders named like `year=2020` give to every row of the file."""
        pairs = (folder.partition("=") for folder in self.path.parent.parts if "=" in folder)
        return {
            unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, _, value in pairs
        }


def find_files(source: PathLike | Sequence[PathLike]) -> list[File]:
    """The files in the order given, and in the order of their names within a glob or a folder."""
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not items:
        raise DataError("the list of files is empty")
    return [File.at(name) for item in items for name in _expand(os.fsdecode(item))]


def _expand(name: str) -> list[str]:
    if not os.path.lexists(name):
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
            raise DataError(f"only local files are read; download {name} first")
        name = os.path.expanduser(name)
    if os.path.isdir(name):
        return _inside(name)
    if os.path.lexists(name):
        return [name]
    if "\0" in name or not re.search(r"[*?[]", name):
        raise NoSuchFileError(f"there is no file named {name!r}")
    matches = [
        match
        for match in sorted(glob.glob(_escape_existing_folders(name), recursive=True))
        if not os.path.isdir(match) and os.path.basename(match) not in _BOOKKEEPING
    ]
    if not matches:
        raise NoSuchFileError(f"no file matches {name!r}")
    return matches


def _escape_existing_folders(pattern: str) -> str:
    """Lets `wave [2]/*.csv` match inside a folder of that very name."""
    for folder in Path(pattern).parents:
        if os.path.isdir(folder):
            return str(Path(glob.escape(str(folder))) / Path(pattern).relative_to(folder))
    return pattern


def _inside(folder: str) -> list[str]:
    found = [
        str(path)
        for path in sorted(Path(folder).rglob("*.*"))
        if path.suffix.lower() in (".parquet", ".pq")
        and not path.is_dir()
        and not any(
            part.startswith((".", "_")) and "=" not in part
            for part in path.relative_to(folder).parts
        )
    ]
    if not found:
        raise NoSuchFileError(
            f"the folder {folder} holds no Parquet files; name a file, or a glob such as "
            f"{os.path.join(folder, '*.csv')!r}"
        )
    return found
