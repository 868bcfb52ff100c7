"""What a command shows on standard error while it reads."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.progress import Progress

    from pipeline.traces.reader import Trace


def report_skipped(trace: "Trace") -> None:
    for line in trace.report.warnings():
        click.echo(line, err=True)


def progress_bar() -> "Progress":
    """Return a bar on standard error that shows only on a terminal and leaves nothing behind."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )
