"""How much memory there is, and how a limit is shared between batches and sums."""

from fextx import _core

# A reader holds a few batches at once: the one being summed, and those being decoded behind it.
_BATCHES_HELD = 4
_BATCHES_IN_LIMIT = 32
# Larger batches are no faster.
_LARGEST_BATCH = 1 << 19
_SMALLEST_BATCH = 256
# A text cell's view in Arrow's layout. Numbers take half of it, which leaves room for their codes.
BYTES_PER_CELL = 16
# What a further model takes that the crate does not count: Python's objects, and wider products.
_BYTES_PER_MODEL = 20_000


def available() -> int:
    """The bytes that this process can still take, under its job's limits too."""
    return _core.free_memory()


def fits_in_memory(size: int, limit: int | None) -> bool:
    """Whether to load `size` bytes whole. Decoding and fitting them takes about as much again."""
    return 3 * size <= (available() if limit is None else limit)


def batch_rows(columns: int, limit: int | None) -> int:
    if limit is None:
        limit = 2 << 30
    rows = limit // (_BATCHES_IN_LIMIT * BYTES_PER_CELL * max(columns, 1))
    return min(max(rows, _SMALLEST_BATCH), _LARGEST_BATCH)


def left_for_sums(limit: int, loaded: int, copies_batches: bool, models: int) -> int:
    """What the crate may take beside the rows that were `loaded`, any batches and the results."""
    results = min((models - 1) * _BYTES_PER_MODEL, limit // 4)
    batches = limit * _BATCHES_HELD // _BATCHES_IN_LIMIT if copies_batches else 0
    return max(limit - loaded - batches - results, 1)
