"""Prometheus metrics, a health check and any further pages, over HTTP."""

import contextlib
import re
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl

from prometheus_client import CollectorRegistry, generate_latest

from pipeline.common.addresses import split_address
from pipeline.errors import HrsError

# Pages load nothing from other hosts, and run no inline script.
POLICY = "default-src 'self'; style-src 'unsafe-inline'; img-src data:; form-action 'self'"


class HttpResponse(NamedTuple):
    body: str
    kind: str = "text/plain"
    status: HTTPStatus = HTTPStatus.OK


Page = Callable[[dict[str, str]], HttpResponse]  # takes the query


def as_label(name: str) -> str:
    r"""Escape control characters as `\x1b`.

    A backslash that looks like such an escape is escaped too, so two names never share a label.
    """
    return re.sub(r"[\x00-\x1f\x7f-\x9f]|\\(?=x[0-9a-f]{2})", lambda c: f"\\x{ord(c[0]):02x}", name)


@contextlib.contextmanager
def serve(
    address: str,
    registry: CollectorRegistry,
    health_error: Callable[[], str | None],
    pages: Mapping[str, Page] | None = None,
) -> Iterator[None]:
    """Serve /metrics, /health and `pages` during the block.

    /health answers 503 with what `health_error` returns, or 200 if that is None.
    """

    def metrics(_: dict[str, str]) -> HttpResponse:
        return HttpResponse(generate_latest(registry).decode(), "text/plain; version=0.0.4")

    def health(_: dict[str, str]) -> HttpResponse:
        if error := health_error():
            return HttpResponse(f"{error}\n", status=HTTPStatus.SERVICE_UNAVAILABLE)
        return HttpResponse("ok\n")

    host, port = split_address(address, "--metrics-address")
    try:
        server = _Server(host, port, {**(pages or {}), "/metrics": metrics, "/health": health})
    except OSError as error:
        raise HrsError(f"--metrics-address: cannot serve {host}:{port}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, pages: Mapping[str, Page]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.pages = pages
        super().__init__((host, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if page := self.server.pages.get(path):
            answer = page(dict(parse_qsl(query)))
        else:
            answer = HttpResponse(
                f"try {' or '.join(self.server.pages)}\n", status=HTTPStatus.NOT_FOUND
            )
        body = answer.body.encode(errors="backslashreplace")
        with contextlib.suppress(ConnectionError):
            self.send_response(answer.status)
            self.send_header("Content-Type", f"{answer.kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Content-Security-Policy", POLICY)
            self.send_header("X-Content-Type-Options", "nosniff")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

    do_HEAD = do_GET  # noqa: N815 (the name is http.server's)

    def log_message(self, *_: object) -> None:
        """Scrapes are not worth a log line."""
