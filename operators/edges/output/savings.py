"""Under --parts: what each edge really served, by its log, and what LRU would have served."""

import math

import numpy as np

from operators.edges.cache_model import sampled
from operators.edges.cache_model.disk import Entries, no_links
from operators.edges.cache_model.sampled import MAX_PARTS, SampledDisk, SampledPart
from operators.edges.output import suspension
from operators.edges.output.suspension import Suspension, Watch
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled
from operators.records import EXPIRED, HIT, UNCACHEABLE, UNSTATED, Measured
from operators.settings import CacheSettings
from operators.stream.names import Names
from operators.stream.record import (
    Named,
    Rows,
)
from operators.stream.snapshots import Persistent, Snapshot
from operators.stream.table import NamedTable, Table, pair_keys, renumbered
from operators.stream.updates import Fetches


class MeteredEdge(Watch, SampledDisk, Named):
    """`Measured` explains these fields."""

    requested: int = 0
    logged: int = 0
    hit: int = 0
    expired: int = 0
    uncacheable: int = 0
    lru_missed: int = 0
    lru_missed_logged: int = 0
    head_start: int = 0
    is_refilling: bool = False


class Meter(Persistent):
    """Measures one key group's edges. The results do not depend on how fetches are batched."""

    STORED = ("edges", "parts")

    def __init__(self, cache: CacheSettings) -> None:
        self._cache = cache
        self.edges, self.parts = NamedTable(MeteredEdge), Table(SampledPart, links=no_links(1))
        self._names: list[str] = []

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._set_up_edges()

    def add_edges(self, keys: Ints, names: Names) -> None:
        """Call before `advance` is given an edge's fetches. Known edges are ignored."""
        self.edges.add_named(keys, names)
        if len(self.edges) > len(self._names):
            self._set_up_edges()

    def advance(self, fetches: Fetches) -> list[Suspension]:
        """Count whole seconds of fetches. Return the suspensions that they cause, in time order."""
        f, edges = fetches, self.edges.records
        numbers = self.edges.find(f.edge_key)
        keys = pair_keys(f.part, pair_keys(f.video_key, f.edge_key))
        size = np.where((f.size == 0) & (f.part != 0), self._cache.default_bytes, f.size)
        sample = np.empty(len(f), np.int64)
        sample = sample[: _count(edges, numbers, keys, size, f.cache_status, sample)]
        sample = sample.take(np.argsort(f.due.take(sample), kind="stable"))
        numbers, due, until = numbers.take(sample), f.due.take(sample), np.zeros(len(sample))
        rows, _ = self.parts.add(keys.take(sample))
        requests = numbers, rows, size.take(sample), f.cache_status.take(sample), due
        _simulate(edges, self._open(), *requests, until)
        if len(self.parts) > 2 * edges["entries"].sum() + MAX_PARTS:
            self._drop_evicted()
        return [
            Suspension(self._names[numbers[i]], math.ceil(due[i]), int(until[i]))
            for i in np.flatnonzero(until)
        ]

    def totals(self) -> dict[str, Measured]:
        edges = self.edges.records
        edges["is_refilling"] = suspension.is_refilling(edges)
        rows = zip(*(edges[name].tolist() for name in Measured._fields), strict=True)
        return dict(zip(self._names, map(Measured._make, rows), strict=True))

    def _set_up_edges(self) -> None:
        known, edges = len(self._names), self.edges.records
        self._names += self.edges.names(slice(known, None)).tolist()
        for number, name in enumerate(self._names[known:], known):
            capacity = self._cache.capacity_of(name).amount
            sampled.resize(edges, number, self._open(), capacity)

    def _open(self) -> Entries[SampledPart]:
        return Entries(self.parts.records, self.parts.vectors("links"))

    def _drop_evicted(self) -> None:
        new_rows = self.parts.keep(self.parts.records["on_disk"].copy())
        for links in (self.parts.vectors("links"), self.edges.records["least_recent"]):
            links[:] = renumbered(links, new_rows)


@compiled
def _count(
    edges: Rows[MeteredEdge], numbers: Ints, keys: Ints, sizes: Ints, statuses: Ints, sample: Ints
) -> int:
    """Add up what the log says. List the requests that are sampled, and return their number."""
    count = 0
    for i, number in enumerate(numbers):
        edge, size, status = edges[number], sizes[i], statuses[i]
        edge.requested += size
        edge.logged += size * (status != UNSTATED)
        edge.hit += size * (status == HIT)
        edge.expired += size * (status == EXPIRED)
        edge.uncacheable += size * (status == UNCACHEABLE)
        if status != UNCACHEABLE and sampled.weight_of(edge, keys[i], size):
            sample[count] = i
            count += 1
    return count


@compiled
def _simulate(
    edges: Rows[MeteredEdge],
    parts: Entries[SampledPart],
    numbers: Ints,
    rows: Ints,
    sizes: Ints,
    statuses: Ints,
    due: Floats,
    until: Floats,
) -> None:
    """Play requests through LRU in time order, and set `until` where a suspension is announced."""
    for i, row in enumerate(rows):
        edge, part, status = edges[numbers[i]], parts.rows[row], statuses[i]
        weight = sampled.weight_of(edge, part.key, sizes[i])
        if not weight:
            continue  # the sample was thinned within this batch
        lru_hit = part.on_disk
        if status != EXPIRED:
            # Misses are counted, not hits: hits crowd on a few parts, which a sample may lack.
            missed = 0 if lru_hit else weight
            edge.lru_missed += missed
            if status != UNSTATED:
                edge.lru_missed_logged += missed
                edge.head_start += missed * (status == HIT and not edge.has_evicted)
                suspension.compare(edge, weight, status == HIT, lru_hit, part.requested_at, due[i])
        until[i] = suspension.announce(edge, due[i])
        sampled.request(edge, parts, row, sizes[i], due[i])
