"""The one server that the edge fetches from."""

import contextlib
import http.client
import re
import ssl
from collections.abc import Iterator
from dataclasses import dataclass
from http import HTTPStatus
from typing import Self

from pipeline.errors import HrsError

ADDRESS = re.compile(r"(https?)://([\w.-]+|\[[0-9a-fA-F:]+\])(?::(\d{1,5}))?/?", re.ASCII)
TIMEOUT_SECONDS = 30

# nginx and the agent judge a response alike: on these headers, with "|" between the groups.
JUDGED_HEADERS = [["content-length", "transfer-encoding"], ["content-encoding"], ["cache-control"]]
# With no length, a cut response looks whole. An encoded one would be served without its header.
# A lifetime of seconds marks what changes, such as a live playlist.
UNSTORABLE = r"^\||^[^|]*\|[^|]|no-store|no-cache|private|max-age=\d\b"


class RefusedError(Exception):
    """The origin has no file here that may be stored, and asking again would not help."""


class MissingError(RefusedError):
    """The origin has no such file."""


@dataclass(frozen=True)
class Origin:
    scheme: str
    host: str
    port: int
    ca_file: str

    @classmethod
    def parse(cls, url: str, ca_file: str) -> Self:
        found = ADDRESS.fullmatch(url)
        if not found or not 0 < int(found[3] or 1) < 65536:
            # The value is left out of the message: it may hold a password.
            raise HrsError(
                "--origin: expected http://HOST[:PORT] or https://HOST[:PORT] and no more; "
                "a path belongs in --video-paths"
            )
        origin = cls(found[1], found[2].lower(), int(found[3] or _usual_port(found[1])), ca_file)
        try:
            origin.connect()
        except OSError as error:
            raise HrsError(f"--origin-ca: cannot load {ca_file}: {error.strerror}") from None
        return origin

    @property
    def authority(self) -> str:
        """The value of the Host header."""
        return self.host if self.port == _usual_port(self.scheme) else f"{self.host}:{self.port}"

    def target_of(self, url: str) -> str | None:
        """Return the path and query of an absolute URL, or None if it is not at this origin."""
        for authority in (self.authority, f"{self.host}:{self.port}"):
            if url.lower().startswith(start := f"{self.scheme}://{authority}/"):
                return url[len(start) - 1 :]
        return None

    def connect(self) -> http.client.HTTPConnection:
        """Return a connection that opens when used. It knows of no redirects and no proxies."""
        address = f"{self.host}:{self.port}"
        if self.scheme == "http":
            return http.client.HTTPConnection(address, timeout=TIMEOUT_SECONDS)
        context = ssl.create_default_context(cafile=self.ca_file)
        return http.client.HTTPSConnection(address, timeout=TIMEOUT_SECONDS, context=context)


@contextlib.contextmanager
def get(connection: http.client.HTTPConnection, path: str) -> Iterator[http.client.HTTPResponse]:
    """Ask for a whole file. Raises RefusedError, or OSError for trouble that may pass."""
    try:
        connection.request("GET", path, headers={"User-Agent": "hrs-edge"})
        with connection.getresponse() as response:
            _check(response, path)
            yield response
            if response.length:  # http.client takes an early end for the end
                raise ConnectionError(f"{path} ended {response.length} bytes short")
    except BaseException as error:
        connection.close()  # the rest of this response must not be read as the next one
        if isinstance(error, http.client.HTTPException):
            raise ConnectionError(f"{path}: {error!r}") from None
        raise


def _check(response: http.client.HTTPResponse, path: str) -> None:
    answer = f"the origin answered {response.status} for {path}"
    if response.status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        raise MissingError(answer)
    if response.status >= 500 or response.status == HTTPStatus.TOO_MANY_REQUESTS:
        raise ConnectionError(answer)
    if response.status != HTTPStatus.OK:
        raise RefusedError(answer)
    judged = "|".join(
        "".join(response.getheader(name, "") for name in group) for group in JUDGED_HEADERS
    )
    if re.search(UNSTORABLE, judged, re.IGNORECASE):
        raise RefusedError(f"{path} has no length, is encoded, or its Cache-Control forbids it")


def _usual_port(scheme: str) -> int:
    return http.client.HTTPS_PORT if scheme == "https" else http.client.HTTP_PORT
