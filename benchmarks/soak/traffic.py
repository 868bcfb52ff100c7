"""A trace as HTTP: the viewers' requests, the origin that answers them, and the right bodies."""

import csv
import http.client
import math
import random
import re
import socketserver
import threading
import time
import zlib
from collections import Counter
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote

import click

VIDEO_PATHS = "/vod/{video}/index.m3u8"
SLICE = 127 * 1024  # with its header it fills whole blocks, so it wastes as little as a large one
MP4_EVERY = 3  # one video in three is an MP4 per rendition, which players read in byte ranges
PERIOD = 16_777_213  # a prime, so that no two slices of a file are alike
NOISE = memoryview(2 * random.Random(0).randbytes(PERIOD))


class Request(NamedTuple):
    second: int
    client: str
    path: str
    first: int
    size: int

    @property
    def headers(self) -> dict[str, str]:
        stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(self.second))
        headers = {"Trace-Time": stamp, "User-Agent": f"viewer {self.client}"}
        if self.path.endswith(".mp4"):
            headers["Range"] = f"bytes={self.first}-{self.first + self.size - 1}"
        return headers

    def log_line(self, total: int) -> str:
        """Return how nginx would log it. `total` is the size of its file."""
        headers, span = self.headers, f"{self.first}-{self.first + self.size - 1}"
        return (
            f'127.0.0.1 - - [{headers["Trace-Time"]}] "GET {self.path} HTTP/1.1" 206 {self.size} '
            f'"-" "{headers["User-Agent"]}" "bytes {span}/{total}"\n'
        )


def content(path: str, first: int, size: int) -> memoryview:
    """Return a range of a file. Each file starts at its own place in the repeating noise."""
    start = (zlib.crc32(path.encode()) + first) % PERIOD
    return NOISE[start : start + size]


def read_requests(
    trace: Path, edge: str, shrink: int, enough_bytes: int, aligned: bool = False
) -> list[Request]:
    """Return an edge's first requests. All segments of a rendition get the size of its first.

    Unless `aligned`, a viewer's ranges of an MP4 share slices, which is a second use of each.
    """
    requests: list[Request] = []
    sizes: dict[str, int] = {}
    with trace.open(newline="") as file:
        for row in (row for row in csv.DictReader(file) if row["edge"] == edge):
            rendition, _, number = row["part"].rpartition("/")
            if not (rendition and number.isdecimal()):
                raise click.ClickException(f"{trace}: a part is {row['part']!r}, not like '2/17'")
            name = f"/vod/{quote(row['video'], '')}/{quote(rendition)}"
            size = sizes.setdefault(name, int(row["bytes"]) // shrink)
            if zlib.crc32(row["video"].encode()) % MP4_EVERY:
                path, first = f"{name}/seg-{number}.ts", 0
            else:
                size = max(round(size / SLICE), 1) * SLICE if aligned else size
                path, first = f"{name}/movie.mp4", int(number) * size
            if size > PERIOD:
                raise click.ClickException(f"a part of {path} is too large: raise --shrink")
            requests.append(Request(int(float(row["time"])), row["client"], path, first, size))
            if (enough_bytes := enough_bytes - size) < 0:
                return requests
    raise click.ClickException(f"{trace} has too few requests at edge {edge!r}")


class Origin(socketserver.ThreadingTCPServer):
    """Serves the files of `requests` on loopback, and counts the bytes that it sends."""

    daemon_threads = True

    def __init__(self, requests: list[Request]) -> None:
        super().__init__(("127.0.0.1", 0), _OriginHandler)
        self.url, self.sent = f"http://127.0.0.1:{self.server_address[1]}", 0
        self.mean_request = sum(request.size for request in requests) // len(requests)
        self.sizes: Counter[str] = Counter()
        for request in requests:
            self.sizes[request.path] = max(self.sizes[request.path], request.first + request.size)

    def sliced_bytes(self, request: Request) -> int:
        """Return the size of the slices that a request is served from."""
        end = math.ceil((request.first + request.size) / SLICE) * SLICE
        return min(end, self.sizes[request.path]) - request.first // SLICE * SLICE

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, *_: object) -> None:
        """A killed nginx resets its connections. Any real failure reaches the viewer."""


class _OriginHandler(socketserver.StreamRequestHandler):
    """Just the HTTP that nginx's slices need, as `http.server` takes several times the CPU."""

    disable_nagle_algorithm = True
    server: Origin

    def handle(self) -> None:
        while line := self.rfile.readline():
            path, head = line.split()[1].decode(), b"".join(iter(self._header_line, b""))
            if not (total := self.server.sizes[path]):
                self.wfile.write(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")
                continue
            first, last = map(int, re.findall(rb"Range: bytes=(\d+)-(\d+)", head)[0])
            size = min(last + 1, total) - first
            self.server.sent += size
            self.wfile.write(
                f"HTTP/1.1 206 Partial Content\r\nCache-Control: max-age=86400\r\n"
                f"Content-Range: bytes {first}-{first + size - 1}/{total}\r\n"
                f"Content-Length: {size}\r\n\r\n".encode()
            )
            self.wfile.write(content(path, first, size))

    def _header_line(self) -> bytes:
        return self.rfile.readline().strip()


class Viewer:
    """A client that keeps its connection, and counts failed requests and wrong bodies."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        self.errors = self.wrong_bodies = 0

    def watch(self, request: Request) -> None:
        body = self.get(request.path, request.headers)
        if body is None:
            self.errors += 1
        elif zlib.crc32(body) != zlib.crc32(content(request.path, request.first, request.size)):
            self.wrong_bodies += 1

    def close(self) -> None:
        self._connection.close()

    def get(self, path: str, headers: dict[str, str]) -> bytes | None:
        """Like a browser, it tries again only if a kept connection closes before any answer."""
        may_be_stale = self._connection.sock is not None
        try:
            self._connection.request("GET", path, headers=headers)
            with self._connection.getresponse() as response:
                may_be_stale = False
                body = response.read()
            return body if response.status in (200, 206) else None
        except (OSError, http.client.HTTPException) as error:
            self._connection.close()
            retry = may_be_stale and isinstance(error, ConnectionError)
            return self.get(path, headers) if retry else None
