"""`hrs pin`."""

import contextlib
import time
from datetime import UTC, datetime
from typing import Annotated

import click
from msgspec import Meta, Struct

from pipeline.cli.decisions import local_topic
from pipeline.cli.options import with_settings
from pipeline.errors import HrsError
from pipeline.job.settings import LogSettings, StateSettings
from pipeline.kafka.settings import KafkaSettings

EXPIRED = 1.0  # as the end of a pin, any time in the past removes it


class TimeSettings(Struct, frozen=True, kw_only=True):
    timezone: Annotated[str, Meta(description="The zone of an --until that states none.")] = "UTC"


@click.command()
@click.argument("videos", metavar="VIDEO...", nargs=-1, required=True)
@click.option("--until", metavar="TIME", help="The pin's end: a date, Unix seconds or +6h.")
@click.option("--unpin", is_flag=True, help="Remove the pin now.")
@click.option(
    "--edge", "edges", metavar="NAME", multiple=True, help="Only this edge, not all; repeatable."
)
@click.option("--size", metavar="SIZE", help="The room to reserve for each video, such as 4GB.")
@with_settings(times=TimeSettings, kafka=KafkaSettings, local=StateSettings, logs=LogSettings)
def pin(
    videos: tuple[str, ...],
    until: str | None,
    unpin: bool,
    edges: tuple[str, ...],
    size: str | None,
    times: TimeSettings,
    kafka: KafkaSettings,
    local: StateSettings,
    logs: LogSettings,
) -> None:
    """Keep videos in the cache until a time, whether or not they are requested.

    The job admits a pinned video whole, and counts it against the edge's capacity. Pinning again
    replaces the end time. Without --brokers, the pin goes to `hrs serve`.
    """
    from operators.records import ALL_EDGES, Requests
    from pipeline.edge.validation import checked_bytes
    from pipeline.messages.requests import MAX_EDGE_LENGTH, MAX_VIDEO_LENGTH, encode

    if unpin == (until is not None):
        raise HrsError("give either --until TIME, to pin, or --unpin")
    if unpin and size:
        raise HrsError("--size has no meaning with --unpin")
    _check_names("VIDEO", videos, MAX_VIDEO_LENGTH)
    _check_names("--edge", edges, MAX_EDGE_LENGTH)
    end = EXPIRED if until is None else _future_time(until, times.timezone)
    pairs = [(video, edge) for video in videos for edge in edges or [ALL_EDGES]]
    pins = Requests.of(
        time=[time.time()] * len(pairs),
        video=[video for video, _ in pairs],
        edge=[edge for _, edge in pairs],
        size=checked_bytes("--size", size) if size else 0,
        pinned_until=end,
    )

    if kafka.brokers:
        _send(kafka, encode(pins), pins.video.tolist())
    else:
        with contextlib.closing(local_topic(local, "requests")) as topic:
            topic.append(encode(pins), durable=True)
    where = ", ".join(edges) or "every edge"
    what = "Unpinned {} at {}." if unpin else "Pinned {} at {} until {:%Y-%m-%d %H:%M:%S} UTC."
    click.echo(what.format(", ".join(videos), where, datetime.fromtimestamp(end, UTC)))


def _send(kafka: KafkaSettings, values: list[bytes], keys: list[str]) -> None:
    from pipeline.kafka.admin import Admin
    from pipeline.kafka.producer import ReliableProducer

    topic = kafka.topic("requests")
    if not Admin(kafka).partitions(topic):
        raise HrsError(
            f"there is no topic {topic}, from which the job would read the pin: check "
            "--topic-prefix. A job that reads --topic takes no pins"
        )
    producer = ReliableProducer(kafka)
    producer.send(topic, values, keys)
    producer.confirm()


def _check_names(what: str, names: tuple[str, ...], longest: int) -> None:
    for name in names:
        if not (0 < len(name) <= longest and name.isprintable()):
            raise HrsError(
                f"{what} is {name[:80]!r}, but expected 1 to {longest} printable characters"
            )


def _future_time(text: str, timezone: str) -> float:
    from pipeline.messages.requests import MAX_TIME
    from pipeline.traces.times.moments import read_moment

    moment = read_moment(text, timezone, "--until")
    if moment <= time.time():
        raise HrsError(
            f"--until: {text!r} has passed, in {timezone}. To remove a pin, give --unpin"
        )
    if moment >= MAX_TIME:
        raise HrsError(f"--until: {text!r} is after the year 2286")
    return moment
