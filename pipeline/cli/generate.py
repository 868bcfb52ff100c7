"""`hrs generate`."""

from collections.abc import Iterator
from pathlib import Path

import click

from pipeline.cli.options import with_settings
from pipeline.progress import progress_bar
from pipeline.traces.settings import GenerateSettings


@click.command()
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
    default="-",
    help="The CSV file, gzipped if it ends in .gz.  [default: standard output]",
)
@with_settings(settings=GenerateSettings)
def generate(output: Path, settings: GenerateSettings) -> None:
    """Write a seeded, generated trace.

    It has Zipf popularity, releases that rise and fade, a daily cycle and several edges.
    """
    from operators.records import Requests
    from pipeline.traces import generate as generator
    from pipeline.traces.writer import write_csv

    def batches() -> Iterator[Requests]:
        with progress_bar() as bar:
            task = bar.add_task("Generating", total=settings.requests)
            for batch in generator.generate(settings):
                yield batch
                bar.advance(task, len(batch))

    write_csv(batches(), output, settings.sizes)
