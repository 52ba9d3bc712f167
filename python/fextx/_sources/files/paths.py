"""From a path, a folder, a glob or a list of them to files. No part is left out unannounced."""

from __future__ import annotations

import fnmatch
import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fextx._errors import DataError
from fextx._messages import warn
from fextx._sources.files.file import File, NoSuchFileError, PathLike
from fextx._sources.files.logs import logged_table

# What Spark, Hive and Dask leave beside the parts of a table.
_BOOKKEEPING = ("_SUCCESS", "_metadata", "_common_metadata", "_temporary")
_WILDCARD = re.compile(r"[*?[]")
_PARQUET = (".parquet", ".pq")
# Other endings of parts. Under any further one, such as .bak or .tmp, Parquet may be a copy.
_PART_ENDING = re.compile(r"|\.(parq|pqt|snappy|gz|gzip|zst|zstd|lz4|brotli|c?[0-9]+)")
_OTHER_DATA = re.compile(
    r"\.(csv|tsv|gz|bz2|xz|zst|zip|arrows?|feather|ipc|orc|avro|dta|z?sav|sas7bdat|xpt|xlsx?)"
)


def find_files(source: PathLike | Sequence[PathLike]) -> list[File]:
    """The files in the order given, and in the order of their names within a glob or a folder."""
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not items:
        raise DataError("the list of files is empty")
    names = [name for item in items for name in _expand(os.fsdecode(item))]
    files = [File.at(name) for name in names]
    # Whoever names the files may have asked the log, but a shell's glob looks the same.
    if table := logged_table(names):
        warn(f"{table.problem}. Unless these files were taken from the log, {table.cure}")
    return files


def _expand(name: str) -> list[str]:
    if not os.path.lexists(name):
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
            raise DataError(f"only local files are read; download {name} first")
        name = os.path.expanduser(name)
    if os.path.isdir(name):
        return _inside(name)
    if os.path.lexists(name):
        return [name]
    if "\0" in name or not _WILDCARD.search(name):
        raise NoSuchFileError(f"there is no file named {name!r}")
    return _matching(name)


def _inside(folder: str) -> list[str]:
    parts, left_out = [], []
    for path in _walk(Path(folder), (os.path.realpath(folder),)):
        inner = path.relative_to(folder).parts
        suffix = path.suffix.lower()
        is_parquet = suffix in _PARQUET or _starts_as_parquet(path)
        if any(name.startswith("_") and "=" not in name for name in inner):
            if is_parquet:
                left_out.append(str(path))
        elif suffix in _PARQUET or (is_parquet and _PART_ENDING.fullmatch(suffix)):
            parts.append(str(path))
        elif is_parquet or _OTHER_DATA.fullmatch(suffix) or _is_bare_part(path):
            left_out.append(str(path))
    _refuse_logged(parts)
    if not parts:
        raise NoSuchFileError(
            f"the folder {folder} holds no Parquet files; name a file, or a glob such as "
            f"{os.path.join(folder, '*.csv')!r}"
        )
    _warn_left_out(left_out, "not named as a Parquet part; choose the files with a glob or a list")
    return _once(parts, folder)


def _walk(folder: Path, above: tuple[str, ...]) -> Iterator[Path]:
    """Every visible file in order, through links."""
    with _naming(folder):
        paths = sorted(folder.iterdir())
    for path in paths:
        if (path.name.startswith(".") and "=" not in path.name) or path.name in _BOOKKEEPING:
            continue
        if not _is_folder(path):
            yield path
        elif not _is_loop(path, above):
            yield from _walk(path, (*above, os.path.realpath(path)))


def _starts_as_parquet(path: Path) -> bool:
    may_be_part = _PART_ENDING.fullmatch(path.suffix.lower())
    try:
        if path.exists() and not path.is_file():
            return False  # a pipe would block
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    except OSError as error:
        if may_be_part:
            raise _unreadable(path, error) from error
        return False


def _is_bare_part(path: Path) -> bool:
    """Hive and Spark write parts of any form without an extension."""
    return bool(re.fullmatch(r"(part-)?[0-9][^.]*", path.name)) and path.stat().st_size > 0


def _matching(pattern: str) -> list[str]:
    # Starting here lets `wave [2]/*.csv` match inside a folder of that very name.
    root = next(folder for folder in Path(pattern).parents if os.path.isdir(folder))
    steps = Path(pattern).relative_to(root).parts
    matches = sorted(set(_glob(root, steps, (os.path.realpath(root),))), key=str)
    folders = {match for match in matches if os.path.isdir(match)}
    names = [str(match) for match in matches if match not in folders]
    if not names:
        raise NoSuchFileError(f"no file matches {pattern!r}")
    _refuse_logged(names)
    if folders:
        folders.difference_update(folder for name in names for folder in Path(name).parents)
    tables = [str(f) for f in sorted(folders) if f.suffix.lower() in _PARQUET or "=" in f.name]
    _warn_left_out(tables, "a folder, and a glob takes only files; name it in a list")
    return _once(names, str(root))


def _glob(folder: Path, steps: tuple[str, ...], above: tuple[str, ...]) -> Iterator[Path]:
    """`glob` itself passes over a folder that it may not read, and goes round a loop of links."""
    step, rest = steps[0], steps[1:]
    if step == "**":
        yield from _glob(folder, rest or ("*",), above)
        step, rest = "*", steps
    for path in _named(folder, step):
        if not rest:
            yield path
        elif _is_folder(path) and not _is_loop(path, above):
            yield from _glob(path, rest, (*above, os.path.realpath(path)))


def _named(folder: Path, step: str) -> list[Path]:
    with _naming(folder):
        if _WILDCARD.search(step):
            names = fnmatch.filter(os.listdir(folder), step)
            shown = (name for name in names if step[0] == "." or name[0] != ".")
            return [folder / name for name in shown if name not in _BOOKKEEPING]
        try:
            (folder / step).lstat()
        except FileNotFoundError:
            return []
    return [folder / step]


def _is_folder(path: Path) -> bool:
    """A link that leads nowhere is an error if its name may be a folder's."""
    try:
        return stat.S_ISDIR(path.stat().st_mode)
    except OSError as error:
        if path.suffix and "=" not in path.name:
            return False
        raise _unreadable(path, error) from error


def _is_loop(folder: Path, above: tuple[str, ...]) -> bool:
    """`above` are the real folders that lead to this one."""
    real = os.path.realpath(folder)
    is_loop = folder.is_symlink() and any(Path(each).is_relative_to(real) for each in above)
    if is_loop:
        _warn_left_out([str(folder)], "a link to a folder that holds it")
    return is_loop


def _once(names: list[str], root: str) -> list[str]:
    """Leaves out the links to files that are among `names` anyway."""
    real_root = os.path.realpath(root)
    real = {name: os.path.realpath(name) for name in names}
    direct = {
        name for name in names if real[name] == os.path.join(real_root, os.path.relpath(name, root))
    }
    targets = {real[name] for name in direct}
    repeats = {name for name in names if name not in direct and real[name] in targets}
    _warn_left_out(sorted(repeats), "a link to a file that is read already")
    return [name for name in names if name not in repeats]


def _refuse_logged(names: Sequence[str]) -> None:
    if table := logged_table(names):
        raise DataError(f"{table.problem}; {table.cure}")


def _warn_left_out(names: Sequence[str], reason: str) -> None:
    if names:
        others = f" (as are {len(names) - 1} more)" if len(names) > 1 else ""
        warn(f"{names[0]} is left out{others}: it is {reason}")


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: PathLike, error: OSError) -> DataError:
    return DataError(
        f"{os.fspath(path)} may hold some of the rows, but cannot be read: {error.strerror}; "
        "mend it, or list the files that you want"
    )
