"""What the commands that take a trace share: the argument, progress and the skipped rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.progress import progress_bar, report_skipped
from pipeline.traces.settings import TraceSettings

if TYPE_CHECKING:
    from operators.records import Requests
    from pipeline.traces.reader import Trace

TRACE_PATH = click.Path(allow_dash=True, path_type=Path)
trace_argument = click.argument(
    "paths", metavar="TRACE...", nargs=-1, required=True, type=TRACE_PATH
)


def read_trace(
    paths: "tuple[Path, ...]", settings: TraceSettings, label: str = "Reading"
) -> Iterator["Requests"]:
    """Open a trace now, so that a wrong path fails early, and return one pass with progress."""
    from pipeline.traces.reader import Trace

    return with_progress(Trace(paths, settings), label)


def with_progress(trace: "Trace", label: str = "Reading") -> Iterator["Requests"]:
    """Yield one pass over a trace under a progress bar. What was skipped is reported first."""
    load_with_progress(trace)
    report_skipped(trace)
    with progress_bar() as bar:
        task = bar.add_task(label, total=1)
        for batch in trace:
            bar.update(task, completed=trace.progress)
            yield batch


def load_with_progress(trace: "Trace") -> None:
    with progress_bar() as bar:
        task = bar.add_task("Reading and sorting", total=1)
        trace.load(lambda share: bar.update(task, completed=share))
