"""Run the job, or this process's share of it, until the input ends or a signal stops it."""

import contextlib
import logging
import threading
from collections.abc import Callable
from datetime import timedelta

from bytewax.run import cli_main

from pipeline.errors import HrsError
from pipeline.flow import EDGE_STEP
from pipeline.job.checkpoints.checkpointer import Checkpointer
from pipeline.job.checkpoints.steps import CheckpointedSteps
from pipeline.job.memory import tune_memory
from pipeline.job.plan import Plan
from pipeline.job.state import State
from pipeline.job.status import Status
from pipeline.job.summary import print_summary, show_progress
from pipeline.job.wiring import Wiring
from pipeline.progress import progress_bar, report_skipped

log = logging.getLogger(__name__)


def run_process(
    plan: Plan,
    state: State | None,
    stop: threading.Event,
    agree_on_homes: Callable[[], list[int]] | None = None,
) -> Status:
    """Process 0 completes the checkpoints, serves the metrics, and has the whole job's status.

    `agree_on_homes` returns the process of each group of edges, the same in all processes.
    """
    job, status, wiring = plan.job, Status(), Wiring(plan)
    first = job.process_id == 0
    resuming = first and state is not None and state.prepare(plan.source, plan.state_shaping)
    if state and resuming:
        log.info("resuming from %s%s", state.folder, ", so --init is not used" * bool(job.init))

    def on_progress(share: float) -> None:
        status.progress = share
        if stop.is_set():
            raise HrsError("stopped while reading the trace")

    with contextlib.ExitStack() as stack:
        if first and job.metrics_address:
            from pipeline.job.metrics import serve_metrics

            stack.enter_context(serve_metrics(job.metrics_address, status))
        if first:
            stack.enter_context(show_progress(status, progress_bar()))
        if wiring.trace:
            wiring.trace.load(on_progress)
        tune_memory()
        checkpointer = Checkpointer(plan, state)
        homes = {EDGE_STEP: agree_on_homes()} if agree_on_homes else {}
        steps = CheckpointedSteps(checkpointer, plan.model.key_groups, homes)
        cli_main(
            wiring.flow(status, stop, resuming, steps=steps),
            process_id=job.process_id if job.addresses else None,
            addresses=list(job.addresses) or None,
            epoch_interval=timedelta(seconds=job.checkpoint_interval),
            recovery_config=checkpointer.recovery(),
        )
        checkpointer.finish()
        wiring.close()
    if wiring.trace:
        report_skipped(wiring.trace)
    return status


def conclude(plan: Plan, status: Status) -> None:
    print_summary(plan, status)
    if plan.job.process_id == 0 and plan.job.input and not status.finished:
        log.warning(
            "stopped before the end of the trace, so %s and the summary are partial: %s",
            plan.output or "the decisions",
            "run the same command to go on"
            if plan.state_folder
            else "run it again, and with --state FOLDER a stopped run can go on",
        )
