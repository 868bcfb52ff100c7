"""A time range of a Kafka topic as a trace. No group is joined, and no offset is stored."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END

from pipeline.errors import HrsError
from pipeline.kafka.admin import Admin
from pipeline.kafka.consumer import Records, TopicReader, first_records
from pipeline.kafka.offsets import find_offsets
from pipeline.kafka.settings import KafkaSettings
from pipeline.traces.diagnostics.report import FileReport, TraceReport
from pipeline.traces.formats.layout import NO_HEADER
from pipeline.traces.record_lines import RecordReader
from pipeline.traces.rows import LATE, RowMaker, with_lines
from pipeline.traces.settings import TraceSettings
from pipeline.traces.sources import OnProgress, Rows

BATCH = 20_000
WAIT_SECONDS = 0.02
MOST_TIMEOUTS = 5  # times --broker-timeout, without a record
SKEW_SECONDS = 3600  # by which Kafka's stamp on a record may precede the record's own time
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

    def read(self, settings: TraceSettings, report: TraceReport, on_progress: OnProgress) -> Rows:
        maker = RowMaker(settings, learns=False)
        ranges = self._offset_ranges(maker.start)
        count = len(ranges)
        heads = first_records(self.kafka, self.topic, count).values
        wants_keys = settings.edge_from == "key"
        with closing(TopicReader(self.kafka, self.topic, 1, wants_keys)) as consumer:
            for number, span in enumerate(ranges):
                file = Partition(report, f"{self.topic}, partition {number}", number)
                report.files.append(file)
                reader, late = RecordReader(maker, file, settings, NO_HEADER), 0
                reader.look_for_header(heads)
                for records in self._batches(consumer, number, span):
                    offsets, late_before = records.offsets, report.skipped[LATE]
                    rows, faults = reader.read(records.values, records.keys or None, offsets)
                    for row, (reason, value) in faults.items():
                        file.skip(reason, [offsets[row]], [value] * (value is not None))
                    yield with_lines(rows, offsets[rows["line"].to_numpy()]), file
                    on_progress((number + (offsets[-1] - span.start) / len(span)) / count)
                    late = 0 if len(rows) else late + report.skipped[LATE] - late_before
                    if late >= ENOUGH_LATE:
                        report.notes["until"] = (
                            f"A partition was read only until {ENOUGH_LATE:,} records in a row "
                            "were after --until."
                        )
                        break
        maker.finish()

    def _offset_ranges(self, start: float) -> list[range]:
        """Return each partition's offsets, from the first that may be of `start` or later."""
        if not (count := Admin(self.kafka).partitions(self.topic)):
            raise HrsError(f"there is no topic {self.topic} at {self.kafka.brokers}")
        at = int(1000 * (start - SKEW_SECONDS)) if start > SKEW_SECONDS else OFFSET_BEGINNING
        firsts, ends = (find_offsets(self.kafka, self.topic, count, a) for a in (at, OFFSET_END))
        return [range(ends[p] if firsts[p] < 0 else firsts[p], ends[p]) for p in range(count)]

    def _batches(self, consumer: TopicReader, partition: int, span: range) -> Iterator[Records]:
        consumer.limits = {partition: span.stop}
        consumer.seek(partition, span.start)
        consumer.fetch_only({partition})
        place, last_record = f"{self.name}, partition {partition}", time.monotonic()
        while span and not consumer.has_reached(partition, span.stop):
            if (records := consumer.read(BATCH, WAIT_SECONDS)).values:
                yield records
                last_record = time.monotonic()
            elif partition in consumer.lost:
                raise HrsError(f"records of {place} expired while it was read; give a later --from")
            elif time.monotonic() - last_record > MOST_TIMEOUTS * self.kafka.broker_timeout:
                raise HrsError(f"Kafka stopped sending {place}")
