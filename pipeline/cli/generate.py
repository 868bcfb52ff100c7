"""`hrs generate`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.cli.arguments import takes_trace
from pipeline.cli.flag_warnings import warn, warn_unused
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import load_with_progress
from pipeline.common.files import check_writable
from pipeline.common.progress import progress_bar, show_warnings
from pipeline.synthetic.settings import GenerateSettings, PlaybackSettings
from pipeline.traces.diagnostics.report import quoted
from pipeline.traces.settings import TraceSettings

if TYPE_CHECKING:
    from operators.records import Requests
    from pipeline.synthetic.playback import Starts


@click.command()
@takes_trace(required=False)
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
    default="-",
    help="The CSV file, gzipped if it ends in .gz.  [default: standard output]",
)
@with_settings(shape=GenerateSettings, habits=PlaybackSettings)
def generate(
    paths: tuple[Path, ...], output: Path, shape: GenerateSettings, habits: PlaybackSettings
) -> None:
    """Write a seeded, generated trace.

    It has Zipf popularity, releases that rise and fade, a daily cycle and several edges.
    With --parts and a TRACE, each request of that trace is played as a viewing instead,
    for the seconds in its columns `watched` and `length` if it has them.
    """
    from pipeline.synthetic import requests as whole_videos
    from pipeline.synthetic.csv_writer import write_csv
    from pipeline.synthetic.playback import generate_parts, play

    if paths and not habits.parts:
        raise click.UsageError("a TRACE is only played, with --parts. To name the output, use -o.")
    if paths:
        warn_unused("with a trace", GenerateSettings, but=("seed",))
        check_writable(output, paths)
        batches = play(_starts_in(paths), habits, shape.seed)
    elif habits.parts:
        warn_unused("with --parts", "sizes")
        batches = _with_progress(generate_parts(shape, habits), shape.requests)
    else:
        warn_unused("without --parts", PlaybackSettings, but=("parts",))
        batches = _with_progress(whole_videos.generate(shape), shape.requests)
    if formula := write_csv(batches, output, shape.sizes, habits.parts):
        warn(
            f"ids such as {quoted(formula)} are written as they are, and a spreadsheet would run "
            "them as formulas: import the file as text"
        )


def _starts_in(paths: tuple[Path, ...]) -> Iterator["Starts"]:
    """Read the trace now, so that an error in it leaves the output alone."""
    from pipeline.synthetic.playback import Starts
    from pipeline.traces.batches import to_requests
    from pipeline.traces.columns import ViewingRoles
    from pipeline.traces.reader import Trace
    from pipeline.traces.sources import Files

    trace = Trace(Files(paths, TraceSettings(), roles=ViewingRoles))
    load_with_progress(trace)
    show_warnings(trace.report.warnings())
    if any("lasts" in file.columns for file in trace.report.files):
        warn_unused("where the trace has `length`", "video_minutes")
    if any("watched" in file.columns for file in trace.report.files):
        warn_unused("where the trace has `watched`", "patience")

    def starts() -> Iterator[Starts]:
        with progress_bar() as bar:
            task = bar.add_task("Playing", total=1)
            for rows in trace.tables():
                seconds = (rows[role].to_numpy() for role in ViewingRoles.measures)
                yield Starts(to_requests(rows, folded=True), *seconds)
                bar.update(task, completed=trace.progress)

    return starts()


def _with_progress(batches: Iterable["Requests"], rows: int) -> Iterator["Requests"]:
    with progress_bar() as bar:
        task = bar.add_task("Generating", total=rows)
        for batch in batches:
            yield batch
            bar.advance(task, len(batch))
