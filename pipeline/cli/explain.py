"""`hrs explain`."""

import functools
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from pipeline.urls.settings import NamingSettings

if TYPE_CHECKING:
    from pipeline.explain.source import IntensitySource
    from pipeline.explain.subject import Subject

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

    VIDEO is an id, or the URL of any part. With a trace and --capacity, the job is run over that
    trace. Otherwise the answer is what the job on --brokers, or `hrs serve`, has published. If a
    file has VIDEO's name, give the trace with --input.
    """
    from pipeline.explain.source import IntensitySource
    from pipeline.explain.subject import Subject
    from pipeline.explain.text import listing_in_words
    from pipeline.traces.times.moments import read_moment

    if plot and video is None:
        raise HrsError("--plot draws one video: name it, as in `hrs explain VIDEO`")
    if plot:
        check_writable(plot, paths)
    if video is not None:
        warn_unused("with a VIDEO", "top")
    until = None if at is None else read_moment(at, trace.timezone, "--at")
    subject = None if video is None else Subject(video, trace)
    source = IntensitySource(trace.edge or None, until, subject.ids if subject else (), bool(plot))
    if paths and cache:
        warn_unused("with a trace", KafkaSettings)
        warn_unused("on an explanation", "delay", "contents_hours")
        source.from_trace(read_trace(paths, trace, "Running", cache), model, cache)
    elif (kafka.brokers or is_served(local)) and not paths:
        why = "without a trace: the answer comes from what the job published"
        used: tuple[str, ...] = ("edge", "timezone") if at else ("edge",)
        used += (
            (*NamingSettings.__struct_fields__, "per_host") if subject and subject.is_url else ()
        )
        warn_unused(why, TraceSettings, CacheSettings, ModelSettings, but=used)
        if kafka.brokers:
            source.from_topic(kafka)
        else:
            topic = functools.partial(local_topic, local)
            source.from_topics(
                lambda name, edge: topic(name).read(edge, True), lambda name: topic(name).name
            )
    else:
        raise HrsError(
            "give either --input TRACE with --capacity, or --brokers, or `hrs serve`'s --config"
        )

    now = None if paths or at else time.time()
    if subject:
        _explain_video(subject, source, bool(paths), now, as_json, plot)
    else:
        listing = source.history.ranking().listing(top, NEAR_CUTOFF)
        click.echo(msgspec.json.encode(listing) if as_json else listing_in_words(listing, now))


def _explain_video(
    subject: "Subject",
    source: "IntensitySource",
    is_trace: bool,
    now: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    from pipeline.explain.text import in_words, standing_in_words

    history, decided = source.history, source.decided
    video = next((id for id in subject.ids if history.knows(id) or decided.knows(id)), None)
    if video is None:
        raise HrsError(_unknown(subject, source, is_trace, now))
    if subject.is_guessed and video != subject.name:
        click.echo(f"The URL seems to be of {video!r}; --video-paths would tell.", err=True)
    latest = decided.standing(video, source.edge, subject.part_of(video))
    if e := history.explain(video):
        fields = vars(e) | ({} if is_trace else {"latest": latest})
        click.echo(msgspec.json.encode(fields) if as_json else in_words(e, latest, now))
    elif latest:
        why = ["It is too new for the model's figures, which are published at each tick."]
        fields = vars(latest) | {"latest": latest}
        click.echo(msgspec.json.encode(fields) if as_json else standing_in_words(latest, now, why))
    if not (e or latest) or (plot and not e):
        raise HrsError(f"the job has published no figures for {video!r} yet")
    if plot and e:
        from pipeline.explain.plot import write_plot

        write_plot(plot, history.timeline, e)


def _unknown(
    subject: "Subject", source: "IntensitySource", is_trace: bool, now: float | None
) -> str:
    """Claim no more than is known: a video that is missing here may well have been requested."""
    from pipeline.explain.text import moment_text

    video, edge = subject.ids[-1], source.edge
    if subject.is_guessed:
        text = f"no video that the job has named at edge {edge!r} fits the URL"
        text += "; give the job's --video-paths or --video-pattern"
    elif subject.is_url and len(subject.ids) == 1:
        return f"{subject.name!r} is no video's URL by --video-paths or --video-pattern"
    elif is_trace and not source.is_requested:
        return f"{video!r} is not cached: the trace has no request for it at edge {edge!r}"
    else:
        text = f"{video!r} is not cached at edge {edge!r}, and the job has not named it"
    if is_trace:
        return text
    if tick := source.history.latest:
        last = moment_text(tick.time, now)
        return f"{text}. Its figures are as of {last}, and requests since then are not in them"
    return f"{text}. Its first figures come at its next tick"
