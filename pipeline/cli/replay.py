"""`hrs replay`."""

import hashlib
import os
import signal
import threading
import time
from pathlib import Path

import click
from msgspec.structs import replace

from pipeline.cli.arguments import takes_trace
from pipeline.cli.flag_warnings import warn, warn_unused
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import warn_if_all_name_their_edge, with_progress
from pipeline.errors import HrsError
from pipeline.job.settings import LogSettings
from pipeline.kafka.settings import KafkaSettings, ReplaySettings, TopicSettings
from pipeline.traces.settings import PositionSettings, TraceSettings

POSITIONS = Path(".hrs-state")


@click.command()
@takes_trace()
@click.option("--follow", is_flag=True, help="Tail one growing log, across rotation, until Ctrl-C.")
@click.option(
    "--from-end", is_flag=True, help="With --follow and no position yet, skip the old lines."
)
@with_settings(
    kafka=KafkaSettings,
    topics=TopicSettings,
    pace=ReplaySettings,
    trace=TraceSettings,
    keeping=PositionSettings,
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
    keeping: PositionSettings,
    logs: LogSettings,
) -> None:
    """Send a trace to the topic PREFIX.requests, in time order and keyed by video."""
    if follow and (len(paths) > 1 or pace.speed):
        raise HrsError("--follow takes one log, and no --speed")
    if from_end and not follow:
        raise HrsError("--from-end needs --follow")
    started = time.monotonic()
    if follow:
        sent = _follow(paths[0], trace, kafka, topics.partitions, keeping, from_end)
    else:
        warn_unused("without --follow", PositionSettings)
        sent = _send(paths, trace, kafka, topics.partitions, pace.speed)
    seconds = time.monotonic() - started
    click.echo(f"Sent {sent:,} requests to {kafka.topic('requests')} in {seconds:.1f} s.")


def _send(
    paths: tuple[Path, ...],
    settings: TraceSettings,
    kafka: KafkaSettings,
    partitions: int,
    speed: float | None,
) -> int:
    from pipeline.kafka.replay import Replay, paced
    from pipeline.traces.reader import Trace

    # Positions go with every part, so that the job can be run with --partial or without.
    trace = Trace(paths, replace(settings, partial=settings.parts))
    sender, batches = Replay(kafka, partitions, settings.parts), with_progress(trace, "Replaying")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sender.send(paced(batches, speed) if speed else batches)
    except KeyboardInterrupt:
        raise HrsError(f"stopped after about {sender.sent:,} requests") from None
    warn_if_all_name_their_edge(trace)
    return sender.sent


def _follow(
    path: Path,
    settings: TraceSettings,
    kafka: KafkaSettings,
    partitions: int,
    keeping: PositionSettings,
    from_end: bool,
) -> int:
    from pipeline.tailing.kafka_sink import KafkaSink
    from pipeline.tailing.shipping import send_log

    stop = threading.Event()

    def stop_once(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait for Kafka

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop_once)
    sink = KafkaSink(kafka, settings.parts, _position_file(path, kafka, keeping), partitions)
    send_log(path, settings, sink, stop, from_end)
    return sink.sent


def _position_file(path: Path, kafka: KafkaSettings, keeping: PositionSettings) -> Path | None:
    """By default each log has its own position for each topic that it is sent to."""
    if str(path) == "-" or (path.exists() and not path.is_file()):
        warn_unused("with a pipe", PositionSettings)
        return None
    if keeping.position:
        return Path(keeping.position)
    if not os.access(POSITIONS if POSITIONS.exists() else ".", os.W_OK):
        warn(f"the position is not kept, as {POSITIONS} cannot be written: give --position FILE")
        return None
    digest = hashlib.sha256(os.fsencode(path.absolute())).hexdigest()[:8]
    return POSITIONS / f"{kafka.topic_prefix}+{digest}.position"
