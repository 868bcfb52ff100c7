"""`hrs train`."""

import time
from pathlib import Path

import click

from operators.settings import ModelSettings
from pipeline.cli.arguments import takes_trace
from pipeline.cli.flag_warnings import warn_unused
from pipeline.cli.options import with_settings
from pipeline.cli.trace_input import warn_if_all_name_their_edge, with_progress
from pipeline.common.files import check_writable
from pipeline.common.units import counted
from pipeline.traces.settings import TraceSettings

JOB_ONLY_SETTINGS = ("refit_hours", "horizon", "key_groups")


@click.command()
@takes_trace()
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The model file to write.",
)
@with_settings(model=ModelSettings, trace=TraceSettings)
def train(
    paths: tuple[Path, ...], output: Path, model: ModelSettings, trace: TraceSettings
) -> None:
    """Fit a whole trace, and write a model file that `hrs run --init FILE` starts from."""
    from operators import training
    from pipeline.model_file import write_model
    from pipeline.traces.reader import Trace

    warn_unused("on training, which fits once and caches nothing", *JOB_ONLY_SETTINGS)
    check_writable(output, paths)
    opened = Trace(paths, trace)
    requests = with_progress(opened, "Training")
    trained, fits = training.train(requests, model, time.perf_counter, trace.parts)
    warn_if_all_name_their_edge(opened)
    for fit in fits:
        if fit.failure:
            click.echo(f"the fit for {fit.subject!r} failed: {fit.failure}", err=True)
    write_model(output, trained, model)
    videos, edges = len(set(trained.pairs.video)), len(set(trained.pairs.edge))
    click.echo(
        f"wrote {output}: the {model.model} model of {counted(videos, 'video')} at "
        f"{counted(edges, 'edge')}, from {trained.span / 86400:.1f} days"
    )
