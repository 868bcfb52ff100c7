"""Without --parts: the disk of a driven cache whose capacity is in bytes, with one file per video.

It follows the rules in `pipeline.evaluation.driven_cache`, a request at a time. It only counts
hits: unlike `disk.py`, it has no part in any decision.
"""

from typing import Any, NamedTuple

import numpy as np

from operators.edges.disk import removal_level
from operators.edges.tables import EdgeArrays, EdgeRules
from operators.model.arrays import Ints, Records
from operators.model.compiled import compiled, inlined
from operators.settings import SHORTEST_HOLD_SECONDS
from operators.stream.linked_lists import appended, moved_last, removed
from operators.stream.snapshots import Persistent
from operators.stream.table import NO_ROW, NONE, Table, record, renumbered

LEAST_SWEPT = 16_384
# A stored file is in the LRU order, and may be in one of two queues: held, or spare.
USED, QUEUED = range(2)
ABSENT, STORED, HELD, SPARE = range(4)
FILE = record(key=0, size=0, held_until=-np.inf, state=np.int8(ABSENT), wanted=False)


class FileArrays(NamedTuple):
    files: Records
    links: Ints


class FileStorage(Persistent):
    """Owns the table of files. A file has the key of its video at its edge."""

    STORED = ("files",)

    def __init__(self) -> None:
        self.files = Table(FILE, links=np.full((2, 2), NO_ROW))
        self._sweep_at = LEAST_SWEPT

    def open(self) -> FileArrays:
        return FileArrays(self.files.records, self.files.vectors("links"))

    def rows_of(self, group: EdgeArrays, videos: Ints) -> Ints:
        return self.files.add(group.videos["key"][videos])[0]

    def resume(self, group: EdgeArrays) -> None:
        """Empty the disks that are no longer modelled, and give new ones what their edges hold."""
        videos, is_new = group.videos, group.edges["in_bytes"] & (group.edges["stored"] == 0)
        held = np.flatnonzero(videos["serving"] & is_new[videos["edge"]])
        held = held[np.lexsort((videos["key"][held], videos["at"][held]))]
        rows = self.rows_of(group, held)
        _resume(group, self.open(), held, rows)

    def sweep(self, edges: Records, needed: Ints) -> None:
        """If the table has doubled, drop the files that are neither stored nor `needed`."""
        if len(self.files) <= self._sweep_at:
            return
        kept = self.files.records["state"] != ABSENT
        kept[needed] = True
        new_rows = self.files.keep(kept)
        lists = edges["least_recent"], edges["first_held"], edges["first_spare"]
        for rows in (self.files.vectors("links"), *lists):
            rows[:] = renumbered(rows, new_rows)
        self._sweep_at = 2 * len(self.files) + LEAST_SWEPT


@inlined
def request(
    rules: EdgeRules, edge: Any, disk: FileArrays, row: int, size: int, wanted: bool, now: float
) -> bool:
    """Serve a file, or store it. Return whether it was a hit."""
    _end_holds(edge, disk, now)
    _make_room(rules, edge, disk)
    file = disk.files[row]
    if file.state != ABSENT:
        if file.held_until == -np.inf:  # it was prefetched, and its size may have been a guess
            edge.stored, file.size = edge.stored + size - file.size, size
        edge.least_recent = moved_last(disk.links, USED, edge.least_recent, row)
        if file.state == SPARE:
            edge.first_spare = moved_last(disk.links, QUEUED, edge.first_spare, row)
        return True
    if size <= edge.capacity:
        _store(edge, disk, row, size, wanted)
        file.state, file.held_until = HELD, now + (rules.delay + SHORTEST_HOLD_SECONDS)
        edge.first_held = appended(disk.links, QUEUED, edge.first_held, row)
        _make_room(rules, edge, disk)
    return False


@inlined
def note_size(disk: FileArrays, row: int, size: int) -> None:
    if disk.files[row].state == ABSENT:
        disk.files[row].size = size


@inlined
def obey(edge: Any, disk: FileArrays, row: int, admitted: bool, fetches: bool, now: float) -> None:
    """Act on an admission or an eviction. If it `fetches`, call `note_size` first."""
    _end_holds(edge, disk, now)
    file = disk.files[row]
    file.wanted = admitted
    if file.state == STORED:
        _spare_unless_wanted(edge, disk, row)
    elif file.state == ABSENT and fetches and file.size <= edge.capacity:
        _store(edge, disk, row, file.size, True)


@compiled
def _resume(group: EdgeArrays, disk: FileArrays, videos: Ints, rows: Ints) -> None:
    for number in range(len(group.edges)):
        edge = group.edges[number]
        while not edge.in_bytes and edge.least_recent != NONE:
            _drop(edge, disk, edge.least_recent)
    for i, row in enumerate(rows):
        video = group.videos[videos[i]]
        _store(group.edges[video.edge], disk, row, video.size or group.rules.default_size, True)


@inlined
def _end_holds(edge: Any, disk: FileArrays, now: float) -> None:
    while edge.first_held != NONE and disk.files[edge.first_held].held_until < now:
        row = edge.first_held
        _dequeue(edge, disk, row)
        _spare_unless_wanted(edge, disk, row)


@inlined
def _spare_unless_wanted(edge: Any, disk: FileArrays, row: int) -> None:
    if not disk.files[row].wanted:
        disk.files[row].state = SPARE
        edge.first_spare = appended(disk.links, QUEUED, edge.first_spare, row)


@inlined
def _make_room(rules: EdgeRules, edge: Any, disk: FileArrays) -> None:
    """Remove files as the agent and the cache would."""
    while edge.stored > removal_level(rules, edge) and edge.first_spare != NONE:
        if disk.files[edge.first_spare].wanted:  # it has been admitted again
            _dequeue(edge, disk, edge.first_spare)
        else:
            _drop(edge, disk, edge.first_spare)
    while edge.stored > edge.capacity:
        _drop(edge, disk, edge.least_recent)


@inlined
def _store(edge: Any, disk: FileArrays, row: int, size: int, wanted: bool) -> None:
    file = disk.files[row]
    file.state, file.size, file.wanted, file.held_until = STORED, size, wanted, -np.inf
    edge.stored += size
    edge.least_recent = appended(disk.links, USED, edge.least_recent, row)


@inlined
def _drop(edge: Any, disk: FileArrays, row: int) -> None:
    _dequeue(edge, disk, row)
    disk.files[row].state = ABSENT
    edge.stored -= disk.files[row].size
    edge.least_recent = removed(disk.links, USED, edge.least_recent, row)


@inlined
def _dequeue(edge: Any, disk: FileArrays, row: int) -> None:
    if disk.files[row].state == HELD:
        edge.first_held = removed(disk.links, QUEUED, edge.first_held, row)
    elif disk.files[row].state == SPARE:
        edge.first_spare = removed(disk.links, QUEUED, edge.first_spare, row)
    disk.files[row].state = STORED
