"""Videos that an operator has pinned: they are held whole until a time, whatever their rank."""

import math

import numpy as np

from operators.edges.engine import AnyEngine
from operators.edges.tables import mark_changed
from operators.model.arrays import Ints, Records
from operators.records import ALL_EDGES
from operators.stream.names import Names
from operators.stream.record import NONE, Record
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable, pair_keys
from operators.stream.updates import Pins


class Pinned(Record):
    row: int = 0
    until: float = 0.0
    size: int = 0


class PinList(Persistent):
    """All pins, also those of other groups' edges. Of a video's pins at an edge, the last holds."""

    STORED = ("pins", "applied_at")

    def __init__(self) -> None:
        self.pins: list[list] = []  # in order: second, video, edge, until and size
        self.applied_at = -math.inf

    def add(self, pins: Pins) -> None:
        p = pins[np.argsort(pins.due, kind="stable")]
        columns = np.ceil(p.due), p.video, p.edge, np.ceil(p.pinned_until), p.size
        self.pins += map(list, zip(*(column.tolist() for column in columns), strict=True))

    def next_change(self) -> float:
        """Return the next second at which a pin begins or ends."""
        times = (
            time for second, *_, until, _ in self.pins for time in (second, max(until, second))
        )
        return min((time for time in times if time > self.applied_at), default=math.inf)

    def in_force(self, edges: NamedTable, videos: NamedTable, now: float) -> Records:
        """Return what is pinned at `now`, giving rows to videos that have none."""
        begun = np.flatnonzero(edges.records["start"] > -math.inf)  # a batch may name later ones
        numbers = {name: [n] for n, name in zip(begun.tolist(), edges.names(begun), strict=True)}
        numbers[ALL_EDGES] = begun.tolist()
        latest = {
            (number, video): (until, size)
            for second, video, edge, until, size in self.pins
            if second <= now
            for number in numbers.get(edge, ())
        }
        live = {pair: terms for pair, terms in sorted(latest.items()) if terms[0] > now}
        at_edges, names = np.array([n for n, _ in live], int), Names.of(v for _, v in live)
        keys = pair_keys(names.keys(), edges.records["key"][at_edges])
        rows, new = videos.add_named(keys, names)
        videos.records["edge"][rows], videos.records["at"][rows[new]] = at_edges, now
        # A pin that has ended is still needed while it overrules an earlier one that has not.
        unfinished = {video for second, video, _, until, _ in self.pins if max(second, until) > now}
        self.pins, self.applied_at = [pin for pin in self.pins if pin[1] in unfinished], now
        until, size = ([terms[i] for terms in live.values()] for i in range(2))
        return Pinned.array(len(rows), row=rows, until=until, size=size)


def apply(engine: AnyEngine, pinned: Records, now: float) -> Ints:
    """Hold these videos, and let any others that were pinned go. Return the videos that changed."""
    videos, rows = engine.storage.videos.records, pinned["row"]
    before = videos["pinned_until"].copy()
    videos["pinned_until"] = 0
    videos["pinned_until"][rows] = pinned["until"]
    changed = np.flatnonzero(videos["pinned_until"] != before)
    changed = changed[np.argsort(videos["key"][changed])]  # in an order that no sweep changes
    engine.reserve(rows, pinned["size"])
    engine.review(np.unique(videos["edge"][changed]).astype(np.int64), now, reload=True)
    absent = rows[videos["place"][rows] == NONE]
    for number in np.unique(videos["edge"][absent]).tolist():
        own = absent[videos["edge"][absent] == number]
        engine.fetch_ahead(number, own, np.full(len(own), np.inf), len(own), 0.0, now)
    for row in changed.tolist():
        mark_changed(engine.storage.arrays, row)
    return changed
