"""How much memory there is, and how a limit is shared between batches and sums."""

import os
from contextlib import suppress
from pathlib import Path

# A reader holds a few batches at once: the one being summed, and those being decoded behind it.
_BATCHES_HELD = 4
_BATCHES_IN_LIMIT = 32
# Larger batches are no faster.
_LARGEST_BATCH = 1 << 19
_SMALLEST_BATCH = 256
# A text cell's view in Arrow's layout. Numbers take half of it, which leaves room for their codes.
BYTES_PER_CELL = 16


def available() -> int:
    """The bytes that this process can still take, under its control group's limit too."""
    room = 8 << 30  # where the system will not say
    with suppress(AttributeError, ValueError, OSError):
        room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    with suppress(OSError, ValueError, IndexError):
        room = int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) * 1024
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                room = min([room, *_group_limits(controllers, Path(group))])
    return room


def _group_limits(controllers: str, group: Path) -> list[int]:
    """Schedulers such as Slurm put the limit on an ancestor of the process's own group."""
    name = "memory.limit_in_bytes" if controllers else "memory.max"
    limits = []
    for folder in (group, *group.parents):
        with suppress(OSError, ValueError):
            limits.append(int(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text()))
    return limits


def fits_in_memory(size: int, limit: int | None) -> bool:
    """Whether to load `size` bytes whole. Decoding and fitting them takes about as much again."""
    return 3 * size <= (available() if limit is None else limit)


def batch_rows(columns: int, limit: int | None) -> int:
    if limit is None:
        limit = 2 << 30
    rows = limit // (_BATCHES_IN_LIMIT * BYTES_PER_CELL * max(columns, 1))
    return min(max(rows, _SMALLEST_BATCH), _LARGEST_BATCH)


def left_for_sums(limit: int) -> int:
    """What a streamed fit's sums and solver may take beside its batches."""
    return limit - limit * _BATCHES_HELD // _BATCHES_IN_LIMIT
