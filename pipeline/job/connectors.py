"""Give the flow its source and sinks: Kafka's, a file's, or those that `hrs serve` brings."""

import difflib
import functools
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import bytewax.operators as op
from bytewax.dataflow import Dataflow

from pipeline.common.files import check_writable
from pipeline.errors import HrsError
from pipeline.flow import Sinks, Steps, build_flow
from pipeline.job.bytewax_internals import check_version
from pipeline.job.config import RunConfig
from pipeline.job.file_sink import FileSink
from pipeline.job.kafka_sink import KafkaOutput
from pipeline.job.monitoring.reports import ReportSink
from pipeline.job.monitoring.status import JobStatus, StoredState
from pipeline.job.source.kafka import KafkaInput
from pipeline.job.source.reader import Input, RequestSource
from pipeline.job.source.reorder_buffer import ReorderBuffer
from pipeline.job.source.rescale import ReaderAssignment
from pipeline.kafka.admin import Admin
from pipeline.model_file import read_model

if TYPE_CHECKING:
    from pipeline.traces.reader import Trace


class Transport(Protocol):
    """Where requests come from, and where decisions go."""

    def open_input(self, buffer: ReorderBuffer, stored: StoredState | None) -> Input: ...

    def sinks(self, reports: ReportSink, resuming: bool) -> Sinks: ...

    def close(self) -> None: ...


class Connectors:
    """Creating it checks all that can be checked before the flow starts."""

    def __init__(
        self, config: RunConfig, one_reader: bool = False, transport: Transport | None = None
    ) -> None:
        """Bytewax's own launcher needs `one_reader`, as it never calls `RequestSource.rescale`."""
        check_version()
        self._config, job = config, config.job
        self._trained = read_model(Path(job.init), config.model) if job.init else None
        self.trace = _open_trace(config) if job.input and job.process_id == 0 else None
        self._assignment = ReaderAssignment(
            job.process_id, 1 if job.input or one_reader else job.process_count
        )
        self._transport = transport or (
            _Files(config, self.trace) if job.input else _Kafka(config, self._assignment)
        )

    def flow(
        self, status: JobStatus, stop: threading.Event, resuming: bool, steps: Steps = op
    ) -> Dataflow:
        config, transport = self._config, self._transport
        source = RequestSource(transport.open_input, config, self._assignment, status, stop)
        reports = ReportSink(status, config.job.process_id == 0, source.backpressure.acknowledge)
        attach, sinks = functools.partial(source.attach, steps), transport.sinks(reports, resuming)
        return build_flow(attach, sinks, config.model, config.cache, self._trained, steps)

    def close(self) -> None:
        self._transport.close()


class _Kafka:
    def __init__(self, config: RunConfig, assignment: ReaderAssignment) -> None:
        _check_topic(config)
        self._config, self._assignment, self._output = config, assignment, KafkaOutput(config)

    def open_input(self, buffer: ReorderBuffer, stored: StoredState | None) -> Input:
        commit = self._output.lease.commit_later
        return KafkaInput(self._config, self._assignment, commit, buffer, stored)

    def sinks(self, reports: ReportSink, resuming: bool) -> Sinks:
        return self._output.sinks(reports)

    def close(self) -> None:
        self._output.lease.release()


class _Files:
    """Only process 0 has the trace."""

    def __init__(self, config: RunConfig, trace: "Trace | None") -> None:
        self._config, self._trace = config, trace

    def open_input(self, buffer: ReorderBuffer, stored: StoredState | None) -> Input:
        from pipeline.job.source.file import FileInput

        assert self._trace
        return FileInput(self._trace, self._config, buffer, stored)

    def sinks(self, reports: ReportSink, resuming: bool) -> Sinks:
        file = FileSink(self._config.output, durable=self._config.state_folder is not None)
        if self._trace:
            file.start(resuming)
        return Sinks(file, reports=reports)

    def close(self) -> None:
        """Bytewax closes the file."""


def _check_topic(config: RunConfig) -> None:
    """Refuse a wrong --start or --topic before any topic is created."""
    _ = config.start
    if config.topic == config.kafka.topic("requests"):
        return
    cluster = Admin(config.kafka)
    if not cluster.partitions(config.topic):
        near = difflib.get_close_matches(config.topic, cluster.topic_names(), 1)
        hint = "".join(f"; did you mean --topic {name}?" for name in near)
        raise HrsError(f"there is no topic {config.topic} at {config.kafka.brokers}{hint}")


def _open_trace(config: RunConfig) -> "Trace":
    # Imported here, because a job on Kafka has no use for the time and memory that Arrow takes.
    from pipeline.job.source.file import open_trace

    trace = open_trace(config, config.trace)
    if config.output:
        check_writable(config.output, trace.paths)
    return trace
