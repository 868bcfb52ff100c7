"""What a command shows on standard error while it works."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.progress import Progress

# Seconds between lines of progress, off a terminal. The last one repeats.
PAUSES = (5.0, 10.0, 15.0, 30.0)

log = logging.getLogger(__name__)


def show_warnings(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(line, err=True)


@contextlib.contextmanager
def progress_bar() -> Iterator["Progress"]:
    """Show tasks on standard error: a bar on a terminal, and elsewhere a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_interactive
    )
    with _in_lines(bar) if bar.disable else bar:
        yield bar


@contextlib.contextmanager
def in_background(work: Callable[[], None], pauses: Iterable[float]) -> Iterator[None]:
    """Call `work` on another thread after each pause, until the block ends."""
    done = threading.Event()

    def repeat() -> None:
        for pause in pauses:
            if done.wait(pause):
                return
            work()

    thread = threading.Thread(target=repeat, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _in_lines(bar: "Progress") -> contextlib.AbstractContextManager[None]:
    started = time.monotonic()

    def write() -> None:
        for task in bar.tasks:
            share = f": {task.percentage:.0f}% after {time.monotonic() - started:.0f} s"
            line = task.description + (share if task.total else "")
            if logging.getLogger("pipeline").handlers:  # the command keeps a log, perhaps as JSON
                log.info("%s", line)
            else:
                with contextlib.suppress(OSError):
                    click.echo(line, err=True)

    return in_background(write, itertools.chain(PAUSES, itertools.repeat(PAUSES[-1])))
