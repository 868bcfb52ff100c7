"""`hrs follow`."""

import sys
from typing import TYPE_CHECKING

import click
import msgspec

from pipeline.cli.arguments import prints_to_output
from pipeline.cli.decisions import decision_source
from pipeline.cli.flag_warnings import given, warn
from pipeline.cli.options import with_settings
from pipeline.common.units import time_text
from pipeline.edge.settings import FollowSettings
from pipeline.errors import HrsError
from pipeline.job.settings import LogSettings, StateSettings
from pipeline.kafka.settings import KafkaSettings

if TYPE_CHECKING:
    from pipeline.edge.decisions import DecisionConsumer, SuspendMessage

LAST_TIME = 1e10


@click.command()
@prints_to_output
@with_settings(kafka=KafkaSettings, local=StateSettings, settings=FollowSettings, logs=LogSettings)
def follow(
    kafka: KafkaSettings, local: StateSettings, settings: FollowSettings, logs: LogSettings
) -> None:
    """Print decisions as JSON Lines, from the start of their topic, or what is cached now.

    Without --brokers, they are those of `hrs serve`.
    """
    from pipeline.edge.decisions import DecisionConsumer, SuspendMessage

    if "group.id" in kafka.kafka and given("kafka") == "--kafka":
        warn(
            "--kafka group.id has no effect: `hrs follow` reads from the start, and joins no group"
        )
    source = decision_source(kafka, local)
    follower = DecisionConsumer(source, settings.edge or None)
    suspensions: dict[str, SuspendMessage] = {}
    try:
        for item in follower.messages(settings.until_end or settings.contents):
            if item is None:
                sys.stdout.flush()
                _warn_of_suspensions(suspensions, follower)
            elif isinstance(message := item[1], SuspendMessage):
                suspensions[message.edge] = message
            else:
                follower.apply(message)
                if not settings.contents:
                    _print(item[0])
    except KeyboardInterrupt:
        if settings.contents or settings.until_end:
            raise
        return
    if not follower.mirrors:
        which = f" for the edge {settings.edge!r}" if settings.edge else ""
        nothing = f"{source.name} holds no decision{which}"
        if settings.contents:
            raise HrsError(nothing)
        click.echo(nothing, err=True)
    if settings.contents:
        _print_contents(follower)


def _warn_of_suspensions(latest: dict[str, "SuspendMessage"], follower: "DecisionConsumer") -> None:
    """Report those that still last. They stay off standard output, where every line has a `seq`."""
    while latest:
        edge, message = latest.popitem()
        mirror = follower.mirrors.get(edge)
        if message.lasts_at((mirror and mirror.time) or 0):
            until = time_text(min(message.until, LAST_TIME))
            warn(f"edge {edge!r} is told to remove nothing until {until}: {message.reason}")


def _print_contents(follower: "DecisionConsumer") -> None:
    unknown = []
    for edge, mirror in sorted(follower.mirrors.items()):
        if mirror.in_step and mirror.time is not None:
            head = {
                "type": "contents",
                "v": 1,
                "edge": edge,
                "seq": mirror.seq,
                "time": mirror.time,
            }
            stretches = {"stretches": mirror.stretches} if mirror.stretches else {}
            _print({**head, "part": 1, "parts": 1, "videos": [*mirror.videos], **stretches})
        else:
            unknown.append(repr(edge))
    if unknown:
        raise HrsError(
            f"the cache of {', '.join(unknown)} is unknown: changes are missing from the topic, "
            "and no whole `contents` follows them. A running job sends one now and then, and at "
            "each start."
        )


def _print(message: object) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")
