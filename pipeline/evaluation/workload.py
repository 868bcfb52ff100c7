"""A trace that many policies can replay: whole on disk for HRS, and by edge in memory."""

import math
import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from msgspec import structs

from operators.model.arrays import Flags, Floats, Ints, Texts
from operators.records import Requests
from operators.settings import CacheSettings, parse_capacity
from operators.stream.columns import Columns
from operators.stream.hashing import keys_of
from pipeline.errors import HrsError
from pipeline.evaluation.edge_trace import NO_RENDITION, EdgeRows, EdgeTrace

MERGED_EDGE = "all"
MORE_REQUESTS = "Give a higher --max-requests, or a shorter time with --from and --until"


@dataclass(frozen=True)
class NumberedRequests(Columns):
    """`Requests`, with each name replaced by a number."""

    time: Floats
    video: Ints
    edge: Ints
    size: Ints
    negative: Flags
    part: Ints
    client: Ints
    whole_file: Flags
    rendition: Ints
    position: Ints
    cache_status: Ints
    pinned_until: Floats


class Spool:
    """Batches in an unnamed temporary file, which forked processes can read at the same time."""

    def __init__(self, batches: Iterable[NumberedRequests]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._ends = [0]
        for batch in batches:
            try:
                pickle.dump(batch, self._file, pickle.HIGHEST_PROTOCOL)
                self._file.flush()
            except OSError as error:
                raise HrsError(
                    f"cannot keep the trace in {tempfile.gettempdir()}: {error.strerror}. "
                    "Name another folder with TMPDIR"
                ) from None
            self._ends.append(self._file.tell())

    def __iter__(self) -> Iterator[NumberedRequests]:
        for start, end in pairwise(self._ends):
            yield pickle.loads(os.pread(self._file.fileno(), end - start, start))


@dataclass(frozen=True)
class Workload:
    spool: Spool
    video_ids: Texts
    edge_names: Texts
    renditions: Texts
    default_size: int
    parts: bool
    sample: float = 1  # the share of the videos that it has
    until: float = math.inf
    scored_edge: int | None = None  # if only one is scored; HRS still learns from them all

    @classmethod
    def of(
        cls,
        batches: Iterable[Requests],
        default_size: int = 1,
        merge_edges: bool = False,
        parts: bool = False,
        sample: float = 1,
    ) -> Self:
        """Read time-ordered batches. `merge_edges` sends every request to one edge.

        A `sample` keeps every request for that share of the videos, chosen by hash. Caches that are
        smaller by the same share then behave much as the real ones (Waldspurger et al., SHARDS).
        """
        videos: dict[str, int] = {}
        edges: dict[str, int] = {}
        renditions = {"": NO_RENDITION}

        def numbered(batch: Requests) -> NumberedRequests:
            if sample < 1:
                batch = batch[keys_of(batch.video).view(np.uint64) < sample * 2.0**64]
            edge = _number([MERGED_EDGE] * len(batch) if merge_edges else batch.edge, edges)
            numbers: dict[str, Any] = {"video": _number(batch.video, videos), "edge": edge}
            numbers["rendition"] = _number(batch.rendition, renditions)
            return NumberedRequests(**vars(batch) | numbers)

        spool = Spool(map(numbered, batches))
        video_ids, edge_names, patterns = (
            np.array(list(names), object) for names in (videos, edges, renditions)
        )
        workload = cls(spool, video_ids, edge_names, patterns, default_size, parts, sample)
        if not workload.requests and sample < 1:
            raise HrsError(f"the trace has too few videos for a sample. {MORE_REQUESTS}")
        if not workload.requests:
            named = " that name a part or its bytes, as --parts needs" * parts
            raise HrsError(f"the trace has no requests{named}")
        return workload

    def scaled(self, cache: CacheSettings) -> CacheSettings:
        """Return the settings of the caches that stand for the real ones in a sample."""

        def smaller(capacity: str) -> str:
            amount, in_bytes = parse_capacity(capacity)
            return f"{max(round(amount * self.sample), 1)}{'B' * in_bytes}"

        own = {edge: smaller(capacity) for edge, capacity in cache.edge_capacity.items()}
        return structs.replace(cache, capacity=smaller(cache.capacity), edge_capacity=own)

    def of_shields(self, shields: Mapping[str, tuple[str, ...]], hits: Mapping[str, Flags]) -> Self:
        """Return the shields' log: the misses of their edges, each with its viewer's address."""
        number_of = {edge: n for n, edges in enumerate(shields.values()) for edge in edges}
        shield_of = np.array([number_of.get(edge, -1) for edge in self.edge_names], np.int32)
        unread = dict(hits)

        def forwarded(batch: NumberedRequests) -> NumberedRequests:
            missed = np.zeros(len(batch), np.bool_)
            for edge in np.unique(batch.edge[shield_of[batch.edge] >= 0]):
                rows, name = np.flatnonzero(batch.edge == edge), self.edge_names[edge]
                missed[rows], unread[name] = ~unread[name][: len(rows)], unread[name][len(rows) :]
            batch = batch[missed]
            return replace(
                batch, edge=shield_of[batch.edge], cache_status=np.zeros_like(batch.cache_status)
            )

        spool, names = Spool(map(forwarded, self._requests())), np.array(list(shields), object)
        return replace(self, spool=spool, edge_names=names, scored_edge=None)

    def before(self, time: float) -> Self:
        return replace(self, until=time)

    def only(self, edge: str) -> Self:
        return replace(self, scored_edge=self.edge_names.tolist().index(edge))

    def head(self, requests: int) -> Self:
        """Return about this many of the first requests, and at least one."""
        times = next(batch.time for batch in self._requests() if len(batch))
        return self.before(math.nextafter(times[:requests][-1], math.inf))

    def first_rows(self, requests: int) -> NumberedRequests:
        """Return the first batches of requests, until they have at least this many."""
        batches: list[NumberedRequests] = []
        for batch in self._requests():
            batches.append(batch)
            if sum(map(len, batches)) >= requests:
                break
        return NumberedRequests.concat(batches)

    def batches(self, positions: bool = True) -> Iterator[Requests]:
        """Yield the trace again, including negative events and pins."""
        for batch in self._events():
            if not positions:
                blank = np.zeros(len(batch), np.int64)
                batch = replace(batch, rendition=blank + NO_RENDITION, position=blank)
            columns = vars(batch).copy()
            columns.update(video=self.video_ids[batch.video], edge=self.edge_names[batch.edge])
            columns.update(rendition=self.renditions[batch.rendition])
            yield Requests(**columns)

    @property
    def times(self) -> Floats:
        """The time of every request. This is as large as the trace, so it is not kept."""
        times, done = np.empty(self.requests), 0
        for batch in self._requests():
            times[done : done + len(batch)] = batch.time
            done += len(batch)
        return times

    @property
    def requests(self) -> int:
        return int(self._requests_by_edge.sum())

    @property
    def has_sizes(self) -> bool:
        return self.sized_share > 0

    @cached_property
    def sized_share(self) -> float:
        return sum(int(np.count_nonzero(batch.size)) for batch in self._requests()) / self.requests

    @cached_property
    def edges(self) -> list[EdgeTrace]:
        """The edges that have requests, by name."""
        ends = np.cumsum(self._requests_by_edge)
        starts = ends - self._requests_by_edge
        rows = self._sorted_by_edge(starts.copy())
        edges = [
            EdgeTrace.of(name, rows[start:end], self.video_ids, self.default_size, self.parts)
            for name, start, end in zip(self.edge_names, starts, ends, strict=True)
            if end > start
        ]
        return sorted(edges, key=lambda edge: edge.name)

    def _sorted_by_edge(self, places: Ints) -> EdgeRows:
        """Write each edge's requests from its place on, a batch at a time."""
        # A column that stays zero takes no memory.
        kinds = (float, "i4", "i8", "i8", "i4", "i8")
        rows = EdgeRows(*(np.zeros(self.requests, kind) for kind in kinds))
        for batch in self._requests():
            counts = np.bincount(batch.edge, minlength=len(places))
            to = np.empty(len(batch), np.int64)
            offsets = np.repeat(places - (np.cumsum(counts) - counts), counts)
            to[np.argsort(batch.edge, kind="stable")] = offsets + np.arange(len(batch))
            places += counts
            rows.time[to], rows.video[to], rows.size[to] = batch.time, batch.video, batch.size
            if self.parts:
                rows.part[to] = batch.part
            if len(self.renditions) > 1:
                rows.rendition[to], rows.position[to] = batch.rendition, batch.position
        return rows

    @cached_property
    def _requests_by_edge(self) -> Ints:
        counts = np.zeros(len(self.edge_names), np.int64)
        for batch in self._requests():
            counts += np.bincount(batch.edge, minlength=len(counts))
        return counts

    def _requests(self) -> Iterator[NumberedRequests]:
        """Leave out negative events, pins, and rows that only keep a viewing open (a 304)."""
        for batch in self._events():
            asks = ~batch.negative & (batch.pinned_until == 0)
            if self.parts:
                asks &= (batch.part != 0) | (batch.size != 0)
            if self.scored_edge is not None:
                asks &= batch.edge == self.scored_edge
            yield batch if asks.all() else batch[asks]

    def _events(self) -> Iterator[NumberedRequests]:
        for batch in self.spool:
            stop = int(np.searchsorted(batch.time, self.until))
            yield batch[:stop]
            if stop < len(batch):
                return


def _number(names: Iterable[str], numbers: dict[str, int]) -> Ints:
    """Return each name's number, giving new names the next ones."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int32)
