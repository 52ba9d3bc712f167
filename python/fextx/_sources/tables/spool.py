"""Arrow batches in a temporary file, so that a stream which is read once can serve every pass."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fextx._errors import ResourceError


class Spool:
    """Each batch is an Arrow stream of its own, so passes may overlap and dictionaries may differ.

    Only its owner can read the file, and the system removes it however the process ends.

    Attributes:
        size: The bytes written.
    """

    def __init__(self, batch_rows: int) -> None:
        with _disk_errors():
            self._file = tempfile.TemporaryFile(prefix="fextx-")  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)
        self._batch_rows = batch_rows
        self._extents: list[tuple[int, int]] = []
        self._waiting: list[Any] = []
        self._waiting_rows = 0
        self._lock = threading.Lock()
        self.size = 0

    def add(self, batch: Any) -> None:
        """Gathers short batches and cuts long ones."""
        batch = _without_views(batch)
        while len(batch):
            room = self._batch_rows - self._waiting_rows
            piece, batch = batch.slice(0, room), batch.slice(min(room, len(batch)))
            self._waiting.append(piece)
            self._waiting_rows += len(piece)
            if self._waiting_rows == self._batch_rows:
                self.flush()

    def flush(self) -> None:
        import pyarrow as pa

        if not self._waiting:
            return
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self._waiting[0].schema) as writer:
            for piece in self._waiting:
                writer.write_batch(piece)
        self._waiting, self._waiting_rows = [], 0
        encoded = sink.getvalue()
        with _disk_errors():
            self._file.write(encoded)
            self._file.flush()
        self._extents.append((self.size, len(encoded)))
        self.size += len(encoded)

    def tables(self) -> Iterator[Any]:
        """One pass, as Arrow tables."""
        import pyarrow as pa

        for start, length in self._extents:
            yield pa.ipc.open_stream(self._read(start, length)).read_all()

    def _read(self, start: int, length: int) -> bytes:
        # A forked process shares the file's position, which `pread` does not use.
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), length, start)
        with self._lock:
            self._file.seek(start)
            return self._file.read(length)


def _without_views(batch: Any) -> Any:
    """A slice of string views would be written with the text of all the other rows."""
    import pyarrow as pa

    for place, field in enumerate(batch.schema):
        if str(field.type) == "string_view":
            column = batch.column(place).cast(pa.large_string())
            batch = batch.set_column(place, field.with_type(column.type), column)
    return batch


def _discard(file: Any) -> None:
    """Closing writes what a full disk refused before, which no longer matters."""
    with suppress(OSError):
        file.close()


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(
            "The stream's rows do not fit in memory, and could not be kept in the temporary "
            f"folder {tempfile.tempdir}: {error.strerror}. Set TMPDIR to a folder with room, or "
            "raise memory_limit."
        ) from error
