"""Hands the log's requests from the agent to the job.

The log itself is the durable copy. The job's checkpoint holds the position up to which it has taken
requests, and the agent starts from there, so none is lost or repeated. Requests cross as the same
JSON as on Kafka, so the job cannot decide differently.
"""

import contextlib
import queue
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from operators.records import Requests
from pipeline.job.config import RunConfig
from pipeline.job.monitoring.status import StoredState
from pipeline.job.source.decoding import RequestDecoder
from pipeline.job.source.reorder_buffer import ReorderBuffer
from pipeline.kafka.consumer import Records
from pipeline.messages.requests import encode
from pipeline.serve.topics import LocalTopic
from pipeline.tailing.shipping import LogPosition

QUEUED_CHUNKS = 2
WAIT_SECONDS = 0.1
PIN_POLL_SECONDS = 0.5


class Chunk(NamedTuple):
    values: list[bytes]
    position: LogPosition  # after these requests
    at: float
    at_end: bool  # the log had no more at that time


class Feed:
    """The agent's end, which implements `RequestSink`."""

    def __init__(self, state: Path, parts: bool, stop: threading.Event) -> None:
        self.chunks: queue.Queue[Chunk] = queue.Queue(QUEUED_CHUNKS)
        self.resumed: queue.Queue[LogPosition | None] = queue.Queue()  # from the job's checkpoint
        self._parts, self._stop = parts, stop
        self._values: list[bytes] = []
        # Where the first start began, in case the log is rotated before the first checkpoint.
        self._start, self._has_start = LocalTopic(state, "start"), False

    @contextlib.contextmanager
    def open(self) -> Iterator[LogPosition]:
        position = None
        while not self._stop.is_set():
            with contextlib.suppress(queue.Empty):
                position = self.resumed.get(timeout=WAIT_SECONDS)
                break
        with contextlib.closing(self._start):
            if not position and (starts := self._start.after(0)):
                position = msgspec.json.decode(starts[0][1], type=LogPosition)
            self._has_start = position is not None
            yield position or LogPosition()

    def send(self, batches: Iterable[Requests]) -> None:
        for batch in batches:
            self._values += encode(batch, self._parts) if len(batch) else ()

    def commit(self, position: LogPosition, at_end: bool) -> None:
        if not (self._has_start or self._values) and position.marks:
            self._start.append([msgspec.json.encode(position)], durable=True)
        self._has_start |= bool(position.marks)
        chunk, self._values = Chunk(self._values, position, time.time(), at_end), []
        while not self._stop.is_set():
            with contextlib.suppress(queue.Full):
                self.chunks.put(chunk, timeout=WAIT_SECONDS)
                return


class FeedInput:
    """The job's end, which implements `Input` as a topic of one partition would. It adds pins."""

    def __init__(
        self,
        feed: Feed,
        pins: LocalTopic,
        config: RunConfig,
        buffer: ReorderBuffer,
        stored: StoredState | None,
    ) -> None:
        self._chunks, self._pins, self._buffer = feed.chunks, pins, buffer
        self._decoder = RequestDecoder(config.cache.parts, config.cache.partial)
        self._idle_timeout = config.job.idle_timeout
        stored = stored or {"offset": 0, "pin": 0, "position": None}
        self._offset, self._last_pin = stored["offset"], stored["pin"]
        self._position = msgspec.convert(stored["position"], LogPosition | None)
        self._ends: deque[tuple[float, int]] = deque()  # when the log ended at which offset
        self._poll_pins_at = 0.0
        buffer.add_partitions([0])
        feed.resumed.put(self._position)

    def fill(self, room: int) -> bool:
        self._buffer.rewind_if_ahead(time.time())
        if time.monotonic() > self._poll_pins_at:
            self._poll_pins_at = time.monotonic() + PIN_POLL_SECONDS
            for self._last_pin, pin in self._pins.after(self._last_pin):  # noqa: B020
                self._add([pin], time.time())
        if room > 0 and not self._chunks.empty():
            chunk = self._chunks.get()
            self._add(chunk.values, chunk.at)
            self._position = chunk.position if chunk.position.marks else self._position
            self._advance_clock(chunk)
        self._buffer.counts.lag = sum(len(chunk.values) for chunk in list(self._chunks.queue))
        return False

    def snapshot(self) -> StoredState:
        position = msgspec.to_builtins(self._position)
        return {"offset": self._offset, "pin": self._last_pin, "position": position}

    def close(self) -> None:
        self._pins.close()

    def _add(self, values: list[bytes], written: float) -> None:
        if count := len(values):
            offsets = np.arange(self._offset, self._offset + count)
            records = Records(
                [*values], [], np.zeros_like(offsets), offsets, np.full(count, written)
            )
            self._buffer.add_records(records, self._decoder.decode(records), time.time())
            self._offset += count

    def _advance_clock(self, chunk: Chunk) -> None:
        """Event time follows the wall clock only while the log is known to have no more."""
        ends, long_ago = self._ends, chunk.at - self._idle_timeout
        if chunk.at_end:
            ends.append((chunk.at, self._offset))
        while len(ends) > 1 and ends[1][0] <= long_ago:
            ends.popleft()
        if chunk.at_end and ends[0][0] <= long_ago:
            is_idle = self._buffer.last_request_offset(0) < ends[0][1]
            self._buffer.advance_clock(chunk.at, (), [0], [0] * is_idle, {0: ends[0][1]})
        else:
            self._buffer.advance_clock(time.time())
