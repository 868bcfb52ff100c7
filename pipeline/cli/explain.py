"""`hrs explain`."""

from datetime import UTC, datetime
from pathlib import Path

import click
import msgspec

from operators.settings import CacheSettings, ModelSettings
from pipeline.cli.arguments import prints_to_output, takes_trace
from pipeline.cli.given import warn_other_preset, warn_unused
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import read_trace
from pipeline.errors import HrsError
from pipeline.files import check_writable
from pipeline.kafka.settings import KafkaSettings
from pipeline.traces.settings import TraceSettings


def _moment(text: str) -> float:
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@click.command()
@click.argument("video", required=False)
@takes_trace(required=False)
@prints_to_output
@click.option("--at", type=_moment, metavar="TIME", help="Unix seconds or ISO 8601; else the end.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also draw the intensity over time, as .png, .svg or .pdf.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not words.")
@with_settings(
    "cache", trace=TraceSettings, kafka=KafkaSettings, cache=CacheSettings, model=ModelSettings
)
def explain(
    video: str,
    paths: tuple[Path, ...],
    at: float | None,
    plot: Path | None,
    as_json: bool,
    trace: TraceSettings,
    kafka: KafkaSettings,
    cache: CacheSettings | None,
    model: ModelSettings,
) -> None:
    """Say why VIDEO is cached at --edge, or why not.

    With --input and --capacity, the job is run over that trace. With --brokers, the answer comes
    from what a job has published, as of its latest tick.
    """
    from pipeline.explain.evidence import Evidence
    from pipeline.explain.text import in_words

    if plot:
        check_writable(plot, paths)
    evidence = Evidence(video, trace.edge, at, history=plot is not None)
    if paths and cache:
        warn_unused("with a trace", KafkaSettings)
        warn_other_preset(model)
        ledger = evidence.from_trace(read_trace(paths, trace, "Running"), model, cache)
    elif kafka.brokers and not paths:
        why = "with --brokers: the answer comes from what the job published"
        warn_unused(why, TraceSettings, CacheSettings, ModelSettings, but=("edge",))
        ledger = evidence.from_topic(kafka)
    else:
        raise HrsError("give either --input TRACE with --capacity, or --brokers")
    explanation = ledger.explain()
    if explanation is None:
        raise HrsError(f"{video!r} is not cached: the edge has had no request for it")
    click.echo(msgspec.json.encode(explanation) if as_json else in_words(explanation))
    if plot:
        from pipeline.explain.plot import write_plot

        write_plot(plot, explanation, ledger.history)
