"""The cache's access log. One tailer reads it, for both the agent and the job."""

import contextlib
import logging
import queue
import re
import stat
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from operators.records import Requests
from pipeline.edge.agent.served import ServedRequest
from pipeline.errors import HrsError
from pipeline.messages.cache_status import read_cache_status
from pipeline.tailing.growing import LogChunk
from pipeline.tailing.rotated import FilePosition
from pipeline.tailing.shipping import LogPosition, RequestSink, send_log
from pipeline.traces.access_logs.access_log import each_value, status_code
from pipeline.traces.access_logs.parsing import Urls
from pipeline.traces.access_logs.parts import response_ranges
from pipeline.traces.cells import Cells
from pipeline.traces.columns import NotUnderstoodError, Roles
from pipeline.traces.diagnostics.report import FileReport, TraceReport
from pipeline.traces.formats.detect import TextReader
from pipeline.traces.numbers import read_sizes
from pipeline.traces.settings import TraceSettings

HEADER = re.compile(r' ([a-z0-9-]+)="([^"]*)"')
TIMES = re.compile(r" at=(\d{1,12}(?:\.\d+)?)(?: took=(\d{1,9}(?:\.\d+)?))?(?!\S)")
ESCAPE = re.compile(r'\\(?:x([0-9A-Fa-f]{2})|(["\\]))')
URL_HOST = re.compile(r"(?:[A-Z]+ )?https?://([^/ ]*)")  # Varnish logs the whole URL
OTHER_METHODS = ("POST", "PUT", "DELETE", "OPTIONS", "PATCH", "PURGE", "CONNECT", "TRACE")
TAIL_BYTES = 1 << 18
MOST_QUEUED_LINES = 50_000
LINES_PER_READ = 5000
STALLED_SECONDS = 2  # without a read, after which the job's requests no longer wait for the agent
RETRY_SECONDS = 5

log = logging.getLogger(__name__)


class _Lines(NamedTuple):
    requests: list[ServedRequest | None]  # one for each line
    are_old: bool
    are_live: bool  # they were written while the agent ran
    statuses: Future[list[str]]  # of each line's slices


class AccessLogFollower:
    """`run` tails the log in a thread of its own, and the agent's loop calls `read`.

    To the tailer this is the observer, and the sink too, which passes everything on to the job's.
    Reading resumes where the job's sink says, or with none at `position`, which the agent stored.
    """

    def __init__(
        self,
        path: Path,
        trace: TraceSettings,
        sink: RequestSink | None,
        position: str | None,
        slice_bytes: int = 0,
    ) -> None:
        self._path, self._trace, self._sink = path, trace, sink
        self.wants_requests = sink is not None
        self.position = position  # after the lines that `read` has returned
        self.error: str | None = "starting"
        self._marks = msgspec.json.decode(position or "null", type=list[FilePosition] | None)
        self._queue: queue.SimpleQueue[_Lines | str] = queue.SimpleQueue()
        self._queued = self._taken = 0  # lines; each thread adds to one
        self._read_at = time.monotonic()
        self._states_slices = sink is not None and trace.parts
        self._slice_bytes = slice_bytes
        self._unanswered: list[_Lines] = []
        self._is_asking = threading.Event()
        self._is_live = False  # the tailer has been at the log's end
        self._old_bytes = 0  # yet to be read, of what the log held before the first start

    def run(self, stop: threading.Event, from_end: bool = False) -> None:
        """Work until `stop`. An error is raised only if it keeps requests from the job."""
        self._stop = stop
        while not stop.is_set():
            try:
                send_log(self._path, self._trace, self, stop, from_end, observer=self)
                return
            except HrsError as error:
                if self._sink:
                    raise
                log.warning("--access-log: %s", error)
                self.error = f"--access-log: {error}"
                stop.wait(RETRY_SECONDS)

    def read(self) -> tuple[list[ServedRequest], list[ServedRequest]]:
        """Return a bounded number of requests: those from before the first start, and new ones."""
        self._read_at = time.monotonic()
        old: list[ServedRequest] = []
        new: list[ServedRequest] = []
        while self.has_backlog and len(old) + len(new) < LINES_PER_READ:
            if isinstance(item := self._queue.get(), str):
                self.position = item
            else:
                (old if item.are_old else new).extend(filter(None, item.requests))
                self._taken += len(item.requests)
                self._unanswered.append(item)
        return old, new

    def answer(self, statuses_of: Callable[[ServedRequest, bool], str]) -> None:
        """Tell the job which slices were hits, for the requests that were last read."""
        unanswered, self._unanswered = self._unanswered, []
        for lines in unanswered if self._states_slices else ():
            own = (statuses_of(one, lines.are_live) if one else "" for one in lines.requests)
            lines.statuses.set_result(list(own))

    def wait(self, seconds: float) -> None:
        """Sleep, but not while the tailer waits for an answer."""
        if self._is_asking.wait(seconds):
            self._is_asking.clear()

    @property
    def is_read(self) -> bool:
        """True once `read` has returned all that the log had at the start."""
        return self._is_live and not self.has_backlog

    @property
    def has_backlog(self) -> bool:
        return not self._queue.empty()

    @contextlib.contextmanager
    def open(self) -> Iterator[LogPosition]:
        own = contextlib.nullcontext(LogPosition(marks=self._marks))
        with self._sink.open() if self._sink else own as position:
            if self._marks is None or position.marks is None:
                with contextlib.suppress(OSError):
                    self._old_bytes = self._path.stat().st_size
            yield position

    def send(self, batches: Iterable[Requests]) -> None:
        if self._sink:
            self._sink.send(self._watched(batches))
        else:
            for _ in self._watched(batches):
                pass

    def commit(self, position: LogPosition, at_end: bool) -> None:
        if self._sink:
            self._sink.commit(position, at_end)
        self._is_live |= at_end
        if self._old_bytes <= 0 and position.marks != self._marks:
            self._marks = position.marks
            self._queue.put(msgspec.json.encode(position.marks).decode())

    def on_chunk(self, chunk: LogChunk, lines: list[Cells]) -> list[Cells]:
        are_old = self._old_bytes > 0
        self._old_bytes -= len(chunk.data) * are_old
        if chunk.seen and not are_old:
            return lines
        return [self._hand_over(cells, are_old) for cells in lines]

    def _hand_over(self, cells: Cells, are_old: bool) -> Cells:
        if not self._wait_for_room():
            log.warning("the agent is stalled, so lines of the log go to the job alone")
            return cells
        lines = _Lines(requests_in(cells), are_old, self._is_live, Future())
        self._queued += len(lines.requests)
        self._queue.put(lines)
        if are_old or not self._states_slices or self._is_stalled():
            return cells
        if not any(one and len(one.slices(self._slice_bytes)) > 1 for one in lines.requests):
            return cells
        self._is_asking.set()
        try:
            return cells.having(slice_statuses=lines.statuses.result(STALLED_SECONDS))
        except TimeoutError:
            return cells

    def _is_stalled(self) -> bool:
        return self._stop.is_set() or time.monotonic() > self._read_at + STALLED_SECONDS

    def _watched(self, batches: Iterable[Requests]) -> Iterator[Requests]:
        for batch in batches:
            self.error = None
            yield batch

    def _wait_for_room(self) -> bool:
        while self._queued - self._taken > MOST_QUEUED_LINES and not self._stop.wait(0.01):
            if self._sink and self._is_stalled():
                return False
        return True


def last_requests(path: Path, trace: TraceSettings) -> list[ServedRequest]:
    """Return the requests at a log's end, or none if its format is unknown."""
    if not stat.S_ISREG((status := path.stat()).st_mode):  # reading a pipe would take its lines
        return []
    with path.open("rb") as file:
        if file.seek(max(status.st_size - TAIL_BYTES, 0)):
            file.readline()
        data = file.read(TAIL_BYTES)
    roles = Roles(trace.columns, has_pattern=True, parts=True)
    roles.wants_headers = True
    reader = TextReader(FileReport(TraceReport(), str(path)), roles, trace)
    try:
        return [one for cells in reader.feed(data, True) for one in requests_in(cells) if one]
    except NotUnderstoodError:
        return []


def requests_in(cells: Cells) -> list[ServedRequest | None]:
    """Return the request of each parsed line, if it is a GET or a HEAD."""
    if not (len(cells) and cells.has("url") and cells.has("status")):
        return []
    urls = Urls(cells)
    codes = each_value(cells, "status", status_code)
    cached = each_value(cells, "cache" if cells.has("cache") else "status", read_cache_status)
    sent = np.maximum(read_sizes(cells, "bytes"), 0)
    ranges = response_ranges(cells, sent, codes == HTTPStatus.PARTIAL_CONTENT)
    roles = ("method", "agent", "host", "headers", "slice")
    texts = (urls.written, urls.target, *map(cells.text, roles))
    numbers = (codes, sent, cached, ranges.first, ranges.total)
    rows = zip(*(t.to_pylist() for t in texts), *(n.tolist() for n in numbers), strict=True)
    requests: list[ServedRequest | None] = []
    for url, target, method, agent, host, added, slices, code, size, cache, first, total in rows:
        if not target.startswith("/") or (method or url).startswith(OTHER_METHODS):
            requests.append(None)
            continue
        named = HEADER.findall(added)
        headers = {name: _unescaped(value) for name, value in named if value not in ("", "-")}
        if (host := found[1] if (found := URL_HOST.match(url)) else host) not in ("", "-"):
            headers["host"] = host
        key = headers.pop("key", "").encode("latin-1").decode(errors="surrogateescape")
        stored_as = key, int(slices) if slices.isdecimal() else None
        ended, took = map(float, found.groups("0")) if (found := TIMES.search(added)) else (0, 0)
        times = ended - took, ended
        response = code, size, agent, cache, headers, first, total
        requests.append(ServedRequest(_unescaped(target), *response, *stored_as, *times))
    return requests


def _unescaped(text: str) -> str:
    text = text if text.isascii() else text.encode().decode("latin-1")
    if "\\" not in text:
        return text
    return ESCAPE.sub(lambda found: found[2] or chr(int(found[1], 16)), text)
