"""`hrs run`, and its warnings of flags that have no effect."""

import contextlib
import sys
import typing
from typing import Any

import click

from operators.settings import parse_capacity
from pipeline.cli.flag_warnings import warn, warn_unused
from pipeline.cli.options import with_settings
from pipeline.common.cores import usable_cores
from pipeline.common.signals import stop_on_signals
from pipeline.job.config import RunConfig
from pipeline.kafka.settings import KafkaSettings, TopicSettings
from pipeline.traces.settings import TraceSettings

AWAITING = ("idle_timeout", "transaction_wait")


@click.command()
@with_settings(**typing.get_type_hints(RunConfig))
def run(**groups: Any) -> None:
    """Run the job on Kafka (--brokers), or from a trace to a file (--input, --output).

    On Kafka it runs until Ctrl-C or SIGTERM, and the same command resumes from its last checkpoint.
    """
    config, stop = RunConfig(**groups), stop_on_signals()
    warn_of_unused_flags(config)
    _warn_of_processes(config)
    from pipeline.job.checkpoint.store import lock_state
    from pipeline.job.failures import exit_on_error

    process = config.job.process_id
    folder = config.state_folder if process == 0 or config.job.state else None
    locked = lock_state(folder, process) if folder else contextlib.nullcontext()
    with exit_on_error(), locked as state:
        if config.job.processes > 1:
            from pipeline.job.supervisor import supervise

            sys.exit(supervise(config, state, stop))
        from pipeline.job.run import print_result, run_process

        print_result(config, run_process(config, state, stop))


def _warn_of_processes(config: RunConfig) -> None:
    job = config.job
    if job.processes > (cores := usable_cores()):
        warn(
            f"--processes {job.processes} is more than the {cores} core(s) here: processes spin "
            "while they wait for each other, so this will be slower, and may stall"
        )
    if job.process_id and config.state_folder and not job.state:
        warn(
            "without --state this process sends its whole state to process 0 at each checkpoint: "
            "give it a folder of its own"
        )


def warn_of_unused_flags(config: RunConfig) -> None:
    _warn_of_input(config)
    _warn_of_model(config)
    if config.state_folder is None:
        warn_unused("without a state folder", "checkpoint_interval", "accept_new_topic")
    if not config.cache.parts:
        warn_unused("without --parts, which measures the savings", "origin_price", "currency")
    elif config.job.origin_price is None:
        warn_unused("without --origin-price", "currency")
    if config.job.process_id:
        warn_unused("here: process 0 serves and prints the totals", "metrics_address", "json")


def _warn_of_input(config: RunConfig) -> None:
    job = config.job
    if job.input:
        on_kafka = ("start", "until_end", "accept_new_topic", "intensities", *AWAITING)
        warn_unused("with a trace", KafkaSettings, TopicSettings, *on_kafka)
        warn_unused("with a trace, which is sorted first", "lateness")
        return
    if not job.topic:
        used = (
            "parts",
            "partial",
            "viewing_gap",
            *["timezone"] * (not isinstance(config.start, str)),
        )
        why = (
            f"on {config.topic}; give it to `hrs replay`, or read the log's own topic with --topic"
        )
        warn_unused(why, TraceSettings, but=used)
    if job.until_end:
        warn_unused("with --until-end", *AWAITING)


def _warn_of_model(config: RunConfig) -> None:
    cache = config.cache
    capacities = map(parse_capacity, (cache.capacity, *cache.edge_capacity.values()))
    if not (cache.saves_bytes or any(capacity.in_bytes for capacity in capacities)):
        warn_unused("with a capacity in videos", "default_size")
