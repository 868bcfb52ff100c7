"""What a cache has on its disk, and what it drops next.

The cache stores a miss at its `min_uses`-th use, and until then keeps only its key. When it is
full, it drops its least recently used entry, be that a file or a key. That alone is plain nginx. An
agent adds four rules:

1. A new file has a grace period, in which the decision on it arrives.
2. After that, an entry that the decisions do not want is *spare*. It still serves hits.
3. Above a level, the agent removes the entry that has been spare and idle longest.
4. A wanted entry is stored at its next miss, whatever its uses.

The job's totals, its baseline and `hrs compare` all use these functions.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from operators.model.arrays import Ints
from operators.model.compiled import inlined
from operators.settings import FULL_SHARE
from operators.stream.linked_lists import appended, moved_last, removed
from operators.stream.record import NONE, Int8, Int16, Keyed, Record, Row, Rows

# The linked lists that an entry may be in: the LRU order, one of the queues, and its owner's.
USED, QUEUED, OWNED = range(3)
NO_QUEUE, SPARE, IN_GRACE = range(3)


class Disk(Record):
    capacity: int = 0
    min_uses: int = 1
    stored: int = 0  # bytes, wanted or not
    least_recent: Row = NONE
    first_spare: Row = NONE
    first_in_grace: Row = NONE


class Entry(Keyed):
    """One key of a cache: a file, a segment or a slice."""

    size: int = 0
    grace_until: float = -np.inf
    on_disk: bool = False
    uses: Int16 = 0  # above 0 while the cache has its key but no file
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
def keeps_spares(disk: Disk, has_budget: bool) -> bool:
    """Whether unwanted files stay while there is room.

    If every miss is stored, the agent can save writes only by removing them early.
    """
    return disk.min_uses > 1 or not has_budget


@inlined
def removal_level(disk: Disk, has_budget: bool) -> float:
    """Return the bytes above which the agent removes what is spare."""
    return FULL_SHARE * disk.capacity if keeps_spares(disk, has_budget) else 0.0


@inlined
def touch(disk: Disk, entries: Entries[Entry], row: int) -> None:
    """Make an entry the most recently used."""
    disk.least_recent = moved_last(entries.links, USED, disk.least_recent, row)
    if entries.rows[row].queue == SPARE:
        disk.first_spare = moved_last(entries.links, QUEUED, disk.first_spare, row)


@inlined
def is_known(entry: Entry) -> bool:
    """Whether the cache has it, as a file or as a key."""
    return entry.on_disk or entry.uses > 0


@inlined
def miss(disk: Disk, entries: Entries[Entry], row: int, size: int, prepared: bool) -> bool:
    """Count a miss, and return whether it was stored. It is `prepared` if the agent wants that."""
    entry = entries.rows[row]
    if prepared or entry.uses + 1 >= disk.min_uses:
        store(disk, entries, row, size)
        return True
    if entry.uses:
        touch(disk, entries, row)
        entry.uses += 1
    else:
        add_key(disk, entries, row, 1)
    return False


@inlined
def add_key(disk: Disk, entries: Entries[Entry], row: int, uses: int) -> None:
    """Make an entry that the cache does not know a key with no file."""
    entries.rows[row].uses, entries.rows[row].grace_until = uses, -np.inf
    disk.least_recent = appended(entries.links, USED, disk.least_recent, row)


@inlined
def driven_miss(
    disk: Disk, entries: Entries[Entry], row: int, size: int, prepared: bool, grace_until: float
) -> bool:
    """The same with an agent: a new file begins its grace period, and a key alone is spare."""
    is_stored = miss(disk, entries, row, size, prepared)
    if is_stored:
        entries.rows[row].grace_until = grace_until
    enqueue(disk, entries, row, IN_GRACE if is_stored else SPARE)
    return is_stored


@inlined
def store(disk: Disk, entries: Entries[Entry], row: int, size: int) -> None:
    """Put an entry on the disk, as the most recently used."""
    entry = entries.rows[row]
    if entry.uses:
        drop(disk, entries, row)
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
    disk.stored -= entry.size * entry.on_disk
    entry.on_disk, entry.uses = False, 0
    disk.least_recent = removed(entries.links, USED, disk.least_recent, row)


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
    if is_known(entry) and not wanted and entry.queue != SPARE and entry.grace_until <= now:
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
