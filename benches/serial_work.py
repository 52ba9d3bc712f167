"""Finds the stretches of time in which a process has work for one thread only. Linux only.

It reads whether each thread is ready to run. A thread whose core a virtual machine has lost is
still ready, so that does not pass for serial work, as it would in the processor time.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PERIOD = 0.001


def is_ready(status: int) -> bool:
    with suppress(ProcessLookupError):
        return os.pread(status, 128, 0).rpartition(b") ")[2].startswith(b"R")
    return False


@contextmanager
def serial_stretches() -> Iterator[list[float]]:
    """The seconds of each stretch, among the threads that exist at the start."""
    statuses = []
    for task in Path("/proc/self/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # A thread may be ending.
            statuses.append(os.open(task / "stat", os.O_RDONLY))
    stretches, finished = [0.0], threading.Event()

    def watch() -> None:
        before = time.perf_counter()
        while not finished.wait(PERIOD):
            ready, now = sum(map(is_ready, statuses)), time.perf_counter()
            if ready < 2:
                stretches[-1] += now - before
            elif stretches[-1]:
                stretches.append(0.0)
            before = now

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield stretches
    finally:
        finished.set()
        watcher.join()
        for status in statuses:
            os.close(status)
