"""The reorder buffer: it holds each request until the watermark of all readers has passed it."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from operators.model.arrays import Flags, Ints
from operators.records import Rejected, Requests
from operators.stream.clock import FAR, ClockSummary, EventClock
from operators.stream.requests import KeyedRequests, SourceBatch
from operators.stream.schedule import HOUR
from pipeline.common.units import duration_text
from pipeline.job.config import RunConfig
from pipeline.job.monitoring.status import ReaderCounts, StoredState
from pipeline.job.source.buffered_rows import BufferedBatches, BufferedRequests, rescheduled
from pipeline.job.source.clock_skew import ClockOffsets, Slew
from pipeline.job.source.decoding import KEPT_BYTES
from pipeline.job.source.edge_delays import EdgeDelays
from pipeline.job.source.edge_limit import EdgeLimit, FirstRequest
from pipeline.kafka.consumer import Records, runs
from pipeline.messages.decoded import DecodedRecords
from pipeline.messages.requests import encode

# A pass through the operators has a fixed cost, so the batches that leave are large or few.
RELEASE_RECORDS = 200_000
# A partition's share of the requests that may be ahead of the slowest one, and the most for all.
# Every checkpoint stores those requests, but every pause drops what Kafka's client has prefetched.
SHARE_AHEAD, MAX_AHEAD = 12_000, 300_000
STORED_COUNTS = ("read", "rejected", "skipped", "late", "expired")
OUTLIER = f"the time is more than {FAR / HOUR:g} hours ahead of the records around it"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class WatermarkStatus:
    """What the other readers need from this one, to work out the same global watermark."""

    local_watermark: float = -math.inf  # no request that it has yet to read is due before this
    clocks: ClockSummary = field(default_factory=ClockSummary)
    first_requests: tuple[FirstRequest, ...] = ()  # for the edge limit, since its last status
    released: float = -math.inf  # it holds no request that is due before this
    # None until its input ends. Then the times that it holds and that no clock has reached.
    last_times: tuple[float, ...] | None = None


class ReorderBuffer:
    """Owns a reader's event clock and the requests that wait for it.

    In each round, the input calls `add_records` or `add_rows` and then `advance_clock`. The reader
    exchanges `status` with the other readers, and calls `update_watermark` and `release`. Every
    record that is not skipped is released exactly once: as a request, as a pin, or as rejected.
    """

    def __init__(
        self,
        config: RunConfig,
        stored: StoredState | None = None,
        reader: int = 0,
        readers: int = 1,
    ) -> None:
        stored, job = stored or {}, config.job
        self._reader, self._readers, self._job = reader, readers, job
        self._clock = EventClock(job.lateness, stored.get("clock"))
        self._offsets = ClockOffsets(stored.get("clock_offsets", {}))
        self._slew = Slew(*stored["slew"]) if stored.get("slew") else None
        self._requests = BufferedBatches(map(BufferedRequests.restored, stored.get("held", ())))
        self._pins = BufferedBatches(map(BufferedRequests.restored, stored.get("pins", ())))
        self._rejected = [Rejected(**fields) for fields in stored.get("rejected", ())]
        timeout = config.model.forget_after * HOUR
        self._edges = EdgeLimit(job.max_edges, timeout, stored.get("edges_by_period", {}))
        self._delays = EdgeDelays(stored.get("late_by_edge", {}), self._edges.edges())
        self._others = {other: WatermarkStatus() for other in range(readers) if other != reader}
        self._last_times: tuple[float, ...] | None = None
        self._trace_end = -math.inf
        self._place: Callable[[int, int], str] = "offset {1} of partition {0}".format
        self.counts = ReaderCounts(**stored.get("counts", {}), buffered=len(self._requests))
        # The global watermark: every reader has read all that is due before it.
        self.watermark = self._clock.watermark
        self._released = -math.inf  # the watermark of the last batch
        self.all_ended = False  # the input of every reader
        self._scanned_until = self.watermark  # for edges' first requests
        self._unsent: list[FirstRequest] = []

    # Called by the input.

    def add_partitions(self, partitions: Iterable[int]) -> None:
        self._clock.add(partitions)

    def add_trace(self, end: float, place: Callable[[int], str]) -> None:
        """Read a trace as partition 0. Time runs on to `end`, and `place` names a row's line."""
        self._clock.add([0])
        self._trace_end, self._place = end, lambda _, row: place(row)

    def add_rows(self, requests: Requests, first_row: int, now: float) -> None:
        """Take rows of a trace, whose row numbers serve as offsets."""
        offsets = np.arange(first_row, first_row + len(requests))
        rows = BufferedRequests.at(KeyedRequests.of(requests), np.zeros_like(offsets), offsets)
        self._buffer(rows[self._screen(rows, now)], now)

    def add_records(self, records: Records, decoded: DecodedRecords, now: float) -> None:
        counts, kept = self.counts, decoded.rows
        counts.read += len(decoded.unreadable) + sum(decoded.skipped.values())
        if decoded.skipped:
            counts.skipped = dict(Counter(counts.skipped) + Counter(decoded.skipped))
        for row, (reason, shown) in decoded.unreadable.items():
            self._reject(reason, int(records.partitions[row]), int(records.offsets[row]), shown)
        rows = BufferedRequests.at(
            decoded.requests, records.partitions[kept], records.offsets[kept]
        )
        usable, ends = self._screen(rows, now), self._job.until_end
        rows, written = rows[usable], records.timestamps[kept][usable]
        rows = replace(rows, time=self._offsets.corrected(rows, written, self._clock, now, ends))
        if not ends:
            self._delays.find_old_logs(rows, now)
        if not (ends or counts.lag or counts.trouble):  # or the delay would be the job's own
            self._delays.observe(rows, now)
        self._buffer(rows, now)

    def advance_clock(
        self,
        now: float,
        finished: Collection[int] = (),
        drained: Collection[int] = (),
        idle: Collection[int] = (),
        settled: Mapping[int, int] | None = None,
    ) -> None:
        """Move this reader's own watermark. `EventClock.advance` explains the arguments."""
        self._clock.advance(now, finished, drained, idle, settled)

    def last_request_offset(self, partition: int) -> int:
        return int(self._clock.partitions[partition].offsets[-1])

    @property
    def event_time(self) -> float:
        """The most advanced clock of any partition."""
        return self._clock.front

    def partitions_to_pause(self, reading: set[int], paused: set[int]) -> set[int]:
        """Return those that hold more than their share. They stay paused until half is left."""
        most = min(SHARE_AHEAD * len(reading), MAX_AHEAD)
        if not reading or not (paused or len(self._requests) > most):
            return set()
        clock = self._clock
        ahead = self._requests.count_after(clock.watermark + clock.lateness, max(reading) + 1)
        share, crowded = most / len(reading), ahead.sum() > most
        return {
            p
            for p in reading
            if clock.partitions[p].time - clock.lateness > clock.watermark
            and (ahead[p] > share / 2 if p in paused else crowded and ahead[p] > share)
        }

    def rewind_if_ahead(self, now: float) -> None:
        """Recover from event time that is in the future, behind which all requests would wait."""
        if not self._clock.is_ahead(now):
            return
        reached = float(self._slew(self.watermark)) if self._slew else self.watermark
        self._clock.rewind(now)
        self._scanned_until = self.watermark = start = min(self.watermark, self._clock.watermark)
        for number, batch in enumerate(batches := self._requests.batches):
            times = np.minimum(batch.time, now)
            batches[number] = replace(batch, time=times, due=np.maximum(times, start))
        self._release_pins_early(after=now)
        if reached > start:
            self._slew = Slew(start, reached)
            log.warning(
                "a wrong clock had put event time %s ahead: decisions go on, and their times will "
                "meet the wall clock again in %s",
                duration_text(reached - start), duration_text(self._slew.end - start),
            )  # fmt: skip

    # Called by the reader.

    def room(self) -> int:
        """Return how many records to read. Those that wait only for other readers take up room."""
        return RELEASE_RECORDS - self._requests.count_before(self._clock.watermark)

    def end_input(self, now: float) -> None:
        dues = self._requests.dues()
        self._last_times = tuple(np.unique(dues[dues > max(now, self._clock.front)]).tolist())

    @property
    def input_ended(self) -> bool:
        return self._last_times is not None

    def status(self) -> WatermarkStatus:
        """Return what the other readers must `receive`. None of these may be lost."""
        self._scan_for_edges()
        firsts, self._unsent, clock = tuple(self._unsent), [], self._clock
        return WatermarkStatus(
            clock.local_watermark, clock.summary, firsts, self._released, self._last_times
        )

    def receive(self, reader: int, status: WatermarkStatus, now: float) -> None:
        self._others[reader] = status
        self._clock.merge(status.clocks, now)
        self._edges.enqueue(status.first_requests)

    def update_watermark(self, now: float) -> None:
        """Move the global watermark to the lowest of all readers' own."""
        self._scan_for_edges()
        clock, others = self._clock, self._others.values()
        last_times = [self._last_times, *(other.last_times for other in others)]
        lowest = min([clock.local_watermark, *(other.local_watermark for other in others)])
        if self.all_ended:
            return
        if None not in last_times:
            times = np.array([time for some in last_times for time in some or ()], float)
            self._finish(clock.limit_at_end(times, now))
        elif self.watermark < lowest < math.inf:
            self.watermark, clock.watermark = lowest, max(clock.watermark, lowest)
            self._edges.assign_slots(lowest)
            # After a restart, this reader's slots may have to decide on another's requests.
            self._edges.retire(min([self._released, *(other.released for other in others)]))
        if self.watermark < now - 2 * FAR and not self._job.input:
            self._release_pins_early(after=now - FAR)  # a replay would never reach today's pins

    def count_ready(self) -> int:
        return self._requests.count_before(self._release_limit)

    def release(self) -> SourceBatch:
        """Remove and return what the watermark has passed, up to about RELEASE_RECORDS."""
        limit = self._release_limit
        ready = self._requests.take(lambda batch: batch.due < limit, RELEASE_RECORDS)
        requests = self._within_edge_limit(ready)
        self.counts.late += self._delays.count_late(requests, self._job.lateness)
        self.counts.buffered = len(self._requests)
        pins = [batch.requests() for batch in self._pins.take(lambda batch: batch.due < limit)]
        requests = KeyedRequests.concat([requests, *pins])
        rejected, self._rejected = self._rejected, []
        self._released = watermark = min(self.watermark, self._requests.earliest())
        finished = self.all_ended and not self.counts.buffered
        if slew := self._slew:
            until = np.where(requests.pinned_until, slew(requests.pinned_until), 0.0)
            requests = replace(
                requests, due=slew(requests.due), time=slew(requests.time), pinned_until=until
            )
            self._slew, watermark = slew if watermark < slew.end else None, float(slew(watermark))
        return SourceBatch(self._reader, self._readers, requests, watermark, finished, rejected)

    def update_edge_counts(self, now: float) -> None:
        """Put each edge's figures in `counts`. With thousands of edges this takes milliseconds."""
        edges, offsets = self._edges.edges(), self._offsets.seconds
        if len(offsets) > self._job.max_edges:  # so some are of retired or refused edges
            self._offsets.seconds = {edge: offsets[edge] for edge in edges & offsets.keys()}
        self.counts.edges = self._delays.report(edges, offsets, now)

    def snapshot(self) -> StoredState:
        return {
            # A restart goes on from the global watermark, even if this reader's own was further.
            "clock": self._clock.snapshot() | {"watermark": self.watermark},
            "clock_offsets": dict(self._offsets.seconds),
            "slew": self._slew and list(self._slew),
            "edges_by_period": self._edges.snapshot(),
            "late_by_edge": dict(self._delays.late),
            "held": [batch.snapshot() for batch in self._requests.batches],
            "pins": [batch.snapshot() for batch in self._pins.batches],
            "rejected": [dict(vars(rejected)) for rejected in self._rejected],
            "counts": {name: getattr(self.counts, name) for name in STORED_COUNTS},
        }

    @property
    def _release_limit(self) -> float:
        return math.inf if self.all_ended else self.watermark

    def _screen(self, rows: BufferedRequests, now: float) -> Flags | slice:
        """Take the pins, reject impossible times, and return the rows that are left."""
        is_pin = rows.pinned_until != 0
        impossible = self._clock.impossible(rows.time, now) & ~is_pin
        self.counts.read += len(rows) - int(np.count_nonzero(is_pin))
        if is_pin.any():
            self._buffer_pins(rows[is_pin], now)
        if impossible.any():
            self._reject_rows(rows[impossible], "the time is in the future")
        return ~removed if (removed := is_pin | impossible).any() else slice(None)

    def _buffer(self, rows: BufferedRequests, now: float) -> None:
        if not len(rows):
            return
        self._scanned_until = min(self._scanned_until, self._clock.watermark)
        outliers = {}
        for p, run in runs(rows.partition):
            rows.due[run], found = self._clock.read(p, rows.time[run], rows.offset[run], now)
            if len(found):
                outliers[p] = found
        self._requests.batches.append(rows)
        self.counts.buffered += len(rows)
        if outliers:
            self._reject_outliers(lambda batch: _is_among(batch, outliers))

    def _buffer_pins(self, pins: BufferedRequests, now: float) -> None:
        """Pins come from an operator's machine, so their times move no clock and are never late."""
        latest = math.inf if self._job.input else max(now, self._clock.front)
        self._pins.batches.append(rescheduled(pins, self._clock.watermark, latest))

    def _release_pins_early(self, after: float) -> None:
        """Make the pins that are due `after` a time due at the watermark."""
        if (due := self.watermark) > -math.inf:
            taken = self._pins.take(lambda batch: batch.due > after)
            self._pins.batches += [rescheduled(pins, due, due) for pins in taken]

    def _scan_for_edges(self) -> None:
        """Enqueue, here and at the other readers, the first requests that the clock has passed."""
        start, end = self._scanned_until, self._clock.local_watermark
        end = math.inf if self.input_ended else end
        if start < end:
            self._scanned_until = end
            for batch in self._requests.batches:
                firsts = self._edges.first_requests(batch, (start <= batch.due) & (batch.due < end))
                self._edges.enqueue(firsts)
                self._unsent += firsts if self._others else []

    def _finish(self, limit: float) -> None:
        """Once all input has ended, reject what is due after `limit`, and let the rest go."""
        self._reject_outliers(lambda batch: batch.due > limit)
        self._edges.assign_slots(math.nextafter(limit, math.inf))
        self.all_ended = True
        times = np.append(self._requests.dues(), self._trace_end)
        self.watermark = float(times.max(where=times <= limit, initial=self.watermark))
        self._release_pins_early(after=self.watermark)

    def _within_edge_limit(self, ready: list[BufferedRequests]) -> KeyedRequests:
        if not ready:
            return KeyedRequests.of(Requests.of())
        rows = BufferedRequests.concat(ready)
        if (refused := self._edges.refused(rows)).any():
            reason = f"there are already {self._job.max_edges} edges; raise --max-edges"
            self._reject_rows(rows[refused], reason)
            rows = rows[~refused]
        return rows.requests()

    def _reject_outliers(self, is_outlier: Callable[[BufferedRequests], Flags]) -> None:
        if outliers := self._requests.take(is_outlier):
            self._reject_rows(BufferedRequests.concat(outliers), OUTLIER)
            self.counts.buffered = len(self._requests)

    def _reject_rows(self, rows: BufferedRequests, reason: str) -> None:
        shown = Requests.of(
            rows.time, rows.video.texts(), rows.edge.texts(), rows.size, rows.negative
        )
        places = zip(rows.partition.tolist(), rows.offset.tolist(), strict=True)
        for (partition, offset), record in zip(places, encode(shown), strict=True):
            self._reject(reason, partition, offset, record[:KEPT_BYTES])

    def _reject(self, reason: str, partition: int, offset: int, record: bytes) -> None:
        if len(self._rejected) < 3:
            log.warning("rejected %s: %s", self._place(partition, offset), reason)
        self.counts.rejected += 1
        self._rejected.append(Rejected(reason, partition, offset, record))


def _is_among(batch: BufferedRequests, offsets: dict[int, Ints]) -> Flags:
    chosen = np.zeros(len(batch), np.bool_)
    for partition, wanted in offsets.items():
        chosen |= (batch.partition == partition) & np.isin(batch.offset, wanted)
    return chosen
