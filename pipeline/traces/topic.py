"""A stretch of a Kafka topic as a trace. It is only read: no group joins, no offset is stored."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from operators.model.arrays import Ints
from pipeline.errors import HrsError
from pipeline.kafka.client import describe, offset_range, open_consumer
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.settings import KafkaSettings
from pipeline.traces.formats.layout import NO_HEADER
from pipeline.traces.record_lines import RecordReader
from pipeline.traces.report import FileReport, Report
from pipeline.traces.rows import LATE, RowMaker, with_lines
from pipeline.traces.settings import TraceSettings
from pipeline.traces.sources import OnProgress, Rows

BATCH = 16_384
WAIT_SECONDS = 0.02
PATIENCE = 5  # times --broker-timeout, without a record
SKEW_SECONDS = 3600  # by which Kafka's stamp on a record may precede the record's own time
HEAD_RECORDS = 5  # of each partition, which may hold a header
ENOUGH_LATE = 50_000  # records in a row from after --until, which end a partition


class Partition(FileReport):
    def place(self, line: int) -> str:
        return f"{self.name}, offset {line}"


@dataclass
class Topic:
    """The records from --from to --until, or to the offsets that are last when reading starts."""

    kafka: KafkaSettings
    topic: str
    paths: ClassVar[list[Path]] = []
    can_rewind: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return f"the topic {self.topic}"

    def read(self, settings: TraceSettings, report: Report, on_progress: OnProgress) -> Rows:
        maker = RowMaker(settings, learns=False)
        if not (count := Cluster(self.kafka).partitions(self.topic)):
            raise HrsError(f"there is no topic {self.topic} at {self.kafka.brokers}")
        for number in range(count):
            report.files.append(Partition(report, f"{self.topic}, partition {number}", number))
        readers = [RecordReader(maker, file, settings, NO_HEADER) for file in report.files]
        with closing(open_consumer(self.kafka, {"auto.offset.reset": "earliest"})) as consumer:
            ranges = [offset_range(consumer, self.topic, n, self.kafka) for n in range(count)]
            heads = [
                message.value()
                for number, (first, end) in enumerate(ranges)
                for batch, _ in self._batches(
                    consumer, number, first, min(end, first + HEAD_RECORDS)
                )
                for message in batch
            ]
            for number, (reader, (first, end)) in enumerate(zip(readers, ranges, strict=True)):
                file, late = report.files[number], 0
                reader.look_for_header(heads)
                first = max(first, self._offset_at(consumer, number, maker.start, end))
                for batch, offsets in self._batches(consumer, number, first, end):
                    keys = list(map(Message.key, batch)) if settings.edge_from == "key" else None
                    late_before = report.skipped[LATE]
                    rows, faults = reader.read(list(map(Message.value, batch)), keys, offsets)
                    for row, (reason, value) in faults.items():
                        file.skip(reason, [offsets[row]], [value] * (value is not None))
                    yield with_lines(rows, offsets[rows["line"].to_numpy()]), file
                    on_progress((number + (offsets[-1] - first) / (end - first)) / count)
                    late = 0 if len(rows) else late + report.skipped[LATE] - late_before
                    if late >= ENOUGH_LATE:
                        report.notes["until"] = (
                            f"A partition was read only until {ENOUGH_LATE:,} records in a row "
                            "were after --until."
                        )
                        break

    def _offset_at(self, consumer: Consumer, partition: int, start: float, end: int) -> int:
        if start <= SKEW_SECONDS:
            return 0
        asked = TopicPartition(self.topic, partition, int(1000 * (start - SKEW_SECONDS)))
        try:
            [found] = consumer.offsets_for_times([asked], self.kafka.broker_timeout)
        except KafkaException:
            return 0  # reading all of it gives the same rows
        return found.offset if found.offset >= 0 else 0 if found.error else end

    def _batches(
        self, consumer: Consumer, partition: int, first: int, end: int
    ) -> Iterator[tuple[list[Any], Ints]]:
        """Yield the records from `first` to before `end`, and their offsets."""
        if first < end:
            consumer.assign([TopicPartition(self.topic, partition, first)])
        heard = time.monotonic()
        while first < end:
            batch: list[Any] = consumer.consume(min(BATCH, end - first), WAIT_SECONDS)
            ended = False
            if any(map(Message.error, batch)):
                ended = any(self._is_the_end(message, partition) for message in batch)
                batch = [message for message in batch if not message.error()]
            if batch:
                offsets = _offsets(batch)
                first, wanted = offsets[-1] + 1, offsets.searchsorted(end)
                if wanted:
                    yield batch[:wanted], offsets[:wanted]
                heard = time.monotonic()
            elif time.monotonic() - heard > PATIENCE * self.kafka.broker_timeout:
                raise HrsError(f"Kafka stopped sending {self.name}, partition {partition}")
            if ended:
                return

    def _is_the_end(self, message: Message, partition: int) -> bool:
        error = message.error()
        if error and error.code() != KafkaError._PARTITION_EOF and not error.retriable():
            raise HrsError(f"cannot read {self.name}: {describe(error, self.kafka)}")
        is_end = bool(error and error.code() == KafkaError._PARTITION_EOF)
        return is_end and message.partition() == partition


def _offsets(batch: list[Any]) -> Ints:
    first, last = batch[0].offset(), batch[-1].offset()
    if last - first == len(batch) - 1:
        return np.arange(first, last + 1)
    return np.fromiter(map(Message.offset, batch), np.int64, len(batch))
