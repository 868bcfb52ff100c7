"""Give the flow its source and sinks: Kafka's, or a file's."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bytewax.dataflow import Dataflow
from bytewax.inputs import Source

from pipeline.files import check_writable
from pipeline.flow import Sinks, build_flow
from pipeline.job.file_sink import FileSink
from pipeline.job.kafka_feed import KafkaFeed
from pipeline.job.kafka_sink import KafkaSink, keyed_by_edge, keyed_by_partition
from pipeline.job.plan import Plan
from pipeline.job.reports import ReportSink
from pipeline.job.source import Feed, RequestSource
from pipeline.job.status import Status, Stored
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.writer import Writer
from pipeline.model_file import read_model

if TYPE_CHECKING:
    from pipeline.traces.reader import Trace


class Wiring:
    """Checks on creation what can be checked before the flow starts. Only process 0 reads."""

    def __init__(self, plan: Plan) -> None:
        self._plan, job = plan, plan.job
        self._trained = read_model(Path(job.init), plan.model) if job.init else None
        self.trace = _open_trace(plan) if job.input and job.process_id == 0 else None
        if not job.input:
            names = ["requests", "decisions", "rejected", *["intensities"] * job.intensities]
            Cluster(plan.kafka).create_missing(map(plan.kafka.topic, names), plan.topics.partitions)

    def flow(
        self,
        status: Status,
        stop: threading.Event,
        resuming: bool,
        wrap_source: Callable[[RequestSource], Source[Any]] = lambda source: source,
        **options: Any,
    ) -> Dataflow:
        """`options` are passed on to `build_flow`."""
        plan, reports = self._plan, ReportSink(status, self._plan.job.process_id == 0)
        if plan.job.input:
            file = FileSink(plan.output, durable=plan.state_folder is not None)
            if self.trace:
                file.start(resuming)
            sinks = Sinks(file, reports=reports)
        else:
            writer, topic = Writer(plan.kafka), plan.kafka.topic
            intensities = KafkaSink(writer, topic("intensities"), keyed_by_edge)
            sinks = Sinks(
                KafkaSink(writer, topic("decisions"), keyed_by_edge),
                intensities if plan.job.intensities else None,
                KafkaSink(writer, topic("rejected"), keyed_by_partition),
                reports,
            )
        source = RequestSource(
            functools.partial(self._feed, status), plan.job, status, stop, plan.cache.parts
        )
        return build_flow(
            wrap_source(source), sinks, plan.model, plan.cache, self._trained, **options
        )

    def _feed(self, status: Status, stored: Stored | None) -> Feed:
        if self.trace is None:
            return KafkaFeed(self._plan.kafka, self._plan.job, status, stored)
        from pipeline.job.file_feed import FileFeed

        return FileFeed(self.trace, status, stored)


def _open_trace(plan: Plan) -> "Trace":
    # Imported here, because a job on Kafka has no use for the time and memory that Arrow takes.
    from pipeline.traces.reader import Trace

    trace = Trace(plan.inputs, plan.trace)
    if plan.output:
        check_writable(plan.output, trace.paths)
    return trace
