"""Give the flow its source and sinks: Kafka's, or a file's."""

import functools
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import bytewax.operators as op
from bytewax.dataflow import Dataflow

from pipeline.files import check_writable
from pipeline.flow import Sinks, Steps, build_flow
from pipeline.job.file_sink import FileSink
from pipeline.job.kafka_feed import KafkaFeed
from pipeline.job.kafka_output import KafkaOutput
from pipeline.job.plan import Plan
from pipeline.job.reports import ReportSink
from pipeline.job.source import Feed, RequestSource
from pipeline.job.status import Status, Stored
from pipeline.model_file import read_model

if TYPE_CHECKING:
    from pipeline.traces.reader import Trace


class Wiring:
    """Checks on creation what can be checked before the flow starts. Only process 0 reads."""

    def __init__(self, plan: Plan) -> None:
        self._plan, job = plan, plan.job
        self._trained = read_model(Path(job.init), plan.model) if job.init else None
        self.trace = _open_trace(plan) if job.input and job.process_id == 0 else None
        self._output = None if job.input else KafkaOutput(plan, plan.kafka.topic("requests"))

    def flow(
        self, status: Status, stop: threading.Event, resuming: bool, steps: Steps = op
    ) -> Dataflow:
        plan, reports = self._plan, ReportSink(status, self._plan.job.process_id == 0)
        if self._output is None:
            file = FileSink(plan.output, durable=plan.state_folder is not None)
            if self.trace:
                file.start(resuming)
            sinks = Sinks(file, reports=reports)
        else:
            sinks = self._output.sinks(reports)
        source = RequestSource(
            functools.partial(self._feed, status), plan.job, status, stop, plan.cache.parts
        )
        return build_flow(source, sinks, plan.model, plan.cache, self._trained, steps)

    def close(self) -> None:
        if self._output:
            self._output.close()

    def _feed(self, status: Status, stored: Stored | None) -> Feed:
        if self._output:
            return KafkaFeed(self._plan.kafka, self._plan.job, status, stored, self._output.report)
        from pipeline.job.file_feed import FileFeed

        assert self.trace
        return FileFeed(self.trace, status, stored)


def _open_trace(plan: Plan) -> "Trace":
    # Imported here, because a job on Kafka has no use for the time and memory that Arrow takes.
    from pipeline.traces.reader import Trace

    trace = Trace(plan.inputs, plan.trace)
    if plan.output:
        check_writable(plan.output, trace.paths)
    return trace
