"""`hrs run`."""

import contextlib
import sys
import typing
from typing import Any

import click

from pipeline.cli.given import warn
from pipeline.cli.options import with_settings
from pipeline.cli.run_flags import warn_of_unused_flags
from pipeline.job.cores import usable_cores
from pipeline.job.plan import Plan
from pipeline.job.stopping import exit_on_error, stop_on_signals


@click.command()
@with_settings(**typing.get_type_hints(Plan))
def run(**groups: Any) -> None:
    """Run the job on Kafka (--brokers), or from a trace to a file (--input, --output).

    On Kafka it runs until Ctrl-C or SIGTERM, and the same command resumes from its last checkpoint.
    """
    plan, stop = Plan(**groups), stop_on_signals()
    warn_of_unused_flags(plan)
    _warn_of_processes(plan)
    from pipeline.job.state import lock_state

    process = plan.job.process_id
    folder = plan.state_folder if process == 0 or plan.job.state else None
    locked = lock_state(folder, process) if folder else contextlib.nullcontext()
    with exit_on_error(), locked as state:
        if plan.job.processes > 1:
            from pipeline.job.supervisor import supervise

            sys.exit(supervise(plan, state, stop))
        from pipeline.job.process import conclude, run_process

        conclude(plan, run_process(plan, state, stop))


def _warn_of_processes(plan: Plan) -> None:
    job = plan.job
    if job.processes > (cores := usable_cores()):
        warn(
            f"--processes {job.processes} is more than the {cores} core(s) here: processes spin "
            "while they wait for each other, so this will be slower, and may stall"
        )
    if job.process_id and plan.state_folder and not job.state:
        warn(
            "without --state this process sends its whole state to process 0 at each checkpoint: "
            "give it a folder of its own"
        )
