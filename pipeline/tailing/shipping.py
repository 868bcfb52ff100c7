"""Sending a growing log's requests to a sink, which keeps the position of what it has."""

import secrets
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Literal, Protocol

import msgspec

from operators.records import Requests
from pipeline.tailing.rotated import FilePosition
from pipeline.tailing.tail import LogObserver, LogTailer
from pipeline.traces.formats.layout import NO_HEADER, KnownHeader
from pipeline.traces.settings import TraceSettings

POLL_SECONDS = 0.05
SAVE_SECONDS = 1.0  # a crash sends the lines of this long again
MOST_UNCOMMITTED = 10_000  # requests, as a sink may keep them in memory


class LogPosition(msgspec.Struct, frozen=True):
    version: Literal[1] = 1
    marks: list[FilePosition] | None = None
    header: KnownHeader = NO_HEADER
    # Keys the clients' digests, so that a viewing goes on across a restart.
    secret: str = msgspec.field(default_factory=secrets.token_hex)


class RequestSink(Protocol):
    """Where the job's requests go. One thread makes all the calls."""

    def open(self) -> AbstractContextManager[LogPosition]:
        """Give the position that was last committed, or a new one."""

    def send(self, batches: Iterable[Requests]) -> None:
        """Return once every batch is safe. The batches come as the log grows, for a second."""

    def commit(self, position: LogPosition, at_end: bool) -> None:
        """Record that what has been sent ends at `position`, which may not have moved.

        Called before and after each `send`. `at_end` is true if the log had no more lines.
        """


def send_log(
    path: Path,
    settings: TraceSettings,
    sink: RequestSink,
    stop: threading.Event,
    from_end: bool = False,
    observer: LogObserver | None = None,
) -> None:
    """Send until `stop` or the end of a pipe. `from_end` counts only at the first start."""
    # Positions go with every part, so that the job can be run with --partial or without.
    settings = msgspec.structs.replace(settings, partial=settings.parts)
    with sink.open() as saved:
        tailer = LogTailer(
            path, settings, from_end, saved.marks, saved.header, saved.secret, observer
        )
        with closing(tailer):
            while True:
                if marks := tailer.position():
                    saved = msgspec.structs.replace(saved, marks=marks, header=tailer.header)
                sink.commit(saved, tailer.at_end)
                if stop.is_set() or tailer.ended:
                    return
                sink.send(_for_a_while(tailer, stop))


def _for_a_while(tailer: LogTailer, stop: threading.Event) -> Iterator[Requests]:
    end, room = time.monotonic() + SAVE_SECONDS, MOST_UNCOMMITTED
    while room > 0 and not (stop.is_set() or tailer.ended or time.monotonic() > end):
        batches = tailer.poll()
        room -= sum(map(len, batches))
        yield from batches or [Requests.of()]  # an empty batch lets the sink notice failures
        if tailer.at_end:  # a poll costs as much for one line as for hundreds
            time.sleep(POLL_SECONDS)
