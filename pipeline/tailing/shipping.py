"""Sending a growing log to Kafka, and keeping the position that Kafka has confirmed."""

import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal, Protocol

import msgspec

from operators.records import Requests
from pipeline.common.files import atomic_write, lock_file
from pipeline.errors import HrsError
from pipeline.kafka.settings import KafkaSettings
from pipeline.tailing.rotated import FilePosition
from pipeline.tailing.tail import LogTailer
from pipeline.traces.formats.layout import NO_HEADER, KnownHeader
from pipeline.traces.settings import TraceSettings

POLL_SECONDS = 0.02
SAVE_SECONDS = 1.0  # a crash sends the lines of this long again

logger = logging.getLogger(__name__)


class Sender(Protocol):
    sent: int

    def send(self, batches: Iterator[Requests]) -> None:
        """Return once every batch is confirmed."""


class SavedPosition(msgspec.Struct):
    version: Literal[1] = 1
    marks: list[FilePosition] | None = None
    header: KnownHeader = NO_HEADER
    # Keys the clients' digests, so that a viewing goes on across a restart.
    secret: str = msgspec.field(default_factory=secrets.token_hex)


def ship_log(
    path: Path,
    settings: TraceSettings,
    kafka: KafkaSettings,
    position: Path | None,
    stop: threading.Event,
    partitions: int = 1,
    from_end: bool = False,
) -> int:
    """Send a log to PREFIX.requests until `stop` or the end of a pipe. Return the requests sent."""
    from pipeline.kafka.replay import Replay

    # Positions go with every part, so that the job can be run with --partial or without.
    settings = msgspec.structs.replace(settings, partial=settings.parts)
    sender = Replay(kafka, partitions, settings.parts)
    send_log(path, settings, sender, position, stop, from_end)
    return sender.sent


def send_log(
    path: Path,
    settings: TraceSettings,
    sender: Sender,
    file: Path | None,
    stop: threading.Event,
    from_end: bool = False,
) -> None:
    """Go on from the position in `file`. `from_end` counts only while there is none."""
    with _locked(file):
        position = _load(file)
        if position.marks is not None:
            logger.info("Going on from the position in %s.", file)
        follower = LogTailer(
            path, settings, from_end, position.marks, position.header, position.secret
        )
        with closing(follower):
            is_saved = True
            while True:
                if file and (marks := follower.position() or position.marks) != position.marks:
                    position.marks, position.header = marks, follower.header
                    is_saved = _save(file, position, warn=is_saved)
                if stop.is_set() or follower.ended:
                    return
                sender.send(_for_a_while(follower, stop))


def _for_a_while(follower: LogTailer, stop: threading.Event) -> Iterator[Requests]:
    end = time.monotonic() + SAVE_SECONDS
    while not (stop.is_set() or follower.ended or time.monotonic() > end):
        batches = follower.poll()
        yield from batches or [Requests.of()]  # an empty batch lets the sender notice failures
        if not batches:
            time.sleep(POLL_SECONDS)


@contextmanager
def _locked(file: Path | None) -> Iterator[None]:
    if file is None:
        yield
        return
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock = lock_file(file.with_name(f"{file.name}.lock"))
    except BlockingIOError:
        raise HrsError(f"another process is sending this log: it holds {file}") from None
    except OSError as error:
        raise HrsError(f"cannot keep the log's position in {file}: {error.strerror}") from None
    with lock:
        yield


def _load(file: Path | None) -> SavedPosition:
    if file is None or not file.exists():
        return SavedPosition()
    try:
        return msgspec.json.decode(file.read_bytes(), type=SavedPosition)
    except (OSError, msgspec.DecodeError) as error:
        raise HrsError(
            f"{file} is not a log's position ({error}); without it, the log is sent from its start"
        ) from None


def _save(file: Path, position: SavedPosition, warn: bool) -> bool:
    """Return whether it worked. A full disk must not stop the sending."""
    try:
        with atomic_write(file, 0o600) as stream:
            stream.write(msgspec.json.encode(position))
    except OSError as error:
        if warn:
            logger.warning(
                "Cannot save the log's position in %s: %s. A restart would send lines again.",
                file,
                error.strerror,
            )
        return False
    return True
