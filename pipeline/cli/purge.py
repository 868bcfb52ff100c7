"""`hrs purge`."""

import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import unquote, urlsplit

import click
from msgspec import Struct

from operators.settings import CacheSettings, about
from pipeline.cli.options import with_settings
from pipeline.common.settings import MissingSettingError, load
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError
from pipeline.job.settings import LogSettings
from pipeline.kafka.settings import KafkaSettings

if TYPE_CHECKING:
    from pipeline.edge.purging.messages import Purge, PurgeChannel

LONGEST_NAME = 2000


class PurgeSettings(Struct, frozen=True, kw_only=True):
    video_paths: Annotated[tuple[str, ...], about("The agents', to tell a URL's video.")] = ()
    video_pattern: Annotated[str | None, about("The agents', to tell a URL's video.")] = None
    shield: Annotated[dict[str, str], about("The job's. A shield is purged before its edges.")] = {}


@click.command()
@click.argument("names", metavar="VIDEO_OR_URL...", nargs=-1)
@click.option(
    "--prefix",
    "prefixes",
    metavar="TEXT",
    multiple=True,
    help="Also all paths that start so, or without a leading /, all ids; repeatable.",
)
@click.option(
    "--edge", "edges", metavar="NAME", multiple=True, help="Only this edge, not all; repeatable."
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, 86_400),
    default=30,
    metavar="SECONDS",
    help="How long to wait for the edges: 30.",
)
@with_settings(settings=PurgeSettings, kafka=KafkaSettings, logs=LogSettings)
def purge(
    names: tuple[str, ...],
    prefixes: tuple[str, ...],
    edges: tuple[str, ...],
    timeout: float,
    settings: PurgeSettings,
    kafka: KafkaSettings,
    logs: LogSettings,
) -> None:
    """Remove videos from the caches, and wait until each edge confirms.

    A URL stands for the whole video that it is a part of. With --brokers the purge goes to every
    agent, and otherwise to the one on this server whose settings --config has. The exit status is
    1 if an edge did not confirm; it purges when its agent is back.
    """
    from pipeline.edge.purging.messages import Purge
    from pipeline.edge.purging.topics import KafkaChannel

    if not names and not prefixes:
        raise HrsError("give a video's id, the URL of one of its parts, or --prefix")
    for name in (*names, *prefixes, *edges):
        if not (0 < len(name) <= LONGEST_NAME and name.isprintable()):
            raise HrsError(f"{name[:80]!r} is not 1 to {LONGEST_NAME:,} printable characters")
    videos = list(dict.fromkeys(_videos(names, settings)))
    tiers = CacheSettings(capacity="1", shield=settings.shield)  # which checks them
    shields = tiers.shields if kafka.brokers else {}
    shield_of = {edge: shield for shield, behind in shields.items() for edge in behind}
    channel = KafkaChannel(kafka) if kafka.brokers else _local_channel(edges)
    order = Purge(
        id=uuid.uuid4().hex,
        time=time.time(),
        videos=videos,
        prefixes=[unquote(_path_of(text)) if _is_url(text) else text for text in prefixes],
        edges=sorted({*edges, *(shield_of[edge] for edge in edges if edge in shield_of)}),
        shield_of=shield_of,
    )
    channel.send(order)
    click.echo(f"Purging {', '.join([*videos, *(f'{text}*' for text in order.prefixes)])}.")
    _await(order, channel, timeout)


def _videos(names: Iterable[str], settings: PurgeSettings) -> Iterable[str]:
    from pipeline.urls.video_paths import VideoPaths

    paths = VideoPaths(settings.video_paths, settings.video_pattern)
    for name in names:
        if not _is_url(name):
            yield name
        elif video := paths.video_of(_path_of(name)):
            yield video
        else:
            raise HrsError(
                f"{_path_of(name)!r} is no video's by --video-paths or --video-pattern. Give the "
                "agent's --config, or purge the path with --prefix"
            )


def _is_url(name: str) -> bool:
    return name.startswith(("/", "http://", "https://"))


def _path_of(url: str) -> str:
    try:
        return url.partition("?")[0] if url.startswith("/") else urlsplit(url).path or "/"
    except ValueError as error:
        raise HrsError(f"{url[:80]!r} is no URL: {error}") from None


def _local_channel(edges: tuple[str, ...]) -> "PurgeChannel":
    from pipeline.edge.backends import site_of
    from pipeline.edge.purging.folder import FolderChannel

    config: Path | None = click.get_current_context().params["config"]
    try:
        settings = load(EdgeSettings, config=config)
    except MissingSettingError:
        raise HrsError("give --brokers, or on one server the agent's --config FILE") from None
    if settings.store == "files":
        raise HrsError("--store files takes no purge: delete the video's folder in cache/")
    if others := sorted(set(edges) - {settings.edge}):
        raise HrsError(f"this server is the edge {settings.edge!r}: {others[0]!r} needs --brokers")
    return FolderChannel(site_of(settings).agent_dir, settings.edge)


def _await(order: "Purge", channel: "PurgeChannel", timeout: float) -> None:
    from pipeline.edge.purging.progress import PurgeProgress

    known = set() if order.edges else channel.edges()
    progress = PurgeProgress(order, known | {*order.shield_of, *order.shield_of.values()})
    deadline = time.monotonic() + timeout
    for reports in channel.reports():
        for report in reports:
            progress.add(report)
        if not reports and (progress.is_over() or time.monotonic() > deadline):
            break
    for line in progress.removed():
        click.echo(line)
    if faults := list(progress.faults()):
        raise HrsError("; ".join(faults) + ". An agent that is down purges when it is back")
