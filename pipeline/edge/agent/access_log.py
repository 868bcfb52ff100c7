"""The requests that the cache has served, from its access log."""

import contextlib
import logging
import re
import stat
from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

import msgspec

from pipeline.errors import HrsError
from pipeline.tailing.growing import GrowingLog
from pipeline.tailing.rotated import FilePosition

# The combined format, and the fields that additions.conf.j2 adds. Varnish logs the whole URL.
LINE = re.compile(
    r'[^"]*"(?P<method>[A-Z]+) (?:https?://(?P<host>[^/ ]*))?(?P<target>/\S*) HTTP/[\d.]+" '
    r'(?P<status>\d{3}) (?P<bytes>\d+|-)(?: "(?:[^"\\]|\\.)*" "(?P<agent>(?:[^"\\]|\\.)*)")?'
    r'(?: "[^"]*" "[^"]*"(?= [\w-]+ "))?'  # X-Forwarded-For and Range
    r"(?: (?P<outcome>[A-Za-z-]+)(?= |\r?$))?"
    r'(?: "bytes (?P<first>\d{1,18})-\d+/(?P<total>\d{1,18})?[^"]*"| "-?")?'
    r"(?: length=(?P<length>\d{1,18}))?"
)
HEADER = re.compile(r' ([a-z0-9-]+)="([^"]*)"')
ESCAPE = re.compile(r'\\(?:x([0-9A-Fa-f]{2})|(["\\]))')
TAIL_BYTES = 1 << 18

log = logging.getLogger(__name__)


class AccessLogEntry(NamedTuple):
    """Its text is decoded as Latin-1, so each character is one byte of the request."""

    target: str
    status: int
    bytes: int
    agent: str
    outcome: str  # the cache status in lower case, such as "hit" or "miss"; may be empty
    headers: dict[str, str]  # those that the log has as name="value", such as the host
    first: int = 0  # the first byte of a partial response
    length: int = 0  # of the whole file; 0 if the log does not tell


class AccessLogReader:
    def __init__(self, path: Path, position: str | None) -> None:
        if not path.exists():
            log.warning("waiting for the access log %s to appear", path)
        self._path = path
        marks = msgspec.json.decode(position or "null", type=list[FilePosition] | None)
        with self._as_hrs_error():
            self._log = GrowingLog(path, marks)
        self._unfinished: dict[int, bytes] = {}
        self._warned = False
        self.at_end = False

    def read(self) -> list[AccessLogEntry]:
        """Return a bounded number of new GET and HEAD requests, without waiting."""
        lines: list[bytes] = []
        self.at_end = True
        with self._as_hrs_error():
            for piece in self._log.poll():
                self.at_end = False
                *whole, rest = (self._unfinished.pop(piece.generation, b"") + piece.data).split(
                    b"\n"
                )
                if not piece.final:
                    self._unfinished[piece.generation] = rest
                if not piece.seen:
                    lines += whole
        entries = _entries(lines)
        if len(lines) > 10 and not entries and not self._warned and not any(map(_match, lines)):
            self._warned = True
            log.warning("%s is not in the combined log format, so the agent ignores it", self._path)
        return entries

    def position(self) -> str:
        return msgspec.json.encode(self._log.position()).decode()

    def close(self) -> None:
        self._log.close()

    @contextlib.contextmanager
    def _as_hrs_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise HrsError(f"--access-log: cannot read {self._path}: {error.strerror}") from None


def last_entries(path: Path) -> list[AccessLogEntry]:
    """Return the GET and HEAD requests at a log's end."""
    if not stat.S_ISREG((status := path.stat()).st_mode):  # reading a pipe would take its lines
        return []
    with path.open("rb") as file:
        file.seek(max(status.st_size - TAIL_BYTES, 0))
        return _entries(file.read(TAIL_BYTES).splitlines())


def _entries(lines: list[bytes]) -> list[AccessLogEntry]:
    found = filter(None, map(_match, lines))
    return [_entry(line) for line in found if line["method"] in ("GET", "HEAD")]


def _match(line: bytes) -> re.Match[str] | None:
    return LINE.match(line.decode("latin-1"))


def _entry(line: re.Match[str]) -> AccessLogEntry:
    named = HEADER.findall(line.string, line.end())
    headers = {name: _unescape(value) for name, value in named if value not in ("", "-")}
    if line["host"]:
        headers["host"] = line["host"]
    size = int(line["bytes"].replace("-", "0"))
    target, agent = _unescape(line["target"]), line["agent"] or ""
    outcome = (line["outcome"] or "").lower()
    status, first = int(line["status"]), int(line["first"] or 0)
    length = int(line["total"] or (status == HTTPStatus.OK and line["length"]) or 0)
    return AccessLogEntry(target, status, size, agent, outcome, headers, first, length)


def _unescape(text: str) -> str:
    return ESCAPE.sub(lambda found: found[2] or chr(int(found[1], 16)), text)
