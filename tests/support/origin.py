"""An origin on loopback that records what it is asked, and misbehaves on request."""

import contextlib
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class File:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    framing: str = "length"  # or "chunked", or "close"
    cut: bool = False  # hang up halfway
    gate: threading.Event | None = None  # wait halfway until this is set
    slow_start: threading.Event | None = None  # send no header until this is set
    needs: tuple[str, str] | None = None  # a request header without which the answer is `refusal`
    refusal: int = 403
    cors: bool = False  # allow the page that asks, as S3 does


class OriginServer(ThreadingHTTPServer):
    """Serves `files`, a mapping from the exact request target to bytes or a File."""

    request_queue_size = 128

    def __init__(self, files=None, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.files = {} if files is None else files
        self.asked = []
        self.url = f"http://127.0.0.1:{self.server_port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
            self.url = f"https://localhost:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        target = self.requestline.split()[1]
        self.server.asked.append(target)
        file = self.server.files.get(target, File(status=404))
        file = file if isinstance(file, File) else File(file)
        if file.needs and self.headers[file.needs[0]] != file.needs[1]:
            file = File(status=file.refusal, headers={"Location": "/sign-in"})
        status, headers, body = file.status, dict(file.headers), file.body
        if file.cors and self.headers["Origin"]:
            headers["Access-Control-Allow-Origin"] = self.headers["Origin"]
        if status == 200 and (
            span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        ):
            first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            status, body = 206, body[first : last + 1]
        headers |= {
            "length": {"Content-Length": len(body)},
            "chunked": {"Transfer-Encoding": "chunked"},
            "close": {"Connection": "close"},
        }[file.framing]
        if file.slow_start:
            file.slow_start.wait(60)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self._send(file, body)

    do_HEAD = do_GET  # noqa: N815

    def _send(self, file, body):
        if file.framing == "chunked":
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        self.wfile.write(body[: len(body) // 2])
        if file.gate:
            file.gate.wait(60)
        if file.cut:
            self.close_connection = True
        else:
            self.wfile.write(body[len(body) // 2 :])

    def log_message(self, *_):
        pass
