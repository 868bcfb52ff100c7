"""Merge the partitions of the input: hold each request until the watermark reaches it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from operators.model.arrays import Flags, Floats, Ints
from operators.records import Rejected, Requests
from operators.stream.clock import FAR, EventClock
from operators.stream.columns import divide
from operators.stream.requests import Arrival, KeyedRequests
from pipeline.job.settings import JobSettings
from pipeline.job.status import Status, Stored
from pipeline.kafka.requests import anonymous, decode, encode, reasons_against

COUNTS = ("read", "rejected", "late", "expired")
KEPT_BYTES = 1024  # of a rejected record
WILD = f"the time is more than {FAR / 3600:g} hours ahead of the records around it"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Held(Requests):
    due: Floats
    partition: Ints
    offset: Ints


def _restored(columns: Stored) -> Held:
    """Format 1 had no parts or clients."""
    return Held(**vars(Requests.of(columns["time"], "")) | columns)


class Intake:
    """Every record read comes out once, in an arrival: as a request, or rejected."""

    def __init__(
        self,
        settings: JobSettings,
        status: Status,
        stored: Stored | None = None,
        parts: bool = False,
    ) -> None:
        self._parts = parts
        self.clock = EventClock(settings.lateness, stored["clock"] if stored else None)
        self._status, self._max_edges = status, settings.max_edges
        self._edges: set[str] = set(stored["edges"]) if stored else set()
        self._held = [_restored(columns) for columns in stored["held"]] if stored else []
        self._rejected = [Rejected(**fields) for fields in stored["rejected"]] if stored else []
        vars(status).update(stored["counts"] if stored else {})
        status.held, status.watermark = sum(map(len, self._held)), self.clock.watermark

    def add_records(
        self, partition: int, values: Sequence[bytes | None], offsets: Ints, now: float
    ) -> None:
        requests, reasons = decode(values, self._parts)
        self._status.read += len(values)
        for row, reason in reasons.items():
            self._reject(
                reason, partition, int(offsets[row]), anonymous((values[row] or b"")[:KEPT_BYTES])
            )
        self._hold(partition, requests, np.delete(offsets, list(reasons)), now)

    def add_rows(self, requests: Requests, first_row: int, now: float) -> None:
        """Take rows of a trace, which is one partition with its row numbers as offsets."""
        offsets = np.arange(first_row, first_row + len(requests))
        if reasons_against(requests):
            self.add_records(0, encode(requests, self._parts), offsets, now)
        else:
            self._status.read += len(requests)
            self._hold(0, requests, offsets, now)

    def count_ahead(self) -> int:
        """Count the requests that wait for a slower partition, and not only for the lateness."""
        slowest = self.clock.watermark + self.clock.lateness
        return sum(int(np.count_nonzero(held.due > slowest)) for held in self._held)

    def release(self) -> Arrival:
        """Give up what the watermark has reached."""
        return self._arrival(self.clock.watermark, finished=False)

    def finish(self, now: float) -> Arrival:
        """Give up everything, since the input has ended."""
        due = np.concatenate([[], *(held.due for held in self._held)])
        limit = self.clock.limit_at_end(due, now)
        self._held = [self._without(held, held.due > limit, WILD) for held in self._held]
        self.clock.watermark = float(due.max(where=due <= limit, initial=self.clock.watermark))
        return self._arrival(math.inf, finished=True)

    def snapshot(self) -> Stored:
        return {
            "clock": self.clock.snapshot(),
            "edges": sorted(self._edges),
            "held": [dict(vars(held)) for held in self._held],
            "rejected": [dict(vars(rejected)) for rejected in self._rejected],
            "counts": {name: getattr(self._status, name) for name in COUNTS},
        }

    def _hold(self, partition: int, requests: Requests, offsets: Ints, now: float) -> None:
        self.clock.grow(partition + 1)
        partitions = np.full(len(requests), partition)
        new = Held(**vars(requests), due=requests.time.copy(), partition=partitions, offset=offsets)
        self._status.held += len(new)
        new = self._without(new, self.clock.impossible(new.time, now), "the time is in the future")
        if not len(new):
            return
        new.due[:], wild = self.clock.read(partition, new.time, new.offset, now)
        self._held.append(new)
        if len(wild):
            self._held = [
                self._without(
                    held, (held.partition == partition) & np.isin(held.offset, wild), WILD
                )
                for held in self._held
            ]

    def _arrival(self, until: float, finished: bool) -> Arrival:
        ready, self._held = divide(self._held, lambda held: held.due <= until)
        requests = Requests.of()
        due = requests.time
        if ready:
            rows = self._within_edge_limit(Held.concat(ready))
            requests = Requests(*list(vars(rows).values())[:-3])
            due = rows.due
            self._count_late(due - rows.time)
        self._status.held -= len(requests)
        self._status.watermark = self.clock.watermark
        rejected, self._rejected = self._rejected, []
        return Arrival(
            0, 1, KeyedRequests.of(requests, due), self.clock.watermark, finished, rejected
        )

    def _within_edge_limit(self, rows: Held) -> Held:
        """Let edges in by the time of their first request, so that partitions play no part."""
        edges = rows.edge.tolist()
        unknown = set(edges) - self._edges
        if len(self._edges) + len(unknown) <= self._max_edges:
            self._edges |= unknown
            return rows
        for _, edge in sorted(zip(rows.due.tolist(), edges, strict=True)):
            if len(self._edges) >= self._max_edges:
                break
            self._edges.add(edge)
        beyond = np.array([edge not in self._edges for edge in edges])
        return self._without(rows, beyond, f"there are already {len(self._edges)} edges")

    def _count_late(self, delays: Floats) -> None:
        if late := int(np.count_nonzero(delays)):
            self._status.late += late
            log.warning("%d requests came late, by up to %.1f s", late, delays.max())

    def _without(self, rows: Held, unfit: Flags, reason: str) -> Held:
        if not unfit.any():
            return rows
        dropped = rows[unfit]
        self._status.held -= len(dropped)
        places = zip(dropped.partition.tolist(), dropped.offset.tolist(), strict=True)
        for (partition, offset), record in zip(places, encode(dropped), strict=True):
            self._reject(reason, partition, offset, record)
        return rows[~unfit]

    def _reject(self, reason: str, partition: int, offset: int, record: bytes) -> None:
        if len(self._rejected) < 3:
            log.warning("rejected offset %d of partition %d: %s", offset, partition, reason)
        self._status.rejected += 1
        self._rejected.append(Rejected(reason, partition, offset, record[:KEPT_BYTES]))
