"""Requests from Kafka. The partition furthest behind is read first, which bounds the skew."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import OFFSET_BEGINNING

from pipeline.errors import HrsError
from pipeline.job.intake import Intake
from pipeline.job.settings import JobSettings
from pipeline.job.source import ARRIVAL_RECORDS
from pipeline.job.status import Status, Stored
from pipeline.kafka.partition import PartitionReader, PositionLostError
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.watch import TopicWatch

CHUNK = 2500  # small enough to be decoded within the processor's cache
FILL_SECONDS = 0.4
FETCH_SECONDS = 0.02
# With this many requests ahead of the slowest partition, only that partition is read.
MAX_AHEAD = 300_000

log = logging.getLogger(__name__)


class KafkaFeed:
    def __init__(
        self,
        kafka: KafkaSettings,
        settings: JobSettings,
        status: Status,
        stored: Stored | None,
        report: Callable[[dict[int, int]], None],
    ) -> None:
        self._kafka, self._status, self._until_end = kafka, status, settings.until_end
        self._topic = kafka.topic("requests")
        self._readers: list[PartitionReader] = []
        self._firsts: list[int] = []
        self._watch = TopicWatch(kafka, self._topic, settings.idle_timeout)
        self._report = report
        self._topic_id = (stored and stored["topic_id"]) or self._watch.topic_id
        if self._is_new_topic() and settings.accept_new_topic:
            log.warning("%s was recreated: reading it from its start", self._topic)
            self._topic_id, stored = self._watch.topic_id, None
        self._refuse_new_topic()
        self._ends = self._open_readers(stored["positions"] if stored else [])
        self._backlog = self._lag()
        self._watch.start()

    def fill(self, intake: Intake) -> bool:
        self._refuse_new_topic()
        if not self._until_end and self._watch.partitions > len(self._readers):
            log.info("%s now has %d partitions", self._topic, self._watch.partitions)
            self._ends = [*self._ends, *self._open_readers([])]
        if not self._until_end and len(self._watch.ends) == len(self._readers):
            self._ends = self._watch.ends
        intake.clock.grow(len(self._readers))
        self._read(intake)
        self._advance(intake)
        self._report({p: offset for p, offset in enumerate(self._positions()) if offset >= 0})
        self._status.lag, self._status.trouble = self._lag(), self._watch.trouble
        if self._until_end:
            self._status.progress = 1 - self._status.lag / max(self._backlog, 1)
        return not self._unfinished()

    def snapshot(self) -> Stored:
        return {"topic_id": self._topic_id, "positions": self._positions()}

    def close(self) -> None:
        with ThreadPoolExecutor(16) as pool:
            pool.submit(self._watch.close)
            pool.map(PartitionReader.close, self._readers)

    def _read(self, intake: Intake) -> None:
        clock, deadline = intake.clock, time.monotonic() + FILL_SECONDS
        wanted, crowded = self._status.read + ARRIVAL_RECORDS, intake.count_ahead() > MAX_AHEAD
        chunk = min(CHUNK, max(ARRIVAL_RECORDS // len(self._readers), 100))
        unread = self._unfinished()
        while unread and self._status.read < wanted and time.monotonic() < deadline:
            partition = min(unread, key=lambda p: clock.partitions[p].time)
            if crowded and clock.partitions[partition].time - clock.lateness > clock.watermark:
                return
            reader, end = self._readers[partition], self._ends[partition]
            wait = 0 if reader.has_reached(end) or self._watch.trouble else FETCH_SECONDS
            try:
                values, offsets = reader.read(chunk, wait, end if self._until_end else None)
            except PositionLostError:
                self._find_position(partition)
                return
            if values:
                intake.add_records(partition, values, offsets, time.time())
            more = len(values) == chunk and not self._until_end
            if not more and (reader.has_reached(end) or self._watch.trouble):
                unread.remove(partition)

    def _advance(self, intake: Intake) -> None:
        finished = set(range(len(intake.clock.partitions))) - self._unfinished()
        steady = self._watch.steady
        if self._until_end or not steady or len(steady[1].ends) != len(self._readers):
            intake.clock.advance(time.time(), finished)
            return
        settled, latest = dict(enumerate(steady[0].ends)), steady[1]
        drained = {p for p, end in enumerate(latest.ends) if self._readers[p].has_reached(end)}
        # A survey is a moment old, so a partition may have spoken since.
        positions = self._positions()
        idle = {p for p in drained if settled.get(p) == latest.ends[p] >= positions[p]}
        intake.clock.advance(latest.at, finished, drained, idle, settled)

    def _open_readers(self, positions: list[int]) -> list[int]:
        """Open the partitions that have no reader yet, and return their ends."""
        count = self._watch.partitions
        new = range(len(self._readers), count)
        for partition in new:
            position = positions[partition] if partition < len(positions) else OFFSET_BEGINNING
            self._readers.append(
                PartitionReader(self._kafka, self._topic, partition, count, position)
            )
        ranges = [self._readers[partition].offset_range() for partition in new]
        self._firsts += [first for first, _ in ranges]
        for partition, (_, end) in zip(new, ranges, strict=True):
            if self._readers[partition].position > end:
                self._find_position(partition)
        return [end for _, end in ranges]

    def _find_position(self, partition: int) -> None:
        self._watch.refresh()
        self._refuse_new_topic()
        reader, place = self._readers[partition], f"partition {partition} of {self._topic}"
        position, (first, end) = reader.position, reader.offset_range()
        if 0 <= position < first:
            self._status.expired += first - position
            log.error("%d records of %s expired before they were read", first - position, place)
        elif position > end:
            log.error("%s was cut back from offset %d to %d", place, position, end)
        reader.seek(min(max(position, first), end))

    def _is_new_topic(self) -> bool:
        return self._topic_id not in (None, self._watch.topic_id) and bool(self._watch.topic_id)

    def _refuse_new_topic(self) -> None:
        if self._is_new_topic():
            raise HrsError(
                f"the topic {self._topic} was recreated, so the stored offsets mean nothing: "
                "start with --accept-new-topic to keep what was learned, or with an empty --state"
            )

    def _positions(self) -> list[int]:
        return [reader.position for reader in self._readers]

    def _unfinished(self) -> set[int]:
        readers = enumerate(zip(self._readers, self._ends, strict=True))
        return {p for p, (r, end) in readers if not (self._until_end and r.has_reached(end))}

    def _lag(self) -> int:
        places = zip(self._positions(), self._firsts, self._ends, strict=True)
        return sum(max(end - max(position, first), 0) for position, first, end in places)
