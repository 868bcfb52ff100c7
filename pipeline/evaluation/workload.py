"""A trace held in memory as numbers, so that many policies can replay it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.model.compiled import compiled
from operators.records import Requests
from operators.settings import Capacity
from operators.stream.columns import Columns
from pipeline.errors import HrsError

MERGED_EDGE = "all"
BATCH_ROWS = 65_536


@dataclass(frozen=True)
class Edge:
    """One edge's requests in time order. Videos are numbered as they first appear there."""

    name: str
    ids: Texts  # by video number
    time: Floats
    video: Ints
    size: Ints  # bytes: the last size that a request gave, or the default
    default_size: int

    def __len__(self) -> int:
        return len(self.time)

    def space(self, capacity: Capacity) -> Ints:
        """Return the share of the capacity that each request's video takes."""
        return self.size if capacity.in_bytes else np.ones(len(self), np.int64)

    @cached_property
    def previous(self) -> Ints:
        """The row of the same video's previous request, or -1."""
        previous = np.empty_like(self.video)
        _link_rows(self.video, previous, np.full(len(self.ids), -1))
        return previous

    def resized(self, capacity: Capacity) -> Flags:
        """Mark the requests that change the space that a known video takes."""
        space = self.space(capacity)
        return (self.previous >= 0) & (space != space[self.previous])


@dataclass(frozen=True)
class Events(Columns):
    """`Requests`, with numbers for names."""

    time: Floats
    video: Ints
    edge: Ints
    size: Ints
    negative: Flags


@dataclass(frozen=True)
class Workload:
    events: Events
    video_ids: Texts
    edge_names: Texts
    default_size: int

    @classmethod
    def of(
        cls, batches: Iterable[Requests], default_size: int = 1, merge_edges: bool = False
    ) -> Self:
        """Read time-ordered batches. `merge_edges` sends every request to one edge."""
        videos: dict[str, int] = {}
        edges: dict[str, int] = {}
        parts = [
            Events(
                batch.time,
                _number(batch.video, videos),
                _number([MERGED_EDGE] * len(batch) if merge_edges else batch.edge, edges),
                batch.size,
                batch.negative,
            )
            for batch in batches
        ]
        if all(part.negative.all() for part in parts):
            raise HrsError("the trace has no requests")
        video_ids, edge_names = (np.array(list(names), object) for names in (videos, edges))
        return cls(Events.concat(parts), video_ids, edge_names, default_size)

    def head(self, rows: int) -> "Workload":
        return Workload(self.events[:rows], self.video_ids, self.edge_names, self.default_size)

    def batches(self) -> Iterator[Requests]:
        """Yield the trace again, negative events included."""
        for start in range(0, len(self.events), BATCH_ROWS):
            part = self.events[start : start + BATCH_ROWS]
            video, edge = self.video_ids[part.video], self.edge_names[part.edge]
            yield Requests.of(part.time, video, edge, part.size, part.negative)

    @cached_property
    def times(self) -> Floats:
        """The time of every request. Negative events are not requests."""
        return self.events.time[~self.events.negative]

    @cached_property
    def has_sizes(self) -> bool:
        return bool(self.events.size[~self.events.negative].any())

    @cached_property
    def edges(self) -> list[Edge]:
        """The edges that have requests, by name."""
        rows = np.flatnonzero(~self.events.negative)
        rows = rows[np.argsort(self.events.edge[rows], kind="stable")]
        groups = np.split(rows, np.flatnonzero(np.diff(self.events.edge[rows])) + 1)
        edges = [self._edge(self.events[group]) for group in groups if len(group)]
        return sorted(edges, key=lambda edge: edge.name)

    def _edge(self, requests: Events) -> Edge:
        known, first_row, index = np.unique(requests.video, return_index=True, return_inverse=True)
        order = np.argsort(first_row)
        video = np.argsort(order)[index]
        size = requests.size.astype(np.int64)
        _fill_in_sizes(video, size, np.full(len(known), self.default_size))
        name, ids = self.edge_names[requests.edge[0]], self.video_ids[known[order]]
        return Edge(name, ids, requests.time, video, size, self.default_size)


def _number(names: Iterable[str], numbers: dict[str, int]) -> Ints:
    """Return each name's number, giving new names the next ones."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)


@compiled
def _fill_in_sizes(video: Ints, size: Ints, latest: Ints) -> None:
    for row in range(len(video)):
        size[row] = latest[video[row]] = size[row] or latest[video[row]]


@compiled
def _link_rows(video: Ints, previous: Ints, last: Ints) -> None:
    for row in range(len(video)):
        previous[row], last[video[row]] = last[video[row]], row
