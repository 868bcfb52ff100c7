"""Runs the agent in a thread, and the job in the main one. If either ends, so does the other."""

import contextlib
import dataclasses
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from msgspec.structs import replace

from operators.stream.schedule import HOUR
from pipeline.edge.agent import agent
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.site import Site
from pipeline.errors import HrsError
from pipeline.flow import Sinks
from pipeline.job.checkpoint.store import lock_state
from pipeline.job.config import RunConfig
from pipeline.job.monitoring.metrics import serve_metrics
from pipeline.job.monitoring.reports import ReportSink
from pipeline.job.monitoring.status import JobStatus, StoredState
from pipeline.job.monitoring.summary import price_of
from pipeline.job.run import run_process
from pipeline.job.source.reorder_buffer import ReorderBuffer
from pipeline.serve.feed import Feed, FeedInput
from pipeline.serve.sink import TopicSink
from pipeline.serve.topics import LocalTopic

USUAL_ADDRESS = "127.0.0.1:9464"

log = logging.getLogger(__name__)


class ServeConfig(RunConfig):
    def __post_init__(self) -> None:
        """It needs neither brokers nor a trace."""

    @property
    def source(self) -> str:
        return "`hrs serve`"


def serve(config: ServeConfig, site: Site, stop: threading.Event) -> JobStatus:
    """Work until `stop` is set. `site` must have no metrics address: the job's serves both."""
    assert config.state_folder
    folder, status, agent_status = config.state_folder, JobStatus(), AgentStatus()
    with contextlib.ExitStack() as stack:
        state = stack.enter_context(lock_state(folder))
        _serve_metrics(stack, config, status, agent_status)
        decisions, feed = LocalTopic(folder, "decisions"), Feed(folder, config.cache.parts, stop)
        decisions.create()
        threads = stack.enter_context(ThreadPoolExecutor(1, "agent"))
        stack.callback(stop.set)
        running = threads.submit(agent.run, site, decisions, feed, stop, status=agent_status)
        running.add_done_callback(lambda _: stop.set())
        quiet = dataclasses.replace(config, job=replace(config.job, metrics_address=None))
        run_process(quiet, state, stop, transport=_Local(config, folder, feed), status=status)
    running.result()
    return status


def _serve_metrics(
    stack: contextlib.ExitStack, config: RunConfig, status: JobStatus, agent_status: AgentStatus
) -> None:
    address = config.job.metrics_address or USUAL_ADDRESS
    try:
        stack.enter_context(serve_metrics(address, status, price_of(config.job), agent_status))
    except HrsError as error:
        if config.job.metrics_address:
            raise
        log.warning("%s. Going on with no live page", error)
    else:
        log.info("the live page, /metrics and /health are at %s", address)


@dataclasses.dataclass(frozen=True)
class _Local:
    """Implements `Transport`."""

    config: RunConfig
    folder: Path
    feed: Feed

    def open_input(self, buffer: ReorderBuffer, stored: StoredState | None) -> FeedInput:
        pins = LocalTopic(self.folder, "requests")
        return FeedInput(self.feed, pins, self.config, buffer, stored)

    def sinks(self, reports: ReportSink, resuming: bool) -> Sinks:
        # Long enough to hold a `contents` message, and a tick, at all times.
        hours = 2 * max(self.config.cache.contents_hours, self.config.model.tick_hours)
        decisions, intensities = (
            TopicSink(LocalTopic(self.folder, topic), hours * HOUR)
            for topic in ("decisions", "intensities")
        )
        return Sinks(decisions, intensities if self.config.job.intensities else None, None, reports)

    def close(self) -> None:
        """Bytewax closes the input and the sinks."""
