"""Kafka as the sink of a log, with the position that it has confirmed in a file."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from operators.records import Requests
from pipeline.common.files import atomic_write, lock_file
from pipeline.errors import HrsError
from pipeline.kafka.replay import Replay
from pipeline.kafka.settings import KafkaSettings
from pipeline.tailing.shipping import LogPosition

logger = logging.getLogger(__name__)


class KafkaSink:
    """Implements `RequestSink` with the topic PREFIX.requests. Without `file` it never resumes."""

    def __init__(
        self, kafka: KafkaSettings, parts: bool, file: Path | None, partitions: int = 1
    ) -> None:
        self._kafka, self._parts, self._file, self._partitions = kafka, parts, file, partitions
        self._is_saved = True

    @property
    def sent(self) -> int:
        return self._replay.sent

    @contextmanager
    def open(self) -> Iterator[LogPosition]:
        with _locked(self._file):
            position = _load(self._file)
            if position.marks is not None:
                logger.info("Going on from the position in %s.", self._file)
            self._marks = position.marks
            self._replay = Replay(self._kafka, self._partitions, self._parts)
            yield position

    def send(self, batches: Iterable[Requests]) -> None:
        self._replay.send(batches)

    def commit(self, position: LogPosition, at_end: bool) -> None:
        if self._file and position.marks != self._marks:
            self._marks = position.marks
            self._is_saved = _save(self._file, position, warn=self._is_saved)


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


def _load(file: Path | None) -> LogPosition:
    if file is None or not file.exists():
        return LogPosition()
    try:
        return msgspec.json.decode(file.read_bytes(), type=LogPosition)
    except (OSError, msgspec.DecodeError) as error:
        raise HrsError(
            f"{file} is not a log's position ({error}); without it, the log is sent from its start"
        ) from None


def _save(file: Path, position: LogPosition, warn: bool) -> bool:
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
