"""Run the job, or this process's share of it, until the input ends or a signal stops it."""

import contextlib
import logging
import threading
from collections.abc import Callable
from datetime import timedelta

from bytewax.run import cli_main

from pipeline.common.progress import progress_bar, show_warnings
from pipeline.errors import HrsError
from pipeline.flow import EDGE_STEP
from pipeline.job.checkpoint.coordinator import Checkpointer
from pipeline.job.checkpoint.operators import CheckpointedSteps
from pipeline.job.checkpoint.store import StateFolder
from pipeline.job.config import RunConfig
from pipeline.job.connectors import Connectors, Transport
from pipeline.job.memory import tune_memory
from pipeline.job.monitoring.progress import show_progress
from pipeline.job.monitoring.status import JobStatus
from pipeline.job.monitoring.summary import price_of, print_summary
from pipeline.job.sizing import log_estimate

log = logging.getLogger(__name__)


def run_process(
    config: RunConfig,
    state: StateFolder | None,
    stop: threading.Event,
    edge_assignment: Callable[[], list[int]] | None = None,
    transport: Transport | None = None,
    status: JobStatus | None = None,
) -> JobStatus:
    """Process 0 completes the checkpoints, serves the metrics, and has the whole job's status.

    `edge_assignment` returns the process of each key group of edges, the same in all processes.
    """
    job, status = config.job, status or JobStatus()
    connectors = Connectors(config, transport=transport)
    first = job.process_id == 0
    resuming = first and state is not None and state.prepare(config.source, config.state_shaping)
    if state and resuming:
        log.info("resuming from %s%s", state.folder, ", so --init is not used" * bool(job.init))

    if first and not job.input:
        hosts = {address.rpartition(":")[0] for address in job.addresses}
        log_estimate(config.cache, job.process_count, len(hosts) or 1)

    def on_progress(share: float) -> None:
        status.progress = share
        if stop.is_set():
            raise HrsError("stopped while reading the trace")

    with contextlib.ExitStack() as stack:
        if first and job.metrics_address:
            from pipeline.job.monitoring.metrics import serve_metrics

            stack.enter_context(serve_metrics(job.metrics_address, status, price_of(job)))
        if first:
            stack.enter_context(show_progress(status, progress_bar()))
        if connectors.trace:
            connectors.trace.load(on_progress)
        tune_memory()
        checkpointer = Checkpointer(config, state)
        assignment = {EDGE_STEP: edge_assignment()} if edge_assignment else {}
        steps = CheckpointedSteps(checkpointer, config.model.key_groups, assignment)
        cli_main(
            connectors.flow(status, stop, resuming, steps=steps),
            process_id=job.process_id if job.addresses else None,
            addresses=list(job.addresses) or None,
            epoch_interval=timedelta(seconds=job.checkpoint_interval),
            recovery_config=checkpointer.recovery(),
        )
        checkpointer.finish()
        connectors.close()
    if connectors.trace:
        show_warnings(connectors.trace.report.warnings())
    return status


def print_result(config: RunConfig, status: JobStatus) -> None:
    print_summary(config, status)
    if config.job.process_id == 0 and config.job.input and not status.finished:
        log.warning(
            "stopped before the end of the trace, so %s and the summary are partial: %s",
            config.output or "the decisions",
            "run the same command to go on"
            if config.state_folder
            else "run it again, and with --state FOLDER a stopped run can go on",
        )
