"""A growable table of NumPy arrays, with an open-addressing hash index on a 64-bit key."""

from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from operators.model.arrays import Bytes, Flags, Ints, Records
from operators.model.compiled import compiled, inlined
from operators.model.preload import AHEAD, preload
from operators.stream.names import START_SHIFT, Names
from operators.stream.pages import HUGE_PAGE_BYTES, allocated, grown, moved, raw
from operators.stream.record import NONE, Keyed, Named
from operators.stream.snapshots import Persistent, Snapshot

K_co = TypeVar("K_co", bound=Keyed, covariant=True)
N_co = TypeVar("N_co", bound=Named, covariant=True)

# A table never shrinks below this many rows, since one that was swept soon fills again.
_KEPT_ROOM = 1 << 16
# Key groups fill at the same pace, so all their tables would be resized in the same batch. To
# spread that pause, a table with this many rows is resized early, by a hashed 0 to 25%.
_STAGGERED_ROWS = 1 << 17
_AT_ONCE = 1 << 14  # rows, where a copy of all would raise the peak memory
_MIX = np.uint64(0x9E3779B97F4A7C15).view(np.int64)


def pair_keys(first: Ints, second: Ints) -> Ints:
    """Combine two keys, such as a video's and an edge's, into one."""
    return first + second * _MIX


def taken(some: Records, rows: Ints) -> Records:
    """Select rows of a structured array, faster than indexing does."""
    return raw(some).take(rows, axis=0).reshape(-1).view(some.dtype)


def joined(first: Records, second: Records) -> Records:
    """Concatenate two structured arrays, faster than `np.concatenate` does."""
    return np.concatenate([raw(first), raw(second)]).reshape(-1).view(second.dtype)


def renumber(rows: Ints, new_rows: Ints) -> None:
    """Map row numbers through the result of `Table.keep`. Dropped rows and NONE give NONE."""
    new_rows = np.append(new_rows, NONE)
    for start in range(0, len(rows), _AT_ONCE):
        rows[start : start + _AT_ONCE] = new_rows.take(rows[start : start + _AT_ONCE])


class Table(Persistent, Generic[K_co]):
    """Rows found by key, and numbered in the order in which their keys first appear.

    A row is a record of class `kind`, plus one row of each of the named `vectors`, whose initial
    values are given. `add` and `keep` invalidate all views of the arrays.
    """

    _arrays: dict[str, Any]
    _length: int
    _slots: Ints = np.empty(0, np.int32)

    def __init__(self, kind: type[K_co], **vectors: NDArray[Any]) -> None:
        self._kind = kind
        self._blanks: dict[str, Any] = {"records": kind.array(1)}
        self._blanks |= {name: blank[None] for name, blank in vectors.items()}
        self._fill({name: blank[:0] for name, blank in self._blanks.items()})

    def __len__(self) -> int:
        return self._length

    @property
    def records(self) -> Records:
        return self._arrays["records"][: self._length]

    def field(self, name: str) -> Any:
        """Return a field of all rows, spare ones too, so that Numba always sees the same type."""
        return self._arrays["records"][name]

    def vectors(self, name: str) -> Any:
        return self._arrays[name][: self._length]

    def add(self, keys: Ints) -> tuple[Ints, Ints]:
        """Find or add each key. Return the rows, and the indices in `keys` of the added ones."""
        rows, firsts = np.empty((2, len(keys)), np.int64)
        known, done = self._length, 0
        while True:
            stored = self.field("key")
            done, self._length = _find_or_add(
                self._slots, stored, keys, rows, firsts, done, known, self._length
            )
            if done == len(keys):
                break
            self._make_room()
        new = firsts[: self._length - known]
        if len(new):
            for name, blank in self._blanks.items():
                raw(self._arrays[name])[known : self._length] = raw(blank)
            self.records["key"][known:] = keys.take(new)
            if self._wanted_room() > len(stored):
                self._make_room()
        return rows, new

    def find(self, keys: Ints) -> Ints:
        """Return each key's row, or `NONE`."""
        rows = np.empty(len(keys), np.int64)
        _find(self._slots, self.field("key"), keys, rows)
        return rows

    def keep(self, wanted: Flags) -> Ints:
        """Drop the rows that are not `wanted`. Return each old row's new number, or `NONE`.

        The last rows fill the gaps. Most rows therefore stay in place, where an incremental
        checkpoint can skip them.
        """
        length, new_rows = int(np.count_nonzero(wanted)), np.arange(len(wanted))
        gaps, last = np.flatnonzero(~wanted[:length]), np.flatnonzero(wanted[length:]) + length
        for array in self._arrays.values():
            raw(array)[gaps] = raw(array).take(last, axis=0)
        new_rows[~wanted], new_rows[last], self._length = NONE, gaps, length
        self._make_room()
        return new_rows

    def select(self, rows: Ints) -> Ints:
        """Like `keep`, but keep these rows in this order."""
        new_rows = np.full(self._length, NONE)
        new_rows[rows], self._length = np.arange(len(rows)), len(rows)
        for array in self._arrays.values():
            _permute(raw(array), new_rows.copy())
        self._make_room()
        return new_rows

    def snapshot(self) -> Snapshot:
        return {name: array[: self._length] for name, array in self._arrays.items()}

    def restore(self, snapshot: Snapshot) -> None:
        """Take over the snapshot's arrays.

        Fields and vectors that were not stored start blank, so adding one needs no migration.
        """
        stored, blank = snapshot["records"], self._blanks["records"]
        if stored.dtype == blank.dtype:
            stored = stored.view(blank.dtype)  # a loaded type may have lost its alignment
        else:
            stored = self._kind.converted(stored)
        absent = {n: b.repeat(len(stored), 0) for n, b in self._blanks.items() if n not in snapshot}
        arrays = absent | snapshot | {"records": stored}
        self._fill({n: arrays[n].astype(b.dtype, copy=False) for n, b in self._blanks.items()})

    def _fill(self, arrays: dict[str, Any]) -> None:
        self._arrays, self._length = arrays, len(arrays["records"])
        self._make_room()

    def _wanted_room(self) -> int:
        length = self._length
        if length >= _STAGGERED_ROWS:
            length += length * (int(self.field("key")[0]) >> 32 & 0xFF) // 1024
        return max(16, 1 << length.bit_length())

    def _make_room(self) -> None:
        """Resize the arrays if needed, and rebuild the index with a load factor of at most 0.5."""
        room = self._wanted_room()
        if not room <= len(self._arrays["records"]) <= max(4 * room, _KEPT_ROOM):
            self._arrays = {n: moved(a[: self._length], room) for n, a in self._arrays.items()}
        room = len(self._arrays["records"])
        if len(self._slots) != 2 * room:
            self._slots = allocated((2 * room,), np.int32, huge_from=HUGE_PAGE_BYTES)
        self._slots[:] = NONE
        _index(self._slots, self.field("key"), self._length)


class NamedTable(Table[N_co]):
    """A table that also stores each row's id as bytes."""

    def __init__(self, kind: type[N_co], **vectors: NDArray[Any]) -> None:
        super().__init__(kind, **vectors)
        self._text: Bytes = np.empty(0, np.uint8)
        self._written = 0

    def add_named(self, keys: Ints, names: Names) -> tuple[Ints, Ints]:
        rows, new = self.add(keys)
        self.name_rows(len(self) - len(new), names.take(new))
        return rows, new

    def name_rows(self, first: int, names: Names) -> None:
        """Give the rows from `first` on their names."""
        if not len(names):
            return
        packed = names.packed()
        end = self._written + len(packed.buffers[0])
        self._text = grown(self._text, end)
        self._text[self._written : end] = packed.buffers[0]
        self.records["name"][first:] = packed.spans + (self._written << START_SHIFT)
        self._written = end

    def names(self, rows: Ints | slice = slice(None)) -> Names:
        return self.names_at(np.ascontiguousarray(self.records["name"][rows]))

    def names_at(self, spans: Ints) -> Names:
        """Return names by the values of the `name` field."""
        return Names((self._text,), spans)

    def keep(self, wanted: Flags) -> Ints:
        new_rows = super().keep(wanted)
        names = self.names()
        if 2 * names.lengths.sum() < self._written:
            self._text, self._written = np.empty(0, np.uint8), 0  # the old text may still be in use
            self.name_rows(0, names)
        return new_rows

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"text": self._text[: self._written]}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._text, self._written = snapshot["text"], len(snapshot["text"])


@inlined
def _mark(key: int) -> int:
    """Return a 31-bit hash, whose low bits pick the key's first slot.

    A slot stores the row number in those low bits, and the rest of the hash above them. A probe
    then almost never reads any record but the one that it is looking for.
    """
    # A key group's keys share their lowest bits, and a video's numbered parts their highest.
    return int(key * _MIX) >> 33 & 0x7FFF_FFFF


@inlined
def _search(slots: Ints, stored: Ints, key: int) -> tuple[int, int]:
    """Find a key by linear probing. Return its slot and row, or a free slot and `NONE`."""
    mark, low = _mark(key), len(slots) - 1
    slot = mark & low
    while slots[slot] != NONE:
        if slots[slot] ^ mark <= low and stored[slots[slot] & low] == key:
            return slot, slots[slot] & low
        slot = slot + 1 & low
    return slot, NONE


@inlined
def _occupy(slots: Ints, slot: int, key: int, row: int) -> None:
    slots[slot] = _mark(key) & -len(slots) | row


@inlined
def _preload_ahead(slots: Ints, stored: Ints, keys: Ints, i: int) -> None:
    if i + 2 * AHEAD < len(keys):
        low, mark = len(slots) - 1, _mark(keys[i + AHEAD])
        preload(slots, _mark(keys[i + 2 * AHEAD]) & low)
        entry = slots[mark & low]
        preload(stored, entry & low if 0 <= entry ^ mark <= low else 0)


@compiled
def _permute(rows: Bytes, targets: Ints) -> None:
    """Swap each row to its target, with no second copy of the table."""
    for row in range(len(targets)):
        while targets[row] != row and targets[row] != NONE:
            other = targets[row]
            targets[row], targets[other] = targets[other], other
            here, there = rows[row], rows[other]
            for k in range(len(here)):
                here[k], there[k] = there[k], here[k]


@compiled
def _index(slots: Ints, stored: Ints, length: int) -> None:
    for row in range(length):
        preload(slots, _mark(stored[min(row + 2 * AHEAD, length - 1)]) & len(slots) - 1)
        _occupy(slots, _search(slots, stored, stored[row])[0], stored[row], row)


@compiled
def _find(slots: Ints, stored: Ints, keys: Ints, rows: Ints) -> None:
    for i in range(len(keys)):
        _preload_ahead(slots, stored, keys, i)
        rows[i] = _search(slots, stored, keys[i])[1]


@compiled
def _find_or_add(
    slots: Ints,
    stored: Ints,
    keys: Ints,
    rows: Ints,
    firsts: Ints,
    done: int,
    known: int,
    length: int,
) -> tuple[int, int]:
    """Handle keys until the table is full. Return how many are done, and its new length."""
    for i in range(done, len(keys)):
        _preload_ahead(slots, stored, keys, i)
        slot, rows[i] = _search(slots, stored, keys[i])
        if rows[i] == NONE:
            if length == len(stored):
                return i, length
            _occupy(slots, slot, keys[i], length)
            rows[i], stored[length], firsts[length - known] = length, keys[i], i
            length += 1
    return len(keys), length
