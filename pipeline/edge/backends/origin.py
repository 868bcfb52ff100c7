"""The origin server's address, and connections to it."""

import http.client
import re
import ssl
from dataclasses import dataclass
from typing import Self

from pipeline.errors import HrsError

ADDRESS = re.compile(r"(https?)://([\w.-]+|\[[0-9a-fA-F:]+\])(?::(\d{1,5}))?/?", re.ASCII)
TIMEOUT_SECONDS = 30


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
        origin = cls(found[1], found[2].lower(), int(found[3] or _default_port(found[1])), ca_file)
        try:
            origin.connect()
        except OSError as error:
            raise HrsError(f"--origin-ca: cannot load {ca_file}: {error.strerror}") from None
        return origin

    @property
    def authority(self) -> str:
        """The value of the Host header."""
        return self.host if self.port == _default_port(self.scheme) else f"{self.host}:{self.port}"

    def url_of(self, path: str) -> str:
        return f"{self.scheme}://{self.authority}{path}"

    def target_of(self, url: str) -> str | None:
        """Return the path and query of an absolute URL, or None if it is not at this origin."""
        for authority in (self.authority, f"{self.host}:{self.port}"):
            if url.lower().startswith(start := f"{self.scheme}://{authority}/"):
                return url[len(start) - 1 :]
        return None

    def connect(self) -> http.client.HTTPConnection:
        """Return a connection that opens on first use. It follows no redirect or proxy."""
        address = f"{self.host}:{self.port}"
        if self.scheme == "http":
            return http.client.HTTPConnection(address, timeout=TIMEOUT_SECONDS)
        context = ssl.create_default_context(cafile=self.ca_file)
        return http.client.HTTPSConnection(address, timeout=TIMEOUT_SECONDS, context=context)


def _default_port(scheme: str) -> int:
    return http.client.HTTPS_PORT if scheme == "https" else http.client.HTTP_PORT
