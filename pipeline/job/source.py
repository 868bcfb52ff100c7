"""The job's one reader: it fills an intake from a feed, and sends on what is ready."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Protocol

from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition

from operators.stream.requests import Arrival
from pipeline.job.intake import Intake
from pipeline.job.settings import JobSettings
from pipeline.job.status import Status, Stored
from pipeline.job.stopping import exit_on_error

# A round through the operators has a fixed cost, so arrivals are large or few.
ARRIVAL_RECORDS = 200_000
POLL = timedelta(seconds=0.1)
# Bytewax itself holds a source back only at checkpoints.
IN_FLIGHT_RECORDS = 2 * ARRIVAL_RECORDS
HOLD_BACK_SECONDS = 2


class Feed(Protocol):
    def fill(self, intake: Intake) -> bool:
        """Add what there is, up to about one arrival, advance the clock, and tell if it ended."""

    def snapshot(self) -> Stored: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class RequestSource(FixedPartitionedSource[Arrival, Stored]):
    open_feed: Callable[[Stored | None], Feed]
    settings: JobSettings
    status: Status
    stop: threading.Event
    parts: bool

    def list_parts(self) -> list[str]:
        return ["requests"]

    @exit_on_error()
    def build_part(self, step_id: str, for_part: str, resume_state: Stored | None) -> "_Reader":
        return _Reader(self, resume_state or {})


class _Reader(StatefulSourcePartition[Arrival, Stored]):
    def __init__(self, source: RequestSource, stored: Stored) -> None:
        self._status, self._stop = source.status, source.stop
        self._intake = Intake(source.settings, source.status, stored.get("intake"), source.parts)
        self._feed = source.open_feed(stored.get("feed"))
        self._clustered = bool(source.settings.addresses)
        self._in_flight: deque[tuple[float, int]] = deque()
        self._sent_at: float | None = None
        self._read_when_sent = source.status.read
        self._pause = timedelta()

    def next_batch(self) -> list[Arrival]:
        if self._status.finished or self._stop.is_set():
            raise StopIteration
        self._status.polled = time.monotonic()
        with exit_on_error():
            arrival = self._next_arrival()
        if arrival is None:
            return []
        self._sent_at, self._read_when_sent = time.monotonic(), self._status.read
        if self._clustered and len(arrival.requests):
            self._in_flight.append((arrival.watermark, len(arrival.requests)))
        return [arrival]

    def next_awake(self) -> datetime:
        return datetime.now(UTC) + self._pause

    def snapshot(self) -> Stored:
        return {"intake": self._intake.snapshot(), "feed": self._feed.snapshot()}

    def close(self) -> None:
        self._feed.close()

    def _next_arrival(self) -> Arrival | None:
        status = self._status
        if self._sent_at is None:
            return self._intake.release()  # the caches answer a first arrival with their contents
        waited = time.monotonic() - self._sent_at
        if self._too_far_ahead() and waited < HOLD_BACK_SECONDS:
            self._pause = POLL / 20
            return None
        read_before = status.read
        if self._feed.fill(self._intake):
            status.finished = True
            return self._intake.finish(time.time())
        busy = status.read - read_before >= ARRIVAL_RECORDS // 10
        self._pause = timedelta() if busy else POLL
        unsent = status.read > self._read_when_sent
        # Decisions are made by the second, so less than that is not worth a round.
        ticked = _second(self._intake.clock.watermark) != _second(status.watermark)
        return self._intake.release() if busy or ticked or (unsent and waited > 1) else None

    def _too_far_ahead(self) -> bool:
        while self._in_flight and self._in_flight[0][0] - 1 <= self._status.decided:
            self._in_flight.popleft()
        return sum(count for _, count in self._in_flight) > IN_FLIGHT_RECORDS


def _second(watermark: float) -> tuple[int, int] | None:
    return (math.floor(watermark), math.ceil(watermark)) if math.isfinite(watermark) else None
