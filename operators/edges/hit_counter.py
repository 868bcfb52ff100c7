"""The edges' totals, with hits counted as an edge would see them: decisions act after a delay."""

from typing import NamedTuple

import numpy as np

from operators.edges.file_disk import FileArrays, FileStorage, note_size, obey, request
from operators.edges.tables import FLIP, TOTALS, EdgeArrays, EdgeEvents
from operators.model.arrays import Flags, Ints, Records
from operators.model.compiled import compiled, inlined
from operators.records import EdgeTotals
from operators.settings import CacheSettings
from operators.stream.key_groups import grouped
from operators.stream.snapshots import Persistent
from operators.stream.table import joined, taken
from operators.stream.updates import NEGATIVE, REQUEST

REPORTED = [*TOTALS, "used", "capacity", "in_bytes"]


class _Pending(NamedTuple):
    """The flips that have not acted yet. Edge e has `order[bounds[e] : bounds[e + 1]]`."""

    flips: Records
    order: Ints
    bounds: Ints
    files: Ints
    waits: Flags  # cleared as each acts


class HitCounter(Persistent):
    """Counts the hits on whole videos. Under --parts they are counted with the parts.

    With a capacity in videos, a hit is a request for a held video. With one in bytes, it is a
    request that the modelled disk serves.
    """

    STORED = ("pending", "disk")
    OPTIONAL = ("disk",)

    def __init__(self, cache: CacheSettings) -> None:
        self._prefetches = cache.prefetch_budget > 0
        self.pending, self.disk = FLIP[:0], FileStorage()

    def count(
        self, group: EdgeArrays, events: EdgeEvents, decided: Records, through: float
    ) -> None:
        """Count hits, given the net flips of the updates' seconds."""
        flips, has_disk = joined(self.pending, decided), group.edges["in_bytes"].any()
        order, bounds = grouped(group.videos["edge"][flips["row"]], len(group.edges))
        asked, flipped = np.empty(len(events.row), np.int64), np.empty(len(flips), np.int64)
        if has_disk:
            requests = np.flatnonzero(events.kind == REQUEST)
            asked[requests] = self.disk.rows_of(group, events.row.take(requests))
            flipped[:] = self.disk.rows_of(group, flips["row"])
        pending = _Pending(flips, order, bounds, flipped, np.ones(len(flips), np.bool_))
        _count_hits(group, events, pending, self.disk.open(), asked, self._prefetches, through)
        self.pending = taken(flips, np.flatnonzero(pending.waits))
        if has_disk:
            self.disk.sweep(group.edges, flipped[pending.waits])

    def renumber(self, new_rows: Ints) -> None:
        self.pending["row"] = new_rows[self.pending["row"]]


def totals(edges: Records, names: list[str], watermark: float) -> list[EdgeTotals]:
    rows = zip(names, edges[REPORTED].tolist(), strict=True)
    return [
        EdgeTotals(name, watermark, **dict(zip(REPORTED, row, strict=True))) for name, row in rows
    ]


@compiled
def count_requests(group: EdgeArrays, events: EdgeEvents) -> None:
    for number in range(len(group.edges)):
        edge, viewings = group.edges[number], 0
        for i in range(events.bounds[number], events.bounds[number + 1]):
            viewings += events.events[i] * (events.kind[i] == REQUEST)
            edge.negatives += events.kind[i] == NEGATIVE
        edge.tick_requests += viewings
        edge.viewings += viewings
        edge.requests += 0 if group.rules.parts else viewings


@compiled
def _count_hits(
    group: EdgeArrays,
    events: EdgeEvents,
    pending: _Pending,
    disk: FileArrays,
    files: Ints,
    prefetches: bool,
    through: float,
) -> None:
    rules = group.rules
    for number in range(len(group.edges)):
        edge, acted = group.edges[number], pending.bounds[number]
        for i in range(events.bounds[number], events.bounds[number + 1]):
            if events.kind[i] != REQUEST:
                continue
            now, video = events.due[i], group.videos[events.row[i]]
            acted = _apply_due(group, number, pending, acted, disk, prefetches, now)
            if not edge.in_bytes:
                edge.hits += events.events[i] * video.serving
                continue
            size = events.size[i] or video.size * video.keeps_size or rules.default_size
            for _ in range(events.events[i]):
                edge.hits += request(rules, edge, disk, files[i], size, video.serving, now)
        acted = _apply_due(group, number, pending, acted, disk, prefetches, through)
        # A prefetch gets the size that is known at its tick, whenever the next batch may come.
        for k in pending.order[acted : pending.bounds[number + 1]]:
            if edge.in_bytes and pending.flips[k].second == through:
                video = group.videos[pending.flips[k].row]
                note_size(disk, pending.files[k], video.size or rules.default_size)


@inlined
def _apply_due(
    group: EdgeArrays,
    number: int,
    pending: _Pending,
    acted: int,
    disk: FileArrays,
    prefetches: bool,
    now: float,
) -> int:
    edge = group.edges[number]
    while acted < pending.bounds[number + 1]:
        k = pending.order[acted]
        flip, at = pending.flips[k], pending.flips[k].second + group.rules.delay
        if at >= now:
            break
        group.videos[flip.row].serving, pending.waits[k] = flip.admitted, False
        if edge.in_bytes:
            obey(edge, disk, pending.files[k], flip.admitted, flip.prefetched and prefetches, at)
        acted += 1
    return acted
