"""`hrs explain`."""

import functools
import os
from pathlib import Path
from typing import Any

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings
from pipeline.cli.arguments import prints_to_output, takes_trace
from pipeline.cli.decisions import is_served, local_topic
from pipeline.cli.flag_warnings import given, warn_unused
from pipeline.cli.options import Command, with_settings
from pipeline.cli.trace_input import read_trace
from pipeline.common.files import check_writable
from pipeline.errors import HrsError
from pipeline.job.settings import StateSettings
from pipeline.kafka.settings import KafkaSettings
from pipeline.traces.settings import TraceSettings

NEAR_CUTOFF = 5


def _video_or_trace(command: Command) -> Command:
    """Treat the first argument as a trace, not a video, if it is a file and no trace is given."""

    @functools.wraps(command)
    def wrapper(video: str | None, paths: tuple[Path, ...], **others: Any) -> Any:
        is_live = not paths and others["capacity"] is None and (given("brokers") or given("state"))
        has_trace = click.get_current_context().params["inputs"]
        if video and not (is_live or has_trace) and (video == "-" or os.path.exists(video)):  # noqa: PTH110
            paths = (Path(video), *paths)
            video = None
        return command(video=video, paths=paths, **others)

    return wrapper


@click.command()
@click.argument("video", required=False)
@takes_trace(required=False)
@_video_or_trace
@prints_to_output
@click.option(
    "--at",
    metavar="TIME",
    help="Explain as of a date in --timezone, Unix seconds or -2h.  [default: the end]",
)
@click.option(
    "--top",
    type=click.IntRange(1),
    default=10,
    metavar="NUMBER",
    show_default=True,
    help="Top videos to list.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also draw VIDEO's history and what is kept of it, as .png, .svg or .pdf.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not words.")
@with_settings(
    "cache",
    trace=TraceSettings,
    kafka=KafkaSettings,
    local=StateSettings,
    cache=CacheSettings,
    model=ModelSettings,
)
def explain(
    video: str | None,
    paths: tuple[Path, ...],
    at: str | None,
    top: int,
    plot: Path | None,
    as_json: bool,
    trace: TraceSettings,
    kafka: KafkaSettings,
    local: StateSettings,
    cache: CacheSettings | None,
    model: ModelSettings,
) -> None:
    """List an edge's top videos and those near the cut-off, or say why VIDEO is cached or not.

    With a trace and --capacity, the job is run over that trace. Otherwise the answer is what
    the job on --brokers, or `hrs serve`, published at its latest tick. If a file has VIDEO's name,
    give the trace with --input.
    """
    from pipeline.explain.source import IntensitySource
    from pipeline.explain.text import in_words, listing_in_words
    from pipeline.traces.times.moments import read_moment

    if plot and video is None:
        raise HrsError("--plot draws one video: name it, as in `hrs explain VIDEO`")
    if plot:
        check_writable(plot, paths)
    if video is not None:
        warn_unused("with a VIDEO", "top")
    until = None if at is None else read_moment(at, trace.timezone, "--at")
    source = IntensitySource(trace.edge or None, until, followed=video if plot else None)
    if paths and cache:
        warn_unused("with a trace", KafkaSettings)
        warn_unused("on an explanation", "delay", "contents_hours")
        history = source.from_trace(read_trace(paths, trace, "Running", cache), model, cache)
    elif (kafka.brokers or is_served(local)) and not paths:
        why = "without a trace: the answer comes from what the job published"
        used = ("edge", "timezone") if at else ("edge",)
        warn_unused(why, TraceSettings, CacheSettings, ModelSettings, but=used)
        if kafka.brokers:
            history = source.from_topic(kafka)
        else:
            topic = functools.partial(local_topic, local)
            history = source.from_topics(
                lambda name, edge: topic(name).read(edge, True), lambda name: topic(name).name
            )
    else:
        raise HrsError(
            "give either --input TRACE with --capacity, or --brokers, or `hrs serve`'s --config"
        )

    if video is None:
        listing = history.ranking().listing(top, NEAR_CUTOFF)
        click.echo(msgspec.json.encode(listing) if as_json else listing_in_words(listing))
        return
    explanation = history.explain(video)
    if explanation is None:
        raise HrsError(f"{video!r} is not cached: the edge has had no request for it")
    click.echo(msgspec.json.encode(explanation) if as_json else in_words(explanation))
    if plot:
        from pipeline.explain.plot import write_plot

        write_plot(plot, history.timeline, explanation)
