"""Hits on whole videos, counted as an edge would see them: decisions act after a delay.

With a capacity in videos, a hit is a request for a held video. With one in bytes, it is a request
that the modelled disk serves, on which each video is one file.
"""

from typing import NamedTuple

import numpy as np

from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import LIST_HEADS, Entries, Entry, no_links
from operators.edges.tables import Change, Edge, EdgeEvents, EdgeRules
from operators.edges.whole.tables import WholeArrays
from operators.model.arrays import Flags, Ints, Records
from operators.model.compiled import compiled, inlined
from operators.settings import SHORTEST_HOLD_SECONDS
from operators.stream.key_groups import grouped
from operators.stream.record import NONE, Rows, columns
from operators.stream.snapshots import Persistent
from operators.stream.table import Table, joined, renumber, taken
from operators.stream.updates import REQUEST

LEAST_SWEPT = 16_384


class _Pending(NamedTuple):
    """The changes that have not acted yet. Edge e has `order[bounds[e] : bounds[e + 1]]`."""

    changes: Rows[Change]
    order: Ints
    bounds: Ints
    files: Ints
    waits: Flags  # cleared as each acts
    prefetches: bool  # whether the edge fetches what is admitted ahead of demand


class HitCounter(Persistent):
    STORED = ("pending", "files")

    def __init__(self, prefetches: bool) -> None:
        self._prefetches, self._sweep_at = prefetches, LEAST_SWEPT
        self.pending = Change.array(0)
        self.files = Table(Entry, links=no_links(2))  # each has the key of its video at its edge

    def resume(self, group: WholeArrays) -> None:
        """Empty the disks that are no longer modelled, and give new ones what their edges hold."""
        edges, videos = columns(group.edges), columns(group.videos)
        is_new = edges["in_bytes"] & (edges["stored"] == 0)
        held = np.flatnonzero(videos["serving"] & is_new[videos["edge"]])
        held = held[np.lexsort((videos["key"][held], videos["at"][held]))]
        files = self._files_of(group, held)
        _resume(group, self._open(), held, files)

    def count(
        self, group: WholeArrays, events: EdgeEvents, decided: Records, through: float
    ) -> None:
        """Count hits, given the net changes of the updates' seconds."""
        changes, edges = joined(self.pending, decided), columns(group.edges)
        order, bounds = grouped(columns(group.videos)["edge"][changes["row"]], len(edges))
        asked, changed = np.empty(len(events.row), np.int64), np.empty(len(changes), np.int64)
        if has_disk := edges["in_bytes"].any():
            requests = np.flatnonzero(events.kind == REQUEST)
            asked[requests] = self._files_of(group, events.row.take(requests))
            changed[:] = self._files_of(group, changes["row"])
        waits = np.ones(len(changes), np.bool_)
        pending = _Pending(changes, order, bounds, changed, waits, self._prefetches)
        _count_hits(group, events, pending, self._open(), asked, through)
        self.pending = taken(changes, np.flatnonzero(waits))
        if has_disk and len(self.files) > self._sweep_at:
            self._sweep(edges, changed[waits])

    def renumber(self, new_rows: Ints) -> None:
        self.pending["row"] = new_rows[self.pending["row"]]

    def _open(self) -> Entries[Entry]:
        return Entries(self.files.records, self.files.vectors("links"))

    def _files_of(self, group: WholeArrays, videos: Ints) -> Ints:
        return self.files.add(columns(group.videos)["key"][videos])[0]

    def _sweep(self, edges: Records, needed: Ints) -> None:
        kept = self.files.records["on_disk"] | (self.files.records["uses"] > 0)
        kept[needed] = True
        new_rows = self.files.keep(kept)
        for rows in (self.files.vectors("links"), *(edges[name] for name in LIST_HEADS)):
            renumber(rows, new_rows)
        self._sweep_at = 2 * len(self.files) + LEAST_SWEPT


@compiled
def _resume(group: WholeArrays, files: Entries[Entry], videos: Ints, rows: Ints) -> None:
    for number in range(len(group.edges)):
        edge = group.edges[number]
        while not edge.in_bytes and edge.least_recent != NONE:
            disk.drop(edge, files, edge.least_recent)
    for i, row in enumerate(rows):
        video = group.videos[videos[i]]
        disk.store(group.edges[video.edge], files, row, video.size or group.rules.default_size)
        files.rows[row].wanted = True


@compiled
def _count_hits(
    group: WholeArrays,
    events: EdgeEvents,
    pending: _Pending,
    files: Entries[Entry],
    asked: Ints,
    through: float,
) -> None:
    rules = group.rules
    for number in range(len(group.edges)):
        edge, acted = group.edges[number], pending.bounds[number]
        for i in range(events.bounds[number], events.bounds[number + 1]):
            if events.kind[i] != REQUEST:
                continue
            now, video = events.due[i], group.videos[events.row[i]]
            acted = _apply_due(group, number, pending, acted, files, now)
            edge.requests += events.events[i]
            if not edge.in_bytes:
                edge.hits += events.events[i] * video.serving
                continue
            size = events.size[i] or video.size * video.keeps_size or rules.default_size
            files.rows[asked[i]].wanted = video.serving
            for _ in range(events.events[i]):
                edge.hits += _request(rules, edge, files, asked[i], size, now)
        acted = _apply_due(group, number, pending, acted, files, through)
        # A prefetch gets the size that is known at its tick, whenever the next batch may come.
        for k in pending.order[acted : pending.bounds[number + 1]]:
            if edge.in_bytes and pending.changes[k].second == through:
                file, video = files.rows[pending.files[k]], group.videos[pending.changes[k].row]
                if not file.on_disk:
                    file.size = video.size or rules.default_size


@inlined
def _request(
    rules: EdgeRules, edge: Edge, files: Entries[Entry], row: int, size: int, now: float
) -> bool:
    _end_grace_before(edge, files, now)
    edge.bytes_requested += size
    level, file = disk.removal_level(edge, rules.has_budget), files.rows[row]
    disk.make_room(edge, files, level, now)
    if file.on_disk:
        if file.grace_until == -np.inf:  # it was prefetched, and its size may have been a guess
            disk.resize(edge, file, size)
        disk.touch(edge, files, row)
        edge.bytes_hit += size
        return True
    if size <= edge.capacity:
        grace_until = now + (rules.delay + SHORTEST_HOLD_SECONDS)
        edge.bytes_written += size * disk.driven_miss(
            edge, files, row, size, file.wanted, grace_until
        )
        disk.make_room(edge, files, level, now)
    return False


@inlined
def _apply_due(
    group: WholeArrays,
    number: int,
    pending: _Pending,
    acted: int,
    files: Entries[Entry],
    now: float,
) -> int:
    edge = group.edges[number]
    while acted < pending.bounds[number + 1]:
        k = pending.order[acted]
        change, at = pending.changes[k], pending.changes[k].second + group.rules.delay
        if at >= now:
            break
        group.videos[change.row].serving, pending.waits[k] = change.admitted, False
        if edge.in_bytes:
            row, file = pending.files[k], files.rows[pending.files[k]]
            _end_grace_before(edge, files, at)
            disk.obey(edge, files, row, change.admitted, at)
            fetches = change.prefetched and pending.prefetches
            if fetches and not file.on_disk and file.size <= edge.capacity:
                disk.store(edge, files, row, file.size)
                edge.bytes_written += file.size
        acted += 1
    return acted


@inlined
def _end_grace_before(edge: Edge, files: Entries[Entry], time: float) -> None:
    while disk.next_grace_end(edge, files) < time:
        disk.end_grace(edge, files)
