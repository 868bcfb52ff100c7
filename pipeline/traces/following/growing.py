"""The bytes of a log as they are written, across both kinds of rotation."""

import glob
import os
import select
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pipeline.traces.files import STANDARD_INPUT

CHUNK_BYTES = 1 << 20
OVERLAP_BYTES = 256
LINGER_SECONDS = 60.0  # a server's workers move to a new log one by one


class Piece(NamedTuple):
    generation: int  # counts the files, and the truncations, that the name has stood for
    data: bytes
    final: bool = False


class OpenLog:
    """One generation of a log."""

    def __init__(self, descriptor: int, generation: int) -> None:
        self.descriptor = descriptor
        self.generation = generation
        self.status = os.fstat(descriptor)
        self.is_pipe = not stat.S_ISREG(self.status.st_mode)
        self.offset = 0
        self.last_read = time.monotonic()
        self._overlap = b""

    def read(self, descriptor: int | None = None) -> bytes | None:
        """Return what is new, in this file or in a copy. None means that it does not go on there.

        The last bytes are read again, as a file may be cut and outgrow its old length unseen.
        """
        descriptor = self.descriptor if descriptor is None else descriptor
        if self.is_pipe:
            ready = select.select([descriptor], [], [], 0)[0]
            return os.read(descriptor, CHUNK_BYTES) or None if ready else b""
        data = os.pread(descriptor, CHUNK_BYTES, self.offset - len(self._overlap))
        if not data.startswith(self._overlap):
            return None
        new = data[len(self._overlap) :]
        if new:
            self.offset += len(new)
            self._overlap = data[-OVERLAP_BYTES:]
            self.last_read = time.monotonic()
        return new


class GrowingLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._logs: list[OpenLog] = []  # oldest first; all but the last were renamed
        self._generations = 0
        self.ended = False  # only a pipe ends

    def poll(self) -> Iterator[Piece]:
        """Yield a bounded amount of what was written since the last poll, without waiting."""
        self._open_if_new()
        for log in list(self._logs):
            data = log.read()
            if data is None and log.is_pipe:
                self.ended = True
                yield Piece(log.generation, b"", final=True)
            elif data is None:
                yield from self._rest_in_copy(log)
                yield Piece(log.generation, b"", final=True)
                self._logs[self._logs.index(log)] = self._next_generation(log.descriptor)
            elif data:
                yield Piece(log.generation, data)
                return  # an older file is drained before a newer one
            elif self._is_abandoned(log):
                self._logs.remove(log)
                os.close(log.descriptor)
                yield Piece(log.generation, b"", final=True)

    def close(self) -> None:
        while self._logs:
            os.close(self._logs.pop().descriptor)

    def _open_if_new(self) -> None:
        if self._path == STANDARD_INPUT:
            self._logs = self._logs or [self._next_generation(os.dup(sys.stdin.fileno()))]
            return
        with suppress(FileNotFoundError):  # between the rename and the new file
            status = self._path.stat()
            if not any(os.path.samestat(status, log.status) for log in self._logs):
                self._logs.append(self._next_generation(os.open(self._path, os.O_RDONLY)))

    def _next_generation(self, descriptor: int) -> OpenLog:
        self._generations += 1
        return OpenLog(descriptor, self._generations)

    def _is_abandoned(self, log: OpenLog) -> bool:
        """Tell whether the server has moved on from a renamed file."""
        moved_on = any(other.offset for other in self._logs[self._logs.index(log) + 1 :])
        return moved_on and time.monotonic() - log.last_read > LINGER_SECONDS

    def _rest_in_copy(self, log: OpenLog) -> Iterator[Piece]:
        """Yield what was written between the last poll and a truncation, from the copy."""
        for copy in self._path.parent.glob(glob.escape(self._path.stem) + "*"):
            with suppress(OSError):
                # Only the copy goes on from the same bytes at the same offset.
                if copy != self._path and copy.is_file():
                    with copy.open("rb") as file:
                        while data := log.read(file.fileno()):
                            yield Piece(log.generation, data)
