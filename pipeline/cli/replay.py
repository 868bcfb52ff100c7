"""`hrs replay`."""

import signal
import time
from pathlib import Path

import click

from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import read_trace, trace_argument
from pipeline.errors import HrsError
from pipeline.job.logs import set_up_logs
from pipeline.job.settings import LogSettings
from pipeline.kafka.settings import KafkaSettings, ReplaySettings, TopicSettings
from pipeline.traces.settings import TraceSettings


@click.command()
@trace_argument
@click.option("--follow", is_flag=True, help="Tail one growing log, across rotation, until Ctrl-C.")
@click.option("--from-end", is_flag=True, help="With --follow, skip what the log already holds.")
@with_settings(
    kafka=KafkaSettings,
    topics=TopicSettings,
    pace=ReplaySettings,
    trace=TraceSettings,
    logs=LogSettings,
)
def replay(
    paths: tuple[Path, ...],
    follow: bool,
    from_end: bool,
    kafka: KafkaSettings,
    topics: TopicSettings,
    pace: ReplaySettings,
    trace: TraceSettings,
    logs: LogSettings,
) -> None:
    """Send a trace to the topic PREFIX.requests, in time order and keyed by video."""
    from pipeline.kafka.replay import Replay, paced

    set_up_logs(logs)
    if follow and (len(paths) > 1 or pace.speed):
        raise HrsError("--follow takes one log, and no --speed")
    if from_end and not follow:
        raise HrsError("--from-end needs --follow")
    if follow:
        from pipeline.traces.following.tail import follow_log

        batches = follow_log(paths[0], trace, from_end)
    else:
        batches = read_trace(paths, trace, "Replaying")
    sender, started = Replay(kafka, topics.partitions), time.monotonic()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sender.send(paced(batches, pace.speed) if pace.speed else batches)
    except KeyboardInterrupt:
        if not follow:
            raise HrsError(f"stopped after about {sender.sent:,} requests") from None
    seconds = time.monotonic() - started
    click.echo(f"Sent {sender.sent:,} requests to {sender.topic} in {seconds:.1f} s.")
