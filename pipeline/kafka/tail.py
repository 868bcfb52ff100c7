"""Read one of the job's output topics from its start."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from pipeline.errors import HrsError
from pipeline.kafka.admin import Admin
from pipeline.kafka.client import describe, open_consumer
from pipeline.kafka.offsets import find_offsets
from pipeline.kafka.ordering import FencingFilter, PartitionMerger
from pipeline.kafka.settings import KafkaSettings

BATCH = 5000
WAIT_SECONDS = 0.1
CHECK_SECONDS = 3
STALL_SECONDS = 30
# With this much waiting for the slowest partition, the others are paused.
BUFFERED_BYTES = 32 << 20

log = logging.getLogger(__name__)


def tail(
    settings: KafkaSettings, name: str, until_end: bool = False, key: str | None = None
) -> Iterator[list[bytes]]:
    """Yield the values of the topic PREFIX.`name` in batches, or only those with one `key`.

    A key's values come in the order of their writing, even from several partitions, and without
    those that a replaced job delivered late.

    With `until_end` it stops at the offsets found at its start, and a missing topic is an error.
    Otherwise it waits for the topic and through outages, and starts again if the topic is
    recreated. An empty batch means that every partition has been read to its end once; from then
    on one follows each poll.
    """
    topic, cluster = settings.topic(name), Admin(settings)
    if not cluster.partitions(topic):
        if until_end:
            raise HrsError(f"there is no topic {topic} at {settings.brokers}: has `hrs run` run?")
        log.warning("waiting for the topic %s", topic)
    while True:
        with contextlib.closing(_Tail(cluster, topic, until_end, key)) as reader:
            while reader.refresh():
                if values := reader.poll():
                    yield values
                if not reader.behind:
                    yield []
                    if until_end:
                        return
        log.warning("the topic %s was recreated: reading it from its start", topic)


class _Tail:
    """Reads a topic until it is recreated."""

    def __init__(self, cluster: Admin, topic: str, until_end: bool, key: str | None) -> None:
        self._settings, self._cluster, self._topic = cluster.settings, cluster, topic
        self._until_end, self._key = until_end, None if key is None else key.encode()
        self._consumer = open_consumer(self._settings, {"auto.offset.reset": "earliest"})
        self._topic_id: str | None = None
        self._ends: list[float] = []
        self._check_at = 0.0
        self._merger, self._fencing = PartitionMerger(), FencingFilter()
        self._paused: set[int] = set()
        self._has_read, self._empty_polls = False, 0
        self.behind: set[int] = set()

    def refresh(self) -> bool:
        """Now and then, add new partitions. Returns False if the topic was recreated."""
        if time.monotonic() < self._check_at:
            return True
        try:
            count = self._cluster.partitions(self._topic)
            topic_id = self._cluster.topic_id(self._topic)
            if topic_id and self._topic_id not in (None, topic_id):
                return False
            self._topic_id = topic_id or self._topic_id
            if count > len(self._ends) and not (self._until_end and self._ends):
                self._assign(count)
        except HrsError as error:
            if self._until_end:
                raise
            log.warning("%s", error)
        self._check_at = time.monotonic() + (CHECK_SECONDS if self._ends else WAIT_SECONDS)
        return True

    def poll(self) -> list[bytes]:
        self._empty_polls += 1
        for message in self._consumer.consume(BATCH, WAIT_SECONDS):
            partition, error = message.partition() or 0, message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                self._handle(error)
                continue
            self._has_read, self._empty_polls = True, 0
            # A partition that is written to all the time never reports its end.
            unread = self._ends[partition] - (message.offset() or 0)
            if error or unread <= 1:
                self.behind.discard(partition)
            if not error and (unread > 0 or not self._until_end):
                self._merger.add(partition, message, self._key in (None, message.key()))
        if self.behind and self._empty_polls * WAIT_SECONDS > STALL_SECONDS:
            self._report_stall()
        frontier = self._merger.frontier(self.behind)
        ready = self._merger.release(frontier)
        self._pause_those_ahead(frontier)
        return [message.value() or b"" for message in ready if self._is_current(message)]

    def close(self) -> None:
        self._consumer.close()

    def _is_current(self, message: Message) -> bool:
        if not (current := self._fencing.is_current(message)):
            key = (message.key() or b"").decode(errors="replace")
            log.warning("skipped a message for %r from a job that was replaced since", key)
        return current

    def _handle(self, error: KafkaError) -> None:
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            return  # librdkafka looks for the group, though this consumer has no use for it
        cause = describe(error, self._settings)
        denied = error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
        if denied:
            cause = "Kafka denies it, as this user needs the right Read on the topic"
        # A consumer that has been running waits for its right to come back.
        if error.fatal() or (denied and (self._until_end or not self._has_read)):
            raise HrsError(f"cannot read {self._topic}: {cause}")
        log.warning("reading %s: %s", self._topic, cause)

    def _report_stall(self) -> None:
        self._empty_polls = 0
        cause = describe(KafkaError(KafkaError._TIMED_OUT), self._settings)
        stall = f"partition {min(self.behind)} of {self._topic} has sent nothing: {cause}"
        if self._until_end:
            raise HrsError(stall)
        log.warning("%s", stall)

    def _pause_those_ahead(self, frontier: float) -> None:
        ahead = {p for p, reached in self._merger.reached.items() if reached > frontier}
        paused = ahead if self._merger.bytes > BUFFERED_BYTES else ahead & self._paused
        if paused != self._paused:
            self._consumer.pause([TopicPartition(self._topic, p) for p in paused - self._paused])
            self._consumer.resume([TopicPartition(self._topic, p) for p in self._paused - paused])
            self._paused = paused

    def _assign(self, count: int) -> None:
        """Start to read the partitions that are new."""
        ends = find_offsets(self._settings, self._topic, count)
        new = range(len(self._ends), count)
        self._ends += [ends.get(partition, math.inf) for partition in new]
        self._consumer.incremental_assign(
            [TopicPartition(self._topic, partition, OFFSET_BEGINNING) for partition in new]
        )
        self.behind.update(new)
