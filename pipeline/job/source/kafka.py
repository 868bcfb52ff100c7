"""The input that reads a reader's partitions of a Kafka topic."""

import logging
import math
import time
from collections.abc import Callable, Mapping

from confluent_kafka import OFFSET_BEGINNING

from operators.stream.clock import FAR
from pipeline.errors import HrsError
from pipeline.job.config import RunConfig
from pipeline.job.monitoring.status import StoredState
from pipeline.job.source.decoding import open_decoder
from pipeline.job.source.reorder_buffer import ReorderBuffer
from pipeline.job.source.rescale import ReaderAssignment
from pipeline.kafka.consumer import (
    BATCH_RECORDS,
    FETCH_SECONDS,
    Records,
    TopicReader,
    first_records,
)
from pipeline.kafka.offsets import OffsetPoller, PartitionOffsets

FILL_SECONDS = 0.4

log = logging.getLogger(__name__)


class KafkaInput:
    """`fill` never waits for an answer from Kafka: a thread polls for the partitions' offsets.

    `commit` is given the positions, for lag monitors. The job resumes from `snapshot` instead.
    """

    def __init__(
        self,
        config: RunConfig,
        assignment: ReaderAssignment,
        commit: Callable[[Mapping[int, int]], None],
        buffer: ReorderBuffer,
        stored: StoredState | None,
    ) -> None:
        self._job, self._topic, self._kafka = config.job, config.topic, config.reading_kafka
        self._commit, self._buffer, self._counts = commit, buffer, buffer.counts
        self._decoder = open_decoder(config, stored["header"] if stored else None, self._sample)
        self._poller = OffsetPoller(
            self._kafka, self._topic, self._job.idle_timeout, assignment.partitions
        )
        self._offsets = offsets = self._poller.latest  # under --until-end, these stay
        self._reader = TopicReader(
            self._kafka, self._topic, len(offsets.ends), self._decoder.wants_keys
        )
        self._paused: set[int] = set()
        self._overdue: set[int] = set()  # partitions whose open transaction is no longer awaited
        self._topic_id = (stored and stored["topic_id"]) or self._poller.topic_id
        positions = stored["positions"] if stored else self._start_at(config.start)
        if stored and self._job.start and assignment.reader == 0:
            log.warning("--start has no effect: the job resumes from the offsets in its state")
        if self._is_new_topic() and self._job.accept_new_topic:
            log.warning("%s was recreated: reading it from its start", self._topic)
            self._topic_id, positions = self._poller.topic_id, {}
        self._refuse_new_topic()
        self._add_partitions(positions)
        for partition, position in self._reader.positions.copy().items():
            if position > max(offsets.written[partition], offsets.ends[partition]):
                self._reset_position(partition, offsets)
        if self._job.until_end:
            self._reader.limits = offsets.ends
            for partition in offsets.blocked_since:
                log.warning("--until-end stops at an open transaction on partition %d", partition)
        self._backlog = self._counts.lag = self._lag()

    def fill(self, room: int) -> bool:
        reader, counts, latest = self._reader, self._counts, self._poller.latest
        self._refuse_new_topic()
        if not self._job.until_end:
            self._offsets = latest
            self._buffer.rewind_if_ahead(time.time())
            if latest.ends.keys() - reader.positions.keys():
                log.info("%s now has %d partitions", self._topic, self._poller.partitions)
                self._add_partitions({})
        for partition in [p for p, since in reader.lost.items() if since < latest.firsts_at]:
            self._reset_position(partition, latest)
        self._read(room)
        self._advance_clock()
        self._commit({p: position for p, position in reader.positions.items() if position >= 0})
        counts.lag, counts.trouble = self._lag(), self._poller.trouble
        if self._job.until_end and self._backlog:
            counts.progress = 1 - counts.lag / self._backlog
        return self._job.until_end and not self._unfinished()

    def snapshot(self) -> StoredState:
        positions, header = dict(self._reader.positions), self._decoder.snapshot()
        return {"topic_id": self._topic_id, "positions": positions, "header": header}

    def close(self) -> None:
        self._reader.close()
        self._poller.close()

    def _sample(self) -> list[bytes | None]:
        """Fetch the records that may be a header. Lines would be misread without it, so wait."""
        return first_records(self._kafka, self._topic, self._poller.partitions, wait=True).values

    def _start_at(self, start: str | float) -> dict[int, int]:
        if isinstance(start, str):
            return self._offsets.ends if start == "latest" else {}
        return self._poller.offsets_at(start)

    def _add_partitions(self, positions: Mapping[int, int]) -> None:
        for partition in self._offsets.ends.keys() - self._reader.positions.keys():
            self._reader.seek(partition, positions.get(partition, OFFSET_BEGINNING))
        self._buffer.add_partitions(self._offsets.ends)

    def _read(self, room: int) -> None:
        """Choose the partitions anew for each batch, so that none gets far ahead of the others."""
        deadline = time.monotonic() + FILL_SECONDS
        while room > 0 and time.monotonic() < deadline:
            most, unfinished = min(room, BATCH_RECORDS), self._unfinished()
            self._paused = self._buffer.partitions_to_pause(unfinished, self._paused)
            records = self._fetch(unfinished - self._paused, most)
            if not records.values:
                return
            decoded = self._decoder.decode(records)
            for note in decoded.notes:
                log.warning("%s", note, extra={"unlimited": True})
            self._buffer.add_records(records, decoded, time.time())
            if len(records.offsets) < most:
                return
            room -= len(records.offsets)
            self._advance_clock()

    def _fetch(self, partitions: set[int], most: int) -> Records:
        reader, event_time = self._reader, self._buffer.event_time
        reader.fetch_only(partitions)
        # Kafka's timestamps show a fast clock in a backlog. In a replay they show nothing.
        reader.timestamps_until = event_time + FAR if event_time > -math.inf else math.inf
        behind = not self._poller.trouble and partitions - self._drained(self._offsets)
        return reader.read(most, FETCH_SECONDS if behind else 0)

    def _advance_clock(self) -> None:
        """Tell the buffer which partitions are silent. Around an outage, that is not known."""
        partitions, span = self._offsets.ends.keys(), self._poller.span
        finished = partitions - self._unfinished()
        if self._job.until_end or not span or span[1].ends.keys() != partitions:
            self._buffer.advance_clock(time.time(), finished)
            return
        settled, latest = span[0].ends, span[1]
        drained = self._drained(latest) - self._await_transactions(latest)
        idle = {p for p in drained if self._last_request(p) < settled.get(p, -1)}
        self._buffer.advance_clock(latest.at, finished, drained, idle, settled)

    def _last_request(self, partition: int) -> int:
        """Return the offset of the last request. After a truncation, the position is lower."""
        position = self._reader.positions[partition]
        return min(self._buffer.last_request_offset(partition), position - 1)

    def _await_transactions(self, offsets: PartitionOffsets) -> set[int]:
        """Return the partitions that only seem silent, because a transaction is open."""
        limit = self._job.transaction_wait
        waits = {p: offsets.at - since for p, since in offsets.blocked_since.items()}
        overdue = {p for p, wait in waits.items() if wait >= limit}
        for partition in sorted(overdue - self._overdue):
            log.warning(
                "a transaction on partition %d of %s is still open after %g s: going on, so its "
                "requests will be late; raise --transaction-wait, or commit more often",
                partition, self._topic, limit,
            )  # fmt: skip
        self._overdue, awaited = overdue, waits.keys() - overdue
        self._counts.transaction_wait = max((waits[p] for p in awaited), default=0.0)
        return awaited

    def _reset_position(self, partition: int, offsets: PartitionOffsets) -> None:
        """Go on from the nearest offset that exists, and say what was lost."""
        position, first = self._reader.positions[partition], offsets.firsts[partition]
        end = max(offsets.written[partition], offsets.ends[partition])
        place = f"partition {partition} of {self._topic}"
        if 0 <= position < first:
            self._counts.expired += first - position
            log.error("%d records of %s expired before they were read", first - position, place)
        elif position > end:
            log.error("%s was truncated from offset %d to %d", place, position, end)
        self._reader.seek(partition, min(max(position, first), end))

    def _is_new_topic(self) -> bool:
        return self._topic_id not in (None, self._poller.topic_id) and bool(self._poller.topic_id)

    def _refuse_new_topic(self) -> None:
        if self._is_new_topic():
            raise HrsError(
                f"the topic {self._topic} was recreated, so the stored offsets mean nothing: "
                "start with --accept-new-topic to keep what was learned, or with an empty --state"
            )

    def _drained(self, offsets: PartitionOffsets) -> set[int]:
        return {p for p, end in offsets.ends.items() if self._reader.has_reached(p, end)}

    def _unfinished(self) -> set[int]:
        finished = self._drained(self._offsets) if self._job.until_end else ()
        return self._offsets.ends.keys() - finished

    def _lag(self) -> int:
        offsets, positions = self._offsets, self._reader.positions
        return sum(
            max(end - max(positions[p], offsets.firsts[p]), 0) for p, end in offsets.ends.items()
        )
