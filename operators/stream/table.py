"""A growing table of arrays, with rows found by a 64-bit key."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from operators.model.arrays import Flags, Ints, Texts
from operators.model.compiled import compiled
from operators.stream.snapshots import Snapshot, Stored

Layout = TypeVar("Layout", bound=NamedTuple)

NONE = -1  # where a row number would stand
_MIX = np.uint64(0x9E3779B97F4A7C15)


def pair_keys(video_keys: Ints, edge_keys: Ints) -> Ints:
    return video_keys + edge_keys * _MIX.view(np.int64)


def grown(column: Any, length: int, blank: Any = 0) -> Any:
    """Return `column` if it has `length` rows, or else a copy with room to spare."""
    if len(column) >= length:
        return column
    larger = np.empty((length + length // 2, *column.shape[1:]), column.dtype)
    larger[: len(column)] = column
    larger[len(column) :] = blank
    return larger


class Table(Stored, Generic[Layout]):
    """Rows are numbered in the order that their keys were first seen.

    `blank` is a named tuple of one-row arrays that every new row starts as. `columns` has the
    same layout, and spare rows beyond `len(table)`.
    """

    keys: Ints
    names: Texts
    columns: Layout
    _length: int
    _slots: Ints

    def __init__(self, blank: Layout) -> None:
        self._blank = blank
        self._fill(np.empty(0, np.int64), np.empty(0, object), [column[:0] for column in blank])

    def __len__(self) -> int:
        return self._length

    def rows(self, keys: Ints, names: Texts) -> Ints:
        """Return each key's row, adding those that are new."""
        rows, known, done = np.empty(len(keys), np.int64), self._length, 0
        while True:
            done, self._length = _find_or_add(self._slots, keys, rows, done, self._length)
            if done == len(keys):
                break
            self._slots = _reindexed(self._slots)
        if self._length > len(self.keys):
            self.keys = grown(self.keys, self._length)
            self.names = grown(self.names, self._length, None)
            columns = zip(self.columns, self._blank, strict=True)
            self.columns = self._blank._make(grown(c, self._length, b) for c, b in columns)
        if self._length > known:
            new = np.flatnonzero(rows >= known)
            self.keys[rows[new]], self.names[rows[new]] = keys[new], names[new]
        return rows

    def find(self, keys: Ints) -> Ints:
        """Return each key's row, or `NONE`."""
        rows = np.empty(len(keys), np.int64)
        _find(self._slots, keys, rows)
        return rows

    def keep(self, wanted: Flags) -> Ints:
        """Drop the other rows. Return each old row's new number, or `NONE`."""
        kept = np.flatnonzero(wanted)
        if len(kept) < self._length:
            self._fill(self.keys[kept], self.names[kept], [column[kept] for column in self.columns])
        return np.where(wanted, np.cumsum(wanted) - 1, NONE)

    def snapshot(self) -> Snapshot:
        columns = {"keys": self.keys, "names": self.names, **self.columns._asdict()}
        return {name: column[: self._length].copy() for name, column in columns.items()}

    def restore(self, snapshot: Snapshot) -> None:
        columns = [snapshot[name] for name in self._blank._fields]
        self._fill(snapshot["keys"], snapshot["names"], columns)

    def _fill(self, keys: Ints, names: Texts, columns: list[Any]) -> None:
        self.keys, self.names, self._length = keys, names, len(keys)
        self.columns = self._blank._make(columns)
        self._slots = _index(keys)


def _index(keys: Ints) -> Ints:
    """Build an open-addressing index: slots of (key, row), at most half of them in use."""
    slots = np.full((max(16, 2 << len(keys).bit_length()), 2), NONE, np.int64)
    _find_or_add(slots, keys, np.empty(len(keys), np.int64), 0, 0)
    return slots


def _reindexed(slots: Ints) -> Ints:
    used = slots[slots[:, 1] != NONE]
    keys = np.empty(len(used), np.int64)
    keys[used[:, 1]] = used[:, 0]
    return _index(keys)


@compiled
def _slot_of(slots: Ints, key: int) -> int:
    # A key group's keys share their low bits, so the slot comes from the high ones.
    mask = len(slots) - 1
    slot = (key >> 24) & mask
    while slots[slot, 1] != NONE and slots[slot, 0] != key:
        slot = (slot + 1) & mask
    return slot


@compiled
def _find(slots: Ints, keys: Ints, rows: Ints) -> None:
    for i in range(len(keys)):
        rows[i] = slots[_slot_of(slots, keys[i]), 1]


@compiled
def _find_or_add(slots: Ints, keys: Ints, rows: Ints, first: int, length: int) -> tuple[int, int]:
    """Return how many keys were done before the index filled up, and the table's new length."""
    for i in range(first, len(keys)):
        slot = _slot_of(slots, keys[i])
        if slots[slot, 1] == NONE:
            if 2 * length >= len(slots):
                return i, length
            slots[slot, 0], slots[slot, 1] = keys[i], length
            length += 1
        rows[i] = slots[slot, 1]
    return len(keys), length
