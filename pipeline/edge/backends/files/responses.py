"""Which of the origin's responses may be stored as files."""

import contextlib
import http.client
import re
from collections.abc import Iterator
from http import HTTPStatus

# nginx and the agent both join these headers, with "|" between the groups, and match UNSTORABLE.
CHECKED_HEADERS = [["content-length", "transfer-encoding"], ["content-encoding"], ["cache-control"]]
# Without a length, a truncated response looks complete. An encoded one would be served without
# its Content-Encoding. A lifetime under 10 s marks a file that changes, such as a live playlist.
UNSTORABLE = r"^\||^[^|]*\|[^|]|no-store|no-cache|private|(?:max-|s-max)age=\d\b"


class RefusedError(Exception):
    """The origin has no file here that may be stored, and asking again would not help."""


class MissingError(RefusedError):
    """The origin has no such file."""


@contextlib.contextmanager
def get(connection: http.client.HTTPConnection, path: str) -> Iterator[http.client.HTTPResponse]:
    """Ask for a whole file. Raises RefusedError, or OSError if a retry may help."""
    try:
        connection.request("GET", path, headers={"User-Agent": "hrs-edge"})
        with connection.getresponse() as response:
            _check(response, path)
            yield response
            if response.length:  # http.client does not raise on a truncated body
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
    checked_headers = "|".join(
        "".join(response.getheader(name, "") for name in group) for group in CHECKED_HEADERS
    )
    if re.search(UNSTORABLE, checked_headers, re.IGNORECASE):
        raise RefusedError(f"{path} has no length, is encoded, or its Cache-Control forbids it")
