"""Following a log as it grows."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from operators.records import Requests
from pipeline.errors import HrsError
from pipeline.tailing.growing import GrowingLog, LogChunk
from pipeline.tailing.rotated import FilePosition
from pipeline.traces.assembler import Assembler
from pipeline.traces.batches import to_requests
from pipeline.traces.cells import Cells
from pipeline.traces.diagnostics.report import FileReport, TraceReport
from pipeline.traces.files import HEAD_BYTES, STANDARD_INPUT, compression_of, name_of
from pipeline.traces.formats.detect import TextReader, binary_format
from pipeline.traces.formats.layout import NO_HEADER, KnownHeader
from pipeline.traces.rows import RowMaker
from pipeline.traces.settings import TraceSettings

REMINDER_SECONDS = 60.0

logger = logging.getLogger(__name__)


class LogObserver(Protocol):
    """Gets every parsed line, before any is filtered or merged into the job's requests."""

    wants_requests: bool  # False if no job gets them, so that they need not be made

    def on_chunk(self, chunk: LogChunk, lines: list[Cells]) -> list[Cells]:
        """Return the lines, to which it may have added columns."""


class LogTailer:
    """Reads a text log's requests as they are written, in the order of the file.

    It goes on from `marks`, an earlier `position`, under the `header` of that time. Without them,
    `from_end` passes over what the log holds already. What is skipped is logged.
    """

    def __init__(
        self,
        path: Path,
        settings: TraceSettings,
        from_end: bool = False,
        marks: list[FilePosition] | None = None,
        header: KnownHeader = NO_HEADER,
        secret: str = "",
        observer: LogObserver | None = None,
    ) -> None:
        self._path, self._settings, self._header = path, settings, header
        self._report = TraceReport()
        self._maker = RowMaker(settings, secret, live=True)
        self._observer = observer
        self._maker.roles.wants_headers = observer is not None
        self._assembler = Assembler(settings, self._report)
        self._readers: dict[int, TextReader] = {}
        self._newest: TextReader | None = None
        self._warned: set[str] = set()
        self.at_end = False  # the last poll took all that the log had
        self._topics = 0
        self._next_reminder = 0.0
        if path.is_dir() or not path.parent.is_dir():
            raise HrsError(
                f"cannot follow {name_of(path)}: it is not a file in a folder that exists"
            )
        if path != STANDARD_INPUT and not path.exists():
            logger.warning("Waiting for %s to appear.", name_of(path))
        with self._explained():
            self._log = GrowingLog(path, marks, from_end)

    @property
    def ended(self) -> bool:
        """Only standard input (`-`) and other pipes ever end."""
        return self._log.ended

    @property
    def header(self) -> KnownHeader:
        return self._newest.header if self._newest else self._header

    def poll(self) -> list[Requests]:
        """Return a bounded amount without waiting. The list is empty if nothing was written."""
        with self._explained():
            batches = [self._requests(piece) for piece in self._log.poll()]
        self.at_end = self._log.at_end
        self._warn(now=self.ended)
        return batches

    def position(self) -> list[FilePosition]:
        return self._log.position()

    def close(self) -> None:
        self._log.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise HrsError(f"cannot follow {name_of(self._path)}: {error.strerror}") from None

    def _requests(self, piece: LogChunk) -> Requests:
        reader = self._readers.get(piece.generation) or self._open(piece)
        counts = self._report.skipped.copy(), self._report.doubted.copy()
        batches = list(reader.feed(piece.data, piece.final))
        # Old rows hold the open viewings, which under --parts the job tracks.
        wanted = not (piece.seen and self._settings.parts)
        if self._observer:
            batches = self._observer.on_chunk(piece, batches)
            wanted &= self._observer.wants_requests
        tables = [self._maker.make(cells) for cells in batches if wanted]
        self._maker.times.check_settled()
        if piece.seen:
            self._report.skipped, self._report.doubted = counts
            self._report.examples.clear()
        if piece.final:
            del self._readers[piece.generation]
        if reader.format_error:
            self._report.notes.setdefault(
                "format_error", f"Waiting for more lines. {reader.format_error}"
            )
        if not sum(map(len, tables)):
            return Requests.of()
        rows = self._assembler.fold(self._assembler.add(pa.concat_tables(tables)))
        if not self._report.files:
            self._report.files.append(batches[0].file)
        self._assembler.write_notes()
        return Requests.of() if piece.seen else to_requests(rows, not self._settings.parts)

    def _open(self, piece: LogChunk) -> TextReader:
        settings, file = self._settings, FileReport(self._report, name_of(self._path))
        head = piece.data[:HEAD_BYTES]
        if compression_of(head) or binary_format(head, file.name, settings.format):
            raise HrsError(f"cannot follow {file.name}: only a log of plain text can be followed")
        self._newest = TextReader(file, self._maker.roles, settings, self.header)
        self._readers[piece.generation] = self._newest
        return self._newest

    def _warn(self, now: bool) -> None:
        """Log a new kind of warning at once, and growing counts now and then."""
        report = self._report
        topics = len(report.notes) + len(report.skipped) + len(report.doubted)
        if now or topics > self._topics or time.monotonic() > self._next_reminder:
            self._topics, self._next_reminder = topics, time.monotonic() + REMINDER_SECONDS
            lines = report.warnings()
            for line in lines:
                if line not in self._warned:
                    logger.warning("%s", line)
            self._warned = set(lines)
            report.examples.clear()  # the next reminder names new places
