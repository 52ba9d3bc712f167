"""A line on standard error that shows the stage of long work."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import NamedTuple

from fextx._model.options import Resources
from fextx._text import plain

_QUIET_SECONDS = 2.0
_TRACK = 16
_MARKER = "==="


class Run(NamedTuple):
    """What the extension is told of how to do one piece of work."""

    threads: int | None
    # Is told the current stage ten times a second.
    show: Callable[[str], None] | None = None


class Progress:
    """A context that gives a `Run`, and tidies the line away afterwards."""

    def __init__(self, resources: Resources) -> None:
        self._threads = resources.threads
        self._forced = resources.progress is True
        self._redraws = resources.progress is not False and _is_watched()
        self._start = monotonic()
        self._stage = ""
        self._width = 0

    def __enter__(self) -> Run:
        return Run(self._threads, self.show if self._forced or self._redraws else None)

    def __exit__(self, *_: object) -> None:
        if self._width:
            _write(f"\r{' ' * self._width}\r")

    def show(self, stage: str) -> None:
        stage = plain(stage)
        seconds = monotonic() - self._start
        if self._redraws and (self._forced or seconds >= _QUIET_SECONDS):
            # The number of passes depends on the data, so the bar shows life and not a share.
            place = abs(int(seconds * 10) % (2 * _TRACK) - _TRACK)
            bar = " " * (_TRACK - place) + _MARKER + " " * place
            line = f"fextx [{bar}] {seconds:5.1f} s  {stage}"[:79].ljust(self._width)
            self._width = len(line)
            _write(f"\r{line}")
        elif self._forced and stage != self._stage:
            _write(f"fextx {seconds:5.1f} s  {stage}\n")
        self._stage = stage


@contextmanager
def showing(stage: str, resources: Resources) -> Iterator[None]:
    """Keeps the line moving during work outside the extension, which reports no stages."""
    with Progress(resources) as (_, show):
        if show is None:
            yield
            return
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(0.1):
                show(stage)

        show(stage)
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    stream = sys.stderr
    if type(stream).__module__.startswith(("ipykernel.", "marimo.")):
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):
        return False


def _write(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # a closed stream is no reason to fail
        sys.stderr.write(text)
        sys.stderr.flush()
