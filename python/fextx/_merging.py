"""The graph that adds up the parts' sums: a tree, which also shuffles if they hold many clusters.

Each level of the tree merges eight groups of parts. Where the clusters are too many for one merge,
it first splits each group's shards eight ways, until there are shards enough. So a merge holds
about as much as one part's sums or, from then on, eight pieces of one shard.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fextx import _core
from fextx._progress import Run
from fextx._sources.comparisons import Comparison

# A merge holds this many sums at once.
FAN_IN = 8
# The clusters of one shard take about this much at most.
SHARD_BYTES = 128_000_000
# Dask already runs a task on each of a worker's threads.
ONE_THREAD = Run(threads=1)


class Message(NamedTuple):
    sums: bytes
    # The labels sought that these rows do not hold.
    absent: frozenset[Comparison] = frozenset()


def total(parts: Sequence[Any], cluster_bytes: int, call: Callable[..., Any]) -> Any:
    """The `Message` of all the `parts`, where `call(step, *inputs)` runs `step(task, *inputs)`.

    It may defer that, as long as its results can be indexed and given to later calls.
    `cluster_bytes` is the task's.
    """
    shards = _tree(parts, 1 << (cluster_bytes // SHARD_BYTES).bit_length(), call)
    if cluster_bytes == 0:
        return shards[0]
    return _tree([call(finish, shard) for shard in shards], 1, call)[0]


def _tree(parts: Sequence[Any], wanted: int, call: Callable[..., Any]) -> list[Any]:
    """The parts' total in `wanted` shards, which is a power of two; or in one, for a lone part."""
    groups = [[part] for part in parts]
    while len(groups) > 1:
        ways = wanted // len(groups[0])
        if len(groups) > FAN_IN:
            ways = min(ways, FAN_IN)
        if ways > 1:
            splits = [[call(split, shard, ways) for shard in group] for group in groups]
            groups = [[each[way] for each in group for way in range(ways)] for group in splits]
        merged = (groups[start : start + FAN_IN] for start in range(0, len(groups), FAN_IN))
        groups = [[call(merge, *pieces) for pieces in zip(*some, strict=True)] for some in merged]
    return groups[0]


def merge(task: bytes, *messages: Message) -> Message:
    sums = _core.merge(task, [each.sums for each in messages], ONE_THREAD)
    return Message(sums, frozenset.intersection(*(each.absent for each in messages)))


def split(task: bytes, message: Message, ways: int) -> list[Message]:
    shards = _core.split(task, message.sums, ways, ONE_THREAD)
    return [Message(sums, message.absent) for sums in shards]


def finish(task: bytes, message: Message) -> Message:
    return Message(_core.finish(task, message.sums, ONE_THREAD), message.absent)
