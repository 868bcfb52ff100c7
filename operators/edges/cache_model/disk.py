"""What a cache has on its disk, and what it drops next.

The cache stores every miss, and drops its least recently used entry when it is full. That alone is
plain nginx. An agent adds three rules:

1. A new entry has a grace period, in which the decision on it arrives.
2. After that, an entry that the decisions do not want is *spare*. It still serves hits.
3. Above a level, the agent removes the entry that has been spare and idle longest.

The job's totals, its baseline and `hrs compare` all use these functions.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from operators.model.arrays import Ints
from operators.model.compiled import inlined
from operators.settings import FULL_SHARE
from operators.stream.linked_lists import appended, moved_last, removed
from operators.stream.record import NONE, Int8, Keyed, Record, Row, Rows

# The linked lists that an entry may be in: the LRU order, one of the queues, and its owner's.
USED, QUEUED, OWNED = range(3)
NO_QUEUE, SPARE, IN_GRACE = range(3)


class Disk(Record):
    capacity: int = 0
    stored: int = 0  # bytes, wanted or not
    least_recent: Row = NONE
    first_spare: Row = NONE
    first_in_grace: Row = NONE


class Entry(Keyed):
    """One key of a cache: a file, a segment or a slice."""

    size: int = 0
    grace_until: float = -np.inf
    on_disk: bool = False
    wanted: bool = False
    queue: Int8 = NO_QUEUE


E_co = TypeVar("E_co", bound=Entry, covariant=True)


class Entries(NamedTuple, Generic[E_co]):
    """The entries of one or more disks."""

    rows: Rows[E_co]
    links: Ints  # by row and list: the row before, and the one after


LIST_HEADS = "least_recent", "first_spare", "first_in_grace"


def no_links(lists: int) -> Ints:
    """Return a new row of `Entries.links`, for the first `lists` kinds of list."""
    return np.full((lists, 2), NONE, np.int32)


@inlined
def removal_level(disk: Disk, removes_early: bool) -> float:
    """Return the bytes above which the agent removes what is spare.

    One that saves writes by removing early does so whatever the room.
    """
    return 0.0 if removes_early else FULL_SHARE * disk.capacity


@inlined
def touch(disk: Disk, entries: Entries[Entry], row: int) -> None:
    """Make an entry the most recently used."""
    disk.least_recent = moved_last(entries.links, USED, disk.least_recent, row)
    if entries.rows[row].queue == SPARE:
        disk.first_spare = moved_last(entries.links, QUEUED, disk.first_spare, row)


@inlined
def store(disk: Disk, entries: Entries[Entry], row: int, size: int) -> None:
    """Put an entry on the disk, as the most recently used."""
    entry = entries.rows[row]
    entry.on_disk, entry.size, entry.grace_until = True, size, -np.inf
    disk.stored += size
    disk.least_recent = appended(entries.links, USED, disk.least_recent, row)


@inlined
def resize(disk: Disk, entry: Entry, size: int) -> None:
    disk.stored += size - entry.size
    entry.size = size


@inlined
def drop(disk: Disk, entries: Entries[Entry], row: int) -> None:
    entry = entries.rows[row]
    enqueue(disk, entries, row, NO_QUEUE)
    entry.on_disk = False
    disk.stored -= entry.size
    disk.least_recent = removed(entries.links, USED, disk.least_recent, row)


@inlined
def begin_grace(disk: Disk, entries: Entries[Entry], row: int, until: float) -> None:
    entries.rows[row].grace_until = until
    enqueue(disk, entries, row, IN_GRACE)


@inlined
def next_grace_end(disk: Disk, entries: Entries[Entry]) -> float:
    return np.inf if disk.first_in_grace == NONE else entries.rows[disk.first_in_grace].grace_until


@inlined
def end_grace(disk: Disk, entries: Entries[Entry]) -> int:
    """End the grace period that is due first, and return its entry."""
    row = disk.first_in_grace
    enqueue(disk, entries, row, NO_QUEUE if entries.rows[row].wanted else SPARE)
    return row


@inlined
def obey(disk: Disk, entries: Entries[Entry], row: int, wanted: bool, now: float) -> None:
    """Act on a decision that has arrived."""
    entry = entries.rows[row]
    entry.wanted = wanted
    if entry.on_disk and not wanted and entry.queue != SPARE and entry.grace_until <= now:
        enqueue(disk, entries, row, SPARE)


@inlined
def next_victim(disk: Disk, entries: Entries[Entry], level: float, now: float) -> int:
    """Return the entry that must be dropped next, or NONE if there is room."""
    while disk.stored > level:
        row = disk.first_spare
        if row != NONE and entries.rows[row].wanted:  # it has been admitted again
            enqueue(disk, entries, row, NO_QUEUE)
        elif row != NONE and entries.rows[row].grace_until < now:
            return row
        else:
            return disk.least_recent if disk.stored > disk.capacity else NONE
    return NONE


@inlined
def make_room(disk: Disk, entries: Entries[Entry], level: float, now: float) -> None:
    while True:
        row = next_victim(disk, entries, level, now)
        if row == NONE:
            break
        drop(disk, entries, row)


@inlined
def enqueue(disk: Disk, entries: Entries[Entry], row: int, queue: int) -> None:
    """Move an entry to the end of a queue, or with NO_QUEUE out of the one that it is in."""
    entry, links = entries.rows[row], entries.links
    if entry.queue == SPARE:
        disk.first_spare = removed(links, QUEUED, disk.first_spare, row)
    elif entry.queue == IN_GRACE:
        disk.first_in_grace = removed(links, QUEUED, disk.first_in_grace, row)
    entry.queue = queue
    if queue == SPARE:
        disk.first_spare = appended(links, QUEUED, disk.first_spare, row)
    elif queue == IN_GRACE:
        disk.first_in_grace = appended(links, QUEUED, disk.first_in_grace, row)
