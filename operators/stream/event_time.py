"""The base of operators that act on event time: whole seconds, in order, from all senders."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from bytewax.operators import StatefulBatchLogic

from operators.stream.columns import divide
from operators.stream.key_groups import Parcel, Rows
from operators.stream.snapshots import Snapshot, copied

FORMAT = 1  # of snapshots; see `Stored`

Output = TypeVar("Output")


class EventTimeLogic(StatefulBatchLogic[Parcel[Rows], Output, Snapshot], Generic[Rows, Output]):
    """Holds rows back until every sender has passed their second, then calls `advance`.

    What `advance` sees is therefore the same however the input was batched or spread over
    processes. No timer runs on the wall clock, and none fires at the end of the input.
    """

    def __init__(self, layout: type[Rows], resume: Snapshot | None) -> None:
        self.through = -math.inf
        self.group = 0
        self._latest: dict[int, Parcel[Rows]] = {}
        self._waiting: dict[int, list[Rows]] = {}
        self._started = False
        if resume is not None:
            if resume["format"] != FORMAT:
                raise ValueError(f"stored state has format {resume['format']}, not {FORMAT}")
            self.through = resume["through"]
            self._waiting = {
                sender: [layout.restored(rows)] for sender, rows in resume["waiting"].items()
            }
            self.restore_state(resume["state"])

    @abstractmethod
    def advance(self, rows: Rows, finished: bool) -> Iterable[Output]:
        """Act on all that is due by `self.through`. `rows` is by sender, each in the order sent.

        It runs once after every start, even if time has not moved.
        """

    @abstractmethod
    def snapshot_state(self) -> Snapshot: ...

    @abstractmethod
    def restore_state(self, snapshot: Snapshot) -> None: ...

    def on_batch(self, values: list[Parcel[Rows]]) -> tuple[Iterable[Output], bool]:
        self.group = values[0].group
        nothing = values[0].rows[np.empty(0, np.int64)]
        for parcel in values:
            self._latest[parcel.sender] = replace(parcel, rows=nothing)
            if len(parcel.rows):
                self._waiting.setdefault(parcel.sender, []).append(self._not_past(parcel.rows))
        if len(self._latest) < values[0].senders:
            return (), self.RETAIN

        running = [parcel.through for parcel in self._latest.values() if not parcel.finished]
        through = min(running) if running else max(p.through for p in self._latest.values())
        if through <= self.through and self._started and running:
            return (), self.RETAIN
        self.through, self._started = max(through, self.through), True
        due = nothing.concat([nothing, *self._take_due()])
        return list(self.advance(due, finished=not running)), self.RETAIN

    def snapshot(self) -> Snapshot:
        """Return a copy, since Bytewax pickles it only later."""
        return copied(self.borrowed_snapshot())

    def borrowed_snapshot(self) -> Snapshot:
        """Return the state without copying it. It holds only until the next batch."""
        waiting = {s: rows[0].concat(rows).snapshot() for s, rows in self._waiting.items()}
        state = self.snapshot_state()
        return {"format": FORMAT, "through": self.through, "waiting": waiting, "state": state}

    def _not_past(self, rows: Rows) -> Rows:
        """Make rows that broke their sender's promise due at the first moment still open."""
        if rows.due.min() > self.through:
            return rows
        return replace(rows, due=np.maximum(rows.due, np.nextafter(self.through, math.inf)))

    def _take_due(self) -> list[Rows]:
        taken = []
        for sender in sorted(self._waiting):
            due, later = divide(self._waiting.pop(sender), lambda rows: rows.due <= self.through)
            taken += due
            if later:
                self._waiting[sender] = later
        return taken
