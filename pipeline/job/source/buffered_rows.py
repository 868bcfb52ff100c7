"""Requests that have been read, and wait for the watermark."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.stream.columns import divide
from operators.stream.requests import KeyedRequests


@dataclass(frozen=True)
class BufferedRequests(KeyedRequests):
    OPTIONAL: ClassVar = KeyedRequests.OPTIONAL | {
        "size": np.int64,
        "part": np.int64,
        "client": np.int64,
    }

    partition: Ints
    offset: Ints

    def snapshot(self) -> dict[str, Any]:
        """Leave out the blank columns, since every checkpoint copies these rows several times."""
        columns = vars(self) | {"rendition": self.rendition.lengths}
        blank = {name for name in self.OPTIONAL if not columns[name].any()}
        return {name: column for name, column in super().snapshot().items() if name not in blank}

    @classmethod
    def at(cls, requests: KeyedRequests, partitions: Ints, offsets: Ints) -> Self:
        """Add the requests' places. Each is due at its own time, until the clock says otherwise."""
        columns: dict[str, Any] = vars(requests) | {"due": requests.time.copy()}
        return cls(**columns, partition=partitions.astype(np.int32, copy=False), offset=offsets)

    def requests(self) -> KeyedRequests:
        return KeyedRequests(*(getattr(self, column.name) for column in fields(KeyedRequests)))

    def packed(self) -> Self:
        """Return a copy that no longer keeps the ids of other rows in memory."""
        video, edge, rendition = self.video.packed(), self.edge.packed(), self.rendition.packed()
        return replace(self, video=video, edge=edge, rendition=rendition)


def rescheduled(pins: BufferedRequests, earliest: float, latest: float) -> BufferedRequests:
    """Make pins due within these times. Their own times stay, and keep them in order."""
    due = np.maximum(np.minimum(pins.due, latest), earliest)
    # A pin that ends before its own time is an unpin, however wrong the sender's clock is.
    until = pins.pinned_until
    until = np.where(until <= pins.time, np.minimum(until, due), until)
    return replace(pins, due=due, pinned_until=until)


class BufferedBatches:
    """The batches are kept as they came, since most leave whole."""

    def __init__(self, batches: Iterable[BufferedRequests] = ()) -> None:
        self.batches = [batch for batch in batches if len(batch)]

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def dues(self) -> Floats:
        return np.concatenate([np.empty(0), *(batch.due for batch in self.batches)])

    def earliest(self) -> float:
        return float(min((batch.due.min() for batch in self.batches), default=math.inf))

    def count_before(self, moment: float) -> int:
        return sum(int(np.count_nonzero(batch.due < moment)) for batch in self.batches)

    def count_after(self, moment: float, partitions: int) -> Ints:
        """Count each partition's requests that are due after `moment`."""
        later = [batch.partition[batch.due > moment] for batch in self.batches]
        return np.bincount(np.concatenate([np.empty(0, np.int32), *later]), minlength=partitions)

    def take(
        self, choose: Callable[[BufferedRequests], Flags], most: float = math.inf
    ) -> list[BufferedRequests]:
        """Remove the chosen rows, from one batch after another until there are `most`."""
        taken: list[BufferedRequests] = []
        kept: list[BufferedRequests] = []
        count = 0
        for batch in self.batches:
            chosen, others = divide([batch], choose) if count < most else ([], [batch])
            taken += chosen
            kept += map(BufferedRequests.packed, others) if chosen else others
            count += sum(map(len, chosen))
        self.batches = kept
        return taken
