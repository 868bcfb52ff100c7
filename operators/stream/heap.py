"""An indexed binary min-heap of table rows, stored in arrays."""

from typing import NamedTuple

import numpy as np

from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.pages import grown
from operators.stream.record import NONE
from operators.stream.snapshots import Persistent, Snapshot

NO_PLACES = np.empty(0, np.int32)


class Heap(NamedTuple):
    keys: Floats
    rows: Ints
    size: Ints  # one number, in an array so that compiled code can change it
    # A column of the table: each row's index in the heap, or NONE. Updating it is slow in a large
    # table, so it is empty for a heap that is only ever accessed at its root.
    place: Ints


class HeapStore(Persistent):
    """Owns a heap's arrays between calls to compiled code."""

    def __init__(self) -> None:
        self.keys = np.empty(0)
        self.rows = np.empty(0, np.int32)
        self.size = np.zeros(1, np.int64)

    @property
    def members(self) -> Ints:
        return self.rows[: self.size[0]]

    def open(self, room: int, place: Ints = NO_PLACES) -> Heap:
        """Return the heap, with space for `room` more rows."""
        length = int(self.size[0]) + room
        self.keys, self.rows = grown(self.keys, length), grown(self.rows, length)
        return Heap(self.keys, self.rows, self.size, place)

    def snapshot(self) -> Snapshot:
        return {"keys": self.keys[: self.size[0]], "rows": self.members, "size": self.size}

    def restore(self, snapshot: Snapshot) -> None:
        self.keys, self.rows, self.size = snapshot["keys"], snapshot["rows"], snapshot["size"]

    def renumber(self, new_rows: Ints) -> None:
        """Apply the result of `Table.keep`, which must have kept every row in the heap."""
        self.members[:] = new_rows[self.members]


@compiled
def push(heap: Heap, row: int, key: float) -> None:
    heap.size[0] += 1
    _rise(heap, heap.size[0] - 1, row, key)


@compiled
def pop(heap: Heap) -> int:
    """Remove and return the row with the least key."""
    least = heap.rows[0]
    heap.size[0] -= 1
    last = heap.size[0]
    _sink(heap, 0, heap.rows[last], heap.keys[last])
    if len(heap.place):
        heap.place[least] = NONE
    return least


@compiled
def remove(heap: Heap, row: int) -> None:
    _rise(heap, heap.place[row], row, -np.inf)
    heap.size[0] -= 1
    place, last = heap.place[row], heap.size[0]
    heap.place[row] = NONE
    if place != last:
        _sink(heap, place, heap.rows[last], heap.keys[last])


@compiled
def rekey(heap: Heap, row: int, key: float) -> None:
    """Change a row's key (decrease-key or increase-key)."""
    place = heap.place[row]
    if key < heap.keys[place]:
        _rise(heap, place, row, key)
    else:
        _sink(heap, place, row, key)


@inlined
def rekey_least(heap: Heap, key: float) -> None:
    """Change the root's key."""
    _sink(heap, 0, heap.rows[0], key)


@compiled
def reorder(heap: Heap) -> None:
    """Heapify, after keys were written directly."""
    for place in range(heap.size[0] // 2 - 1, -1, -1):
        _sink(heap, place, heap.rows[place], heap.keys[place])


@inlined
def _put(heap: Heap, place: int, row: int, key: float) -> None:
    heap.keys[place], heap.rows[place] = key, row
    if len(heap.place):
        heap.place[row] = place


@inlined
def _rise(heap: Heap, place: int, row: int, key: float) -> None:
    while place > 0 and key < heap.keys[(place - 1) // 2]:
        parent = (place - 1) // 2
        _put(heap, place, heap.rows[parent], heap.keys[parent])
        place = parent
    _put(heap, place, row, key)


@inlined
def _sink(heap: Heap, place: int, row: int, key: float) -> None:
    size = heap.size[0]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            child += heap.keys[child + 1] < heap.keys[child]
        if heap.keys[child] >= key:
            break
        _put(heap, place, heap.rows[child], heap.keys[child])
        place = child
    _put(heap, place, row, key)
