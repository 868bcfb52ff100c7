"""Following a log as it grows."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from operators.records import Requests
from pipeline.errors import HrsError
from pipeline.traces.batches import to_requests
from pipeline.traces.files import HEAD_BYTES, STANDARD_INPUT, compression_of, name_of
from pipeline.traces.following.growing import GrowingLog, Piece
from pipeline.traces.formats.detect import TextReader, binary_format
from pipeline.traces.report import FileReport, Report
from pipeline.traces.rows import RowMaker
from pipeline.traces.settings import TraceSettings
from pipeline.traces.video_sizes import read_catalogue
from pipeline.traces.viewings import Viewings

POLL_SECONDS = 0.02
REMINDER_SECONDS = 60.0

logger = logging.getLogger(__name__)


def follow_log(
    path: Path | str, settings: TraceSettings | None = None, from_end: bool = False
) -> Iterator[Requests]:
    """Yield a text log's requests as they are written, and an empty batch whenever it is idle.

    Rows come in the order of the file, and what is skipped is logged. `from_end` passes over what
    the log holds already. Only standard input (`-`) and other pipes ever end.
    """
    path = Path(path)
    follower = _Follower(path, settings or TraceSettings())
    if path.is_dir() or not path.parent.is_dir():
        raise HrsError(f"cannot follow {name_of(path)}: it is not a file in a folder that exists")
    if path != STANDARD_INPUT and not path.exists():
        logger.warning("Waiting for %s to appear.", name_of(path))
    return follower.follow(path.stat().st_size if from_end and path.is_file() else 0)


class _Follower:
    def __init__(self, path: Path, settings: TraceSettings) -> None:
        self._path = path
        self._settings = settings
        self._report = Report()
        self._maker = RowMaker(settings)
        self._viewings = Viewings(settings.viewing_gap)
        self._catalogue_version = self._version_of_catalogue()
        self._catalogue = read_catalogue(settings, self._report)
        self._readers: dict[int, TextReader] = {}
        self._newest: TextReader | None = None
        self._warned: set[str] = set()
        self._topics = 0
        self._next_reminder = 0.0

    def follow(self, old_bytes: int) -> Iterator[Requests]:
        with closing(GrowingLog(self._path)) as log:
            while not log.ended:
                idle = True
                for piece in self._poll(log):
                    if old_bytes and piece.generation == 1:
                        # Old rows are read all the same: they hold the header, and open viewings.
                        old, new = piece.data[:old_bytes], piece.data[old_bytes:]
                        self._requests(Piece(1, old))
                        piece, old_bytes = piece._replace(data=new), old_bytes - len(old)
                    idle = False
                    yield self._requests(piece)
                self._warn(now=log.ended)
                if idle:
                    yield Requests.of()
                    time.sleep(POLL_SECONDS)

    def _poll(self, log: GrowingLog) -> Iterator[Piece]:
        try:
            yield from log.poll()
        except OSError as error:
            raise HrsError(f"cannot follow {name_of(self._path)}: {error.strerror}") from None

    def _requests(self, piece: Piece) -> Requests:
        reader = self._readers.get(piece.generation) or self._open(piece)
        tables = [self._maker.make(cells) for cells in reader.feed(piece.data, piece.final)]
        self._maker.times.check_settled()
        if piece.final:
            del self._readers[piece.generation]
        if reader.puzzle:
            self._report.notes.setdefault("puzzle", f"Waiting for more lines. {reader.puzzle}")
        if not tables:
            return Requests.of()
        self._refresh_catalogue()
        return to_requests(pa.concat_tables(tables), self._viewings, self._catalogue, self._report)

    def _open(self, piece: Piece) -> TextReader:
        settings, file = self._settings, FileReport(self._report, name_of(self._path))
        head = piece.data[:HEAD_BYTES]
        if compression_of(head) or binary_format(head, file.name, settings.format):
            raise HrsError(f"cannot follow {file.name}: only a log of plain text can be followed")
        if self._newest:
            self._newest = self._newest.successor(file, settings.encoding)
        else:
            self._newest = TextReader(file, self._maker.roles, settings.format, settings.encoding)
        self._readers[piece.generation] = self._newest
        return self._newest

    def _version_of_catalogue(self) -> tuple[int, int] | None:
        try:
            status = Path(self._settings.catalogue or "").stat()
        except OSError:
            return None
        return (status.st_mtime_ns, status.st_size) if self._settings.catalogue else None

    def _refresh_catalogue(self) -> None:
        """Learn the sizes of new videos. A catalogue caught half written takes no size away."""
        if (version := self._version_of_catalogue()) != self._catalogue_version:
            self._catalogue_version = version
            try:
                self._catalogue |= read_catalogue(self._settings, self._report)
            except HrsError as error:
                logger.warning("Keeping the sizes known so far: %s", error)

    def _warn(self, now: bool) -> None:
        """Log a new kind of trouble at once, and growing counts now and then."""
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
