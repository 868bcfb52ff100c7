"""The bytes of a log as they are written, across both kinds of rotation and across restarts."""

import os
import select
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pipeline.tailing.rotated import FilePosition, open_unread, position_in, rotated_from

CHUNK_BYTES = 1 << 20
OVERLAP_BYTES = 256
LINGER_SECONDS = 60.0  # a server's workers move to a new log one by one


class LogChunk(NamedTuple):
    generation: int  # counts the files, and the truncations, that the name has stood for
    data: bytes
    final: bool = False
    seen: bool = False  # it lies before the position that reading started from


class OpenLog:
    """One file of a rotated log. Its first `seen` bytes were processed by an earlier run."""

    def __init__(self, descriptor: int, generation: int, seen: int = 0) -> None:
        self.descriptor = descriptor
        self.generation = generation
        self.status = os.fstat(descriptor)
        self.is_pipe = not stat.S_ISREG(self.status.st_mode)
        self.offset = 0
        self.last_read = time.monotonic()
        self._overlap = b""
        self._seen = seen
        self._start = position_in(descriptor, seen) if seen else None

    def read(self, descriptor: int | None = None) -> LogChunk | None:
        """Return the new bytes of this file or of its copy, or None if it was truncated or ended.

        The last bytes are read again, as a file may be cut and outgrow its old length unseen.
        """
        descriptor = self.descriptor if descriptor is None else descriptor
        if self.is_pipe:
            if not select.select([descriptor], [], [], 0)[0]:
                return LogChunk(self.generation, b"")
            data = os.read(descriptor, CHUNK_BYTES)
            return LogChunk(self.generation, data) if data else None
        seen = self.offset < self._seen
        length = len(self._overlap) + (
            min(self._seen - self.offset, CHUNK_BYTES) if seen else CHUNK_BYTES
        )
        data = os.pread(descriptor, length, self.offset - len(self._overlap))
        if not data.startswith(self._overlap):
            return None
        new = data[len(self._overlap) :]
        if new:
            self.offset += len(new)
            self._overlap = data[-OVERLAP_BYTES:]
            self.last_read = time.monotonic()
        return LogChunk(self.generation, new, seen=seen)

    def mark(self) -> FilePosition:
        if self._start and self.offset < self._seen:
            return self._start
        return position_in(self.descriptor, self.offset, self._overlap)


class GrowingLog:
    """`stored` is an earlier `position`. Without one, `from_end` takes what is there as seen.

    Bytes that were seen are yielded again, as they hold the header and the open viewings.
    """

    def __init__(
        self, path: Path, stored: list[FilePosition] | None = None, from_end: bool = False
    ) -> None:
        self._path = path
        self._is_stdin = path == Path("-")
        self._logs: list[OpenLog] = []  # oldest first; all but the last were renamed
        self._generations = 0
        self.ended = False  # only a pipe ends
        self.at_end = False  # the last poll took all that there was
        if self._is_stdin:
            return
        if stored is not None:
            self._logs = [self._next_generation(*opened) for opened in open_unread(path, stored)]
        elif path.is_file():
            seen = path.stat().st_size if from_end else 0
            self._logs = [self._next_generation(os.open(path, os.O_RDONLY), seen)]

    def poll(self) -> Iterator[LogChunk]:
        """Yield a bounded amount of what was written since the last poll, without waiting."""
        self._open_if_new()
        self.at_end = True
        for log in list(self._logs):
            piece = log.read()
            if piece is None and log.is_pipe:
                self.ended = True
                yield LogChunk(log.generation, b"", final=True)
            elif piece is None:
                self.at_end = False
                yield from self._rest_in_copy(log)
                yield LogChunk(log.generation, b"", final=True)
                self._logs[self._logs.index(log)] = self._next_generation(log.descriptor)
            elif piece.data:
                is_all = len(piece.data) < CHUNK_BYTES and not piece.seen
                self.at_end = is_all and log is self._logs[-1]
                yield piece
                return  # an older file is drained before a newer one
            elif self._is_abandoned(log):
                self._logs.remove(log)
                os.close(log.descriptor)
                yield LogChunk(log.generation, b"", final=True)

    def position(self) -> list[FilePosition]:
        """Return the position after the last poll, as plain data."""
        return [log.mark() for log in self._logs if not log.is_pipe]

    def close(self) -> None:
        while self._logs:
            os.close(self._logs.pop().descriptor)

    def _open_if_new(self) -> None:
        if self._is_stdin:
            self._logs = self._logs or [self._next_generation(os.dup(sys.stdin.fileno()))]
            return
        with suppress(FileNotFoundError):  # between the rename and the new file
            status = self._path.stat()
            if not any(os.path.samestat(status, log.status) for log in self._logs):
                self._logs.append(self._next_generation(os.open(self._path, os.O_RDONLY)))

    def _next_generation(self, descriptor: int, seen: int = 0) -> OpenLog:
        self._generations += 1
        return OpenLog(descriptor, self._generations, seen)

    def _is_abandoned(self, log: OpenLog) -> bool:
        """Tell whether the server has moved on from a renamed file."""
        moved_on = any(other.offset for other in self._logs[self._logs.index(log) + 1 :])
        return moved_on and time.monotonic() - log.last_read > LINGER_SECONDS

    def _rest_in_copy(self, log: OpenLog) -> Iterator[LogChunk]:
        """Yield what was written between the last poll and a truncation, from the copy."""
        for copy in rotated_from(self._path):
            # Only the copy goes on from the same bytes at the same offset.
            with suppress(OSError), copy.open("rb") as file:
                while (piece := log.read(file.fileno())) and piece.data:
                    yield piece
