"""An HTTP client for the cache that the agent drives."""

import http.client
from collections.abc import Mapping
from typing import NamedTuple

from pipeline.common.addresses import split_address

AGENT = "hrs-edge"  # the User-Agent, by which the agent's own requests are kept out of the log
TIMEOUT_SECONDS = 10
MAX_BYTES = 16 << 20
LOOPBACK_OF_WILDCARD = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


class Reply(NamedTuple):
    status: int
    body: bytes  # at most MAX_BYTES of it


class CacheClient:
    """One keep-alive connection to one address. It follows no redirect and uses no proxy."""

    def __init__(self, address: str) -> None:
        host, port = split_address(address, "the cache's address")
        host = LOOPBACK_OF_WILDCARD.get(host, host)
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._connection = http.client.HTTPConnection(host, port, timeout=TIMEOUT_SECONDS)

    def ask(
        self, method: str, target: str, headers: Mapping[str, str], body: bytes | None = None
    ) -> Reply:
        """Raises OSError if the cache does not answer."""
        was_open = self._connection.sock is not None
        try:
            self._connection.request(method, target, body, {"User-Agent": AGENT, **headers})
            with self._connection.getresponse() as response:
                reply = Reply(response.status, response.read(MAX_BYTES))
                while response.read(MAX_BYTES):  # a cache may drop what its client abandons
                    pass
            return reply
        except (OSError, http.client.HTTPException) as error:
            self.close()
            if was_open and not isinstance(error, TimeoutError):  # it was closed while idle
                return self.ask(method, target, headers, body)
            reason = getattr(error, "strerror", None) or repr(error)
            raise ConnectionError(f"no answer from {self.address}: {reason}") from None

    def close(self) -> None:
        self._connection.close()
