"""What the commands that take a trace share: the argument, progress and the skipped rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from operators.settings import CacheSettings
from pipeline.cli.flag_warnings import warn_unused
from pipeline.common.progress import progress_bar, show_warnings
from pipeline.kafka.settings import KafkaSettings
from pipeline.traces.diagnostics.report import EXAMPLES
from pipeline.traces.settings import SourceSettings, TraceSettings

if TYPE_CHECKING:
    from operators.records import Requests
    from pipeline.traces.reader import Trace


def open_trace(
    paths: tuple[Path, ...],
    settings: TraceSettings,
    source: SourceSettings,
    kafka: KafkaSettings,
    cache: CacheSettings | None = None,
    examples_kept: int | None = EXAMPLES,
) -> "Trace":
    """Open the files, or else a stretch of --topic. With `cache`, missing sizes get a warning."""
    from pipeline.traces.reader import Trace

    if paths:
        warn_unused("with a trace", SourceSettings, KafkaSettings)
        return Trace(paths, settings, examples_kept, cache)
    if not source.topic:
        raise click.UsageError("Missing argument 'TRACE...', or --topic with --brokers.")
    from pipeline.traces.topic import Topic

    warn_unused("with --topic", "topic_prefix")
    return Trace(Topic(kafka, source.topic), settings, examples_kept, cache)


def read_trace(
    paths: tuple[Path, ...],
    settings: TraceSettings,
    label: str = "Reading",
    cache: CacheSettings | None = None,
) -> Iterator["Requests"]:
    """Open a trace now, so that a wrong path fails early, and return one pass with progress."""
    from pipeline.traces.reader import Trace

    return with_progress(Trace(paths, settings, cache=cache), label)


def with_progress(trace: "Trace", label: str = "Reading") -> Iterator["Requests"]:
    """Yield one pass over a trace under a progress bar. What was skipped is reported first."""
    load_with_progress(trace)
    show_warnings(trace.report.warnings())
    with progress_bar() as bar:
        task = bar.add_task(label, total=1)
        for batch in trace:
            bar.update(task, completed=trace.progress)
            yield batch


def warn_if_all_name_their_edge(trace: "Trace") -> None:
    """Call this where --edge only names the edge of rows that have none."""
    if trace.report.all_name_their_edge:
        warn_unused("here, as every row names its own edge", "edge")


def load_with_progress(trace: "Trace") -> None:
    with progress_bar() as bar:
        task = bar.add_task("Reading and sorting", total=1)
        trace.load(lambda share: bar.update(task, completed=share))
