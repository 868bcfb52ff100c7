"""Read partitions of a topic through one consumer, with a position and a pause for each."""

import contextlib
import itertools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from operators.model.arrays import Floats, Ints
from pipeline.errors import HrsError
from pipeline.kafka.client import describe, open_consumer
from pipeline.kafka.settings import KafkaSettings

BATCH_RECORDS = 20_000  # to read and decode at once
FETCH_SECONDS = 0.02  # to wait for records that are known to be there
CHUNK = 500  # messages alive at once; so few stay in the processor's cache
HEAD_RECORDS = 5  # of each partition, which may hold a header
# What all partitions together may fetch ahead.
QUEUED_MESSAGES = 30_000
FETCH_BYTES = 1 << 19

OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)
DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Records:
    """Records in the order of their partitions, and within each, of their offsets."""

    values: list[bytes | None]
    keys: list[bytes | None]  # empty unless asked for
    partitions: Ints
    offsets: Ints
    timestamps: Floats  # Kafka's own, in seconds; infinite unless asked for


def runs(partitions: Ints) -> Iterator[tuple[int, slice]]:
    """Yield each partition of a sorted column, and its rows."""
    starts = np.flatnonzero(np.diff(partitions, prepend=-1)).tolist()
    for start, end in itertools.pairwise([*starts, len(partitions)]):
        yield int(partitions[start]), slice(start, end)


class TopicReader:
    """`positions` has each partition's next offset. Nothing is read at or beyond its `limits`."""

    def __init__(self, settings: KafkaSettings, topic: str, partitions: int, keys: bool) -> None:
        self._settings, self._topic, self._wants_keys = settings, topic, keys
        self.positions: dict[int, int] = {}
        self.limits: Mapping[int, int] = {}
        self.lost: dict[int, float] = {}  # when a position was found to be gone, in wall time
        self.fetched: set[int] = set()
        self.timestamps_until = -math.inf  # those of later records are not worth their cost
        tuning = {
            "queued.min.messages": QUEUED_MESSAGES,
            "max.partition.fetch.bytes": max(FETCH_BYTES // max(partitions, 1), 32_768),
        }
        self._consumer = open_consumer(settings, {"auto.offset.reset": "error"}, tuning)
        # Without the leaders' addresses, librdkafka puts off its first fetch for half a second.
        with contextlib.suppress(KafkaException):
            self._consumer.list_topics(topic, timeout=0.5)

    def seek(self, partition: int, position: int) -> None:
        self.fetch_only(self.fetched - {partition})
        self.positions[partition] = position
        self.lost.pop(partition, None)

    def fetch_only(self, partitions: Collection[int]) -> None:
        """Pause all other partitions. That drops what was prefetched of them, so it is costly."""
        if dropped := self.fetched.difference(partitions):
            self._consumer.incremental_unassign([TopicPartition(self._topic, p) for p in dropped])
        if added := sorted(set(partitions) - self.fetched):
            places = [TopicPartition(self._topic, p, self.positions[p]) for p in added]
            self._consumer.incremental_assign(places)
        self.fetched = set(partitions)

    def has_reached(self, partition: int, offset: int) -> bool:
        return max(self.positions[partition], 0) >= offset and partition not in self.lost

    def read(self, most: int, wait: float) -> Records:
        """Return about `most` records, or those that come before a pause of `wait` seconds."""
        found: defaultdict[int, list[tuple[Any, ...]]] = defaultdict(list)
        for _ in range(-(-most // CHUNK)):
            messages = self._consumer.consume(CHUNK, wait)
            full = len(messages) == CHUNK
            events = [*filter(Message.error, messages)]
            if events:
                messages = [*itertools.filterfalse(Message.error, messages)]
            for partition, run in self._by_partition(messages):
                found[partition].append(self._take(partition, run))
            for event in events:
                self._handle(event)
            if not full:
                break
        return _gathered(found)

    def close(self) -> None:
        self._consumer.close()

    def _by_partition(self, messages: list[Message]) -> list[tuple[Any, list[Message]]]:
        if len(self.positions) == 1 and messages:
            return [(messages[0].partition(), messages)]
        return [(p, list(run)) for p, run in itertools.groupby(messages, Message.partition)]

    def _take(self, partition: int, messages: list[Message]) -> tuple[Any, ...]:
        """Return the columns of the wanted messages, and move the position past them."""
        offsets, position = _offsets(messages), self.positions[partition]
        self._move(partition, int(offsets[-1]) + 1)
        if offsets[0] < position or offsets[-1] >= self.positions[partition]:
            wanted = slice(*offsets.searchsorted([position, self.positions[partition]]))
            messages, offsets = messages[wanted], offsets[wanted]
        keys = list(map(Message.key, messages)) if self._wants_keys else []
        timestamps = np.full(len(messages), math.inf)
        if messages and 0 < messages[0].timestamp()[1] / 1000 <= self.timestamps_until:
            known = np.array([message.timestamp()[1] for message in messages]) / 1000
            timestamps = np.where(known > 0, known, timestamps)
        return list(map(Message.value, messages)), keys, offsets, timestamps

    def _move(self, partition: int, position: int) -> None:
        position = min(position, self.limits.get(partition, position))
        self.positions[partition] = max(self.positions[partition], position)

    def _handle(self, event: Message) -> None:
        error, partition = event.error(), event.partition()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF and partition in self.fetched:
            # Transaction markers take up offsets, so the last record may not tell the end.
            self._move(partition, event.offset() or 0)
        elif error.code() in OUT_OF_RANGE and partition in self.fetched:
            self.lost[partition] = time.time()
        elif error.fatal() or error.code() in DENIED:
            raise HrsError(f"cannot read {self._topic}: {describe(error, self._settings)}")
        else:
            log.warning("reading %s: %s", self._topic, describe(error, self._settings))


def first_records(
    settings: KafkaSettings,
    topic: str,
    partitions: int,
    most: int = HEAD_RECORDS,
    keys: bool = False,
    wait: bool = False,
) -> Records:
    """Return up to `most` records from the start of each partition.

    A partition that does not answer within --broker-timeout is left out, unless `wait` is set.
    """
    heads: dict[int, list[tuple[Any, ...]]] = {}
    deadline = time.monotonic() + settings.broker_timeout
    with contextlib.closing(TopicReader(settings, topic, partitions, keys)) as reader:
        reader.positions = dict.fromkeys(range(partitions), OFFSET_BEGINNING)
        while unread := [p for p, position in reader.positions.items() if position < 0]:
            if time.monotonic() > deadline and not wait:
                break
            reader.fetch_only(unread)
            records = reader.read(CHUNK, 0.02)
            for partition, rows in runs(records.partitions):
                columns = records.values, records.keys, records.offsets, records.timestamps
                heads.setdefault(partition, [tuple(column[rows][:most] for column in columns)])
    return _gathered(heads)


def _offsets(messages: list[Message]) -> Ints:
    first, last = messages[0].offset(), messages[-1].offset()
    assert first is not None and last is not None
    if last - first + 1 == len(messages):
        return np.arange(first, last + 1)
    return np.fromiter(map(Message.offset, messages), np.int64, len(messages))


def _gathered(found: Mapping[int, list[tuple[Any, ...]]]) -> Records:
    values: list[bytes | None] = []
    keys: list[bytes | None] = []
    partitions, offsets, timestamps = [], [np.empty(0, np.int64)], [np.empty(0)]
    for partition in sorted(found):
        for run_values, run_keys, run_offsets, run_timestamps in found[partition]:
            values += run_values
            keys += run_keys
            partitions.append(partition)
            offsets.append(run_offsets)
            timestamps.append(run_timestamps)
    column = np.repeat(np.array(partitions, np.int32), [len(run) for run in offsets[1:]])
    return Records(values, keys, column, np.concatenate(offsets), np.concatenate(timestamps))
