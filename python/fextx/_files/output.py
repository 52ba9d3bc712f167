"""Writing files so that a reader finds the old contents or the new, and never a part."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fextx._files.paths import PathLike


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields an empty temporary file beside `path`, which takes its place if all goes well.

    A link is followed, and a file that is replaced keeps its permissions. A pipe or a device
    cannot be replaced, and is yielded itself.
    """
    named = Path(path).expanduser()
    if named.exists() and not named.is_file() and not named.is_dir():
        yield named
        return
    target = Path(os.path.realpath(named))
    draft = target.with_name(f".fextx-{os.urandom(8).hex()}{target.suffix[:16]}")
    try:
        draft.touch(exist_ok=False)
        if target.is_file():
            shutil.copymode(target, draft)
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
