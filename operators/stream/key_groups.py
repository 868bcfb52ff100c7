"""Key groups: a hash of the key picks one of a fixed number, and each holds many keys in arrays."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from operators.model.arrays import Ints
from operators.model.compiled import compiled
from operators.stream.requests import SourceBatch


@dataclass(frozen=True)
class KeyGroupBatch:
    """Rows for one group. The sender will send nothing more that is due by the second `through`."""

    sender: int
    senders: int
    rows: tuple[Any, ...]  # a batch of each kind of `TimedColumns` that the stage takes
    through: float
    finished: bool
    group: int = 0


def by_video(read: SourceBatch, groups: int) -> list[tuple[str, KeyGroupBatch]]:
    through = read.watermark
    if math.isfinite(through):
        through = math.ceil(through) - (0.0 if read.finished else 1.0)
    batch = KeyGroupBatch(read.reader, read.readers, (read.requests,), through, read.finished)
    return _scatter(batch, "video_key", groups)


def by_edge(batch: KeyGroupBatch, groups: int) -> list[tuple[str, KeyGroupBatch]]:
    return _scatter(batch, "edge_key", groups)


def grouped(numbers: Ints, groups: int) -> tuple[Ints, Ints]:
    """Sort positions by their number, stably. Group g is `order[bounds[g] : bounds[g + 1]]`."""
    order, bounds = np.empty(len(numbers), np.int64), np.zeros(groups + 2, np.int64)
    _counting_sort(numbers.astype(np.int64, copy=False), order, bounds)
    return order, bounds[:-1]


def without_empty(bounds: Ints) -> tuple[Ints, Ints]:
    """Return the groups that have members, and the bounds of just those."""
    groups = (bounds[1:] > bounds[:-1]).nonzero()[0]
    return groups, np.concatenate([bounds[groups], bounds[-1:]])


def _scatter(batch: KeyGroupBatch, key: str, groups: int) -> list[tuple[str, KeyGroupBatch]]:
    """Split a batch by key. Every group gets one, even if empty, because it carries the time.

    Rows that have no such key are broadcast.
    """
    shares = zip(*(_split(rows, key, groups) for rows in batch.rows), strict=True)
    return [(str(g), replace(batch, rows=rows, group=g)) for g, rows in enumerate(shares)]


def _split(rows: Any, key: str, groups: int) -> list[Any]:
    if not len(rows) or not hasattr(rows, key):
        return [rows] * groups
    keys = getattr(rows, key)
    order, bounds = grouped(keys & groups - 1 if groups.bit_count() == 1 else keys % groups, groups)
    ordered = rows[order]
    return [ordered[bounds[group] : bounds[group + 1]] for group in range(groups)]


@compiled
def _counting_sort(numbers: Ints, order: Ints, bounds: Ints) -> None:
    for number in numbers:
        bounds[number + 2] += 1
    for i in range(2, len(bounds)):
        bounds[i] += bounds[i - 1]
    for i, number in enumerate(numbers):
        order[bounds[number + 1]] = i
        bounds[number + 1] += 1
