"""The client of nginx's private server, which additions.conf.j2 sets up."""

import contextlib
import re
import secrets
import socket
from pathlib import Path

from pipeline.edge.agent.client import AGENT, TIMEOUT_SECONDS
from pipeline.edge.backends.nginx.entries import STUB_VARY

TOKEN_PREFIX = "token-"
PIPELINED = 100  # older nginx closes a connection after this many requests
STATUS = re.compile(rb"HTTP/1\.1 (\d{3}) ")
SETTING = re.compile(rb"\nHrs-([\w-]+): (\d+)")


def location(action: str, zone: int) -> str:
    return f"/{action}-{zone}" if zone else f"/{action}"


def revoke_tokens(agent_dir: Path) -> None:
    """Delete the tokens that a killed agent has left."""
    for file in agent_dir.glob(f"{TOKEN_PREFIX}*"):
        file.unlink(missing_ok=True)


class ControlClient:
    """nginx obeys only a request that names a file in the agent's folder, which no one can list.

    A `source` is the text whose MD5 names a cache file. Every method raises OSError unless nginx
    did as asked.
    """

    def __init__(self, port: int, agent_dir: Path) -> None:
        self._port, token = port, secrets.token_hex(16)
        self._token_file = agent_dir / f"{TOKEN_PREFIX}{token}"
        self._headers = f"Host: localhost\r\nUser-Agent: {AGENT}\r\n{STUB_VARY}: {token}\r\n"
        # Of the printed lines. 2 added `refresh` and `mark`, and 3 `count` and `release`.
        self.version = 1
        self.min_uses = 1  # that they were printed for

    @property
    def is_current(self) -> bool:
        """False for the first lines, with which wanted keys cannot be refreshed."""
        return self.version > 1

    def connection_number(self) -> int:
        """Return a number that grows, through reloads too, until nginx is restarted."""
        if not self._token_file.exists():
            self._token_file.touch()
        head, body = self._get("/connection")
        if not body.isdigit():
            raise self._unexpected(b"200")
        stated = dict(SETTING.findall(head))
        self.version, self.min_uses = (int(stated.get(n, 1)) for n in (b"Version", b"Min-Uses"))
        return int(body)

    def mark(self, zone: int) -> bool:
        """Leave a mark in a zone's shared memory. Return True if it was there already."""
        return self._get(location("mark", zone))[1] == b"HIT"

    def stub(self, zone: int, sources: list[bytes]) -> None:
        """Replace entries with empty ones. The files are in place when this returns."""
        self._post(location("remove", zone), sources)

    def refresh(self, zone: int, sources: list[bytes]) -> None:
        """Move entries to the head of nginx's LRU list, without reading their files.

        nginx forgets a key that has no file, with its uses.
        """
        self._post(location("refresh", zone), sources)

    def count(self, zone: int, sources: list[bytes], uses: int = 1) -> None:
        """Add to the uses of keys, and move them to the head of the list. They need no file."""
        self._post(location("count", zone), [source for source in sources for _ in range(uses)])

    def release(self, zone: int, sources: list[bytes]) -> None:
        """Like `stub`, but only for the entries that nginx takes for stored, and that are gone."""
        self._post(location("release", zone), sources)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._token_file.unlink()

    def _get(self, target: str) -> tuple[bytes, bytes]:
        answer = self._exchange(f"GET {target} HTTP/1.0\r\n{self._headers}\r\n".encode())
        self._count_successes(answer)
        head, _, body = answer.partition(b"\r\n\r\n")
        return head, body

    def _post(self, target: str, bodies: list[bytes]) -> None:
        """Pipeline the requests: one at a time through http.client would cost more than nginx."""
        head = f"POST {target} HTTP/1.1\r\n{self._headers}".encode()
        done = 0
        while batch := bodies[done : done + PIPELINED]:
            rests = [b"Content-Length: %d\r\n\r\n%b" % (len(body), body) for body in batch]
            rests[-1] = b"Connection: close\r\n" + rests[-1]
            done += self._count_successes(self._exchange(head + head.join(rests)))

    def _exchange(self, requests: bytes) -> bytes:
        """A reload may cut nginx's connection to itself, so a 502 is tried once more."""
        answer = self._send(requests)
        return self._send(requests) if b"502" in STATUS.findall(answer) else answer

    def _send(self, requests: bytes) -> bytes:
        """Return all that nginx sends until it closes the connection."""
        answer = bytearray()
        try:
            with socket.socket() as connection:
                connection.settimeout(TIMEOUT_SECONDS)
                connection.connect(("127.0.0.1", self._port))
                connection.sendall(requests)
                # One wake-up for the whole batch, where each answer would cause its own.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1 << 15)
                while data := connection.recv(1 << 16):
                    answer += data
        except OSError as error:
            if not answer:
                reason = error.strerror or error
                raise ConnectionError(f"no answer from 127.0.0.1:{self._port}: {reason}") from None
        return bytes(answer)

    def _count_successes(self, answer: bytes) -> int:
        statuses = STATUS.findall(answer) or [b"nothing"]
        if b"403" in statuses:
            raise ConnectionError(
                f"nginx refuses the agent: its configuration must name {self._token_file.parent}, "
                "and its workers must be able to reach that folder"
            )
        for status in set(statuses) - {b"200"}:
            raise self._unexpected(status)
        return len(statuses)

    def _unexpected(self, status: bytes) -> ConnectionError:
        return ConnectionError(
            f"127.0.0.1:{self._port} answered {status.decode()}, unlike nginx's server for "
            "removals: print the configuration with the agent's settings, and reload nginx"
        )
