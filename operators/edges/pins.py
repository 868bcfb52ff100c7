"""Videos that an operator has pinned: they are held whole until a time, whatever their rank.

Only the videos whose pins begin or end are visited, so that thousands of pins cost little.
"""

import heapq
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from operators.edges.engine import AnyEngine
from operators.edges.tables import Edge, Video, mark_changed
from operators.model.arrays import Flags, Ints, Records
from operators.records import ALL_EDGES
from operators.stream.names import Names
from operators.stream.record import NONE, Record
from operators.stream.snapshots import Persistent, Snapshot
from operators.stream.table import NamedTable, pair_keys
from operators.stream.updates import Pins

END_SECONDS = 300  # a pin ends on the next multiple of this, so that many can share a step


class Pin(NamedTuple):
    second: float
    video: str
    edge: str
    until: float
    size: int

    @property
    def end(self) -> float:
        if self.until <= self.second:
            return self.second
        return float(math.ceil(self.until / END_SECONDS) * END_SECONDS)


class Pinned(Record):
    """The state of one video's pins at one edge."""

    row: int = NONE
    until: float = 0.0  # 0 if none is in force
    size: int = 0


class PinList(Persistent):
    """All pins, also those of other groups' edges. Of a video's pins at an edge, the last holds."""

    def __init__(self) -> None:
        self._pins: dict[str, list[Pin]] = defaultdict(list)  # by video, in order
        self._changes: list[tuple[float, str]] = []  # a heap of when a video's pins begin or end
        self._applied_at = -math.inf

    def __len__(self) -> int:
        return len(self._pins)

    def snapshot(self) -> Snapshot:
        pins = [list(pin) for own in self._pins.values() for pin in own]
        return {"pins": pins, "applied_at": self._applied_at}

    def restore(self, snapshot: Snapshot) -> None:
        self._applied_at = snapshot["applied_at"]
        for pin in snapshot["pins"]:
            self._add(Pin(*pin))

    def add(self, pins: Pins) -> None:
        p = pins[np.argsort(pins.due, kind="stable")]
        columns = np.ceil(p.due), p.video, p.edge, np.ceil(p.pinned_until), p.size
        for pin in zip(*(column.tolist() for column in columns), strict=True):
            self._add(Pin(*pin))

    def next_change(self) -> float:
        """Return the next second at which a pin begins or ends."""
        return self._changes[0][0] if self._changes else math.inf

    def take_due(
        self, edges: NamedTable[Edge], videos: NamedTable[Video], ticks: Flags, now: float
    ) -> Records:
        """Return the `Pinned` that may have changed by `now`, giving rows to videos with none.

        An edge that is new learns of all pins at its tick.
        """
        due = set()
        while self.next_change() <= now:
            due.add(heapq.heappop(self._changes)[1])
        records, states = edges.records, {}
        begun = np.flatnonzero(records["start"] > -math.inf)  # a batch may name later ones
        for number, edge in zip(begun.tolist(), edges.names(begun), strict=True):
            is_new = ticks[number] and not records["knows_pins"][number]
            records["knows_pins"][number] |= is_new
            for video in self._pins if is_new else due:
                own = (p for p in reversed(self._pins[video]) if p.edge in (edge, ALL_EDGES))
                if pin := next((p for p in own if p.second <= now), None):
                    states[number, video] = (pin.until, pin.size) if pin.end > now else (0, 0)
        # A pin that has ended is still needed while it overrules an earlier one that has not.
        for video in due:
            if all(pin.end <= now for pin in self._pins[video]):
                del self._pins[video]
        self._applied_at, pairs = now, sorted(states)
        numbers, names = np.array([n for n, _ in pairs], int), Names.of(v for _, v in pairs)
        rows, new = videos.add_named(pair_keys(names.keys(), records["key"][numbers]), names)
        videos.records["edge"][rows], videos.records["at"][rows[new]] = numbers, now
        until, size = ([states[pair][i] for pair in pairs] for i in range(2))
        return Pinned.array(len(rows), row=rows, until=until, size=size)

    def _add(self, pin: Pin) -> None:
        self._pins[pin.video].append(pin)
        for time in {pin.second, pin.end}:
            if time > self._applied_at:
                heapq.heappush(self._changes, (time, pin.video))


def apply(engine: AnyEngine, pinned: Records, absent: Ints, now: float) -> Ints:
    """Take up these states, and try again to hold the `absent`. Return the videos that changed."""
    videos, rows = engine.storage.videos.records, pinned["row"]
    fits = _set_room_aside(engine, pinned)
    until = pinned["until"] * fits
    changed = rows[videos["pinned_until"][rows] != until]
    videos["pinned_until"][rows] = until
    engine.reserve(rows, pinned["size"] * fits)
    engine.rekey(changed[videos["place"][changed] != NONE], now)
    absent = np.union1d(absent, rows)
    absent = absent[(videos["place"][absent] == NONE) & (videos["pinned_until"][absent] > 0)]
    absent = absent[np.argsort(videos["key"][absent])]  # in an order that no sweep changes
    for number in np.unique(videos["edge"][absent]).tolist():
        own = absent[videos["edge"][absent] == number]
        engine.fetch_ahead(number, own, np.full(len(own), np.inf), len(own), 0.0, now)
    for row in changed.tolist():
        mark_changed(engine.storage.arrays, row)
    return changed


def _set_room_aside(engine: AnyEngine, pinned: Records) -> Flags:
    """Refuse each pin whose size is more than its edge has left for pins. Mark the others."""
    edges, videos, rows = engine.storage.edges.records, engine.storage.videos.records, pinned["row"]
    numbers = videos["edge"][rows]
    np.subtract.at(edges["pinned_size"], numbers, videos["pinned_size"][rows])
    np.subtract.at(edges["refused_pins"], numbers, videos["pin_refused"][rows])
    fits = np.ones(len(rows), np.bool_)
    for i in np.flatnonzero(pinned["size"]):
        edge, size = edges[numbers[i]], pinned["size"][i]
        fits[i] = not edge["in_bytes"] or edge["pinned_size"] + size <= edge["capacity"]
        edge["pinned_size"] += size * fits[i]
        edge["refused_pins"] += not fits[i]
    videos["pinned_size"][rows], videos["pin_refused"][rows] = pinned["size"] * fits, ~fits
    return fits
