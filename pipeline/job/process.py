"""Run the job, or this process's share of it, until the input ends or a signal stops it."""

import contextlib
import gc
import logging
import threading
from datetime import timedelta
from pathlib import Path

from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from pipeline.errors import HrsError
from pipeline.job.plan import Plan
from pipeline.job.state import State
from pipeline.job.status import Status
from pipeline.job.summary import show_progress
from pipeline.job.wiring import Wiring
from pipeline.progress import progress_bar, report_skipped

# More than a chunk of Kafka messages, which would otherwise set the collector off many times.
GC_ALLOCATIONS = 20_000

log = logging.getLogger(__name__)


def run_process(plan: Plan, state: State | None, stop: threading.Event) -> Status:
    """Process 0 reads the input, keeps the `state`, and is the only one whose status is filled."""
    job, status, wiring = plan.job, Status(), Wiring(plan)
    first = job.process_id == 0
    resuming = state is not None and state.prepare(plan.source, plan.state_shaping)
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
        gc.set_threshold(GC_ALLOCATIONS)
        cli_main(
            wiring.flow(status, stop, resuming),
            process_id=job.process_id if job.addresses else None,
            addresses=list(job.addresses) or None,
            epoch_interval=timedelta(seconds=job.checkpoint_interval),
            recovery_config=_recovery(plan, state),
        )
    if wiring.trace:
        report_skipped(wiring.trace)
    if state:
        state.seal()
    return status


def _recovery(plan: Plan, state: State | None) -> RecoveryConfig | None:
    if plan.state_folder is None:
        return None
    # The other processes send their snapshots to process 0. Bytewax still wants a folder of
    # each, in which to find no database.
    return RecoveryConfig(state.checkpoints if state else Path(__file__).parent)
