"""Recovers the text whose MD5 names a cache file, which under `Vary` is not just its key."""

import hashlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping

from pipeline.edge.agent.backend import UnremovableError
from pipeline.edge.backends.nginx.entries import CacheFileHeader

VALUES_KEPT = 500  # per header
MOST_GUESSES = 50_000
LISTS = ("accept-charset", "accept-encoding", "accept-language")  # nginx normalises their commas
ALLOWED_ORIGIN = re.compile(r"^access-control-allow-origin: *(\S+)", re.IGNORECASE | re.MULTILINE)


class Variants:
    """Remembers the values that viewers send in the headers on which responses vary.

    A file's name is the MD5 of its key. A variant's is the MD5 of that digest and of the request's
    headers, which the file does not record. So the remembered values are tried in turn.
    """

    def __init__(self, stored: str | None = None) -> None:
        self._values: dict[str, dict[str, None]] = json.loads(stored or "{}")

    def learn(self, headers: Mapping[str, str]) -> bool:
        """Remember a request's headers. Return True if any value was new."""
        is_new = False
        for name, value in headers.items():
            values = self._values.setdefault(name, {})
            is_new |= value not in values
            values.pop(value, None)
            values[value] = None
            if len(values) > VALUES_KEPT:
                del values[next(iter(values))]
        return is_new

    def stored(self) -> str:
        return json.dumps(self._values)

    def source_of(self, digest: str, entry: CacheFileHeader) -> bytes:
        """Return the bytes whose MD5 is `digest`."""
        for guess in itertools.islice(self._guesses(entry), MOST_GUESSES):
            if md5(guess).hex() == digest:
                return guess
        raise UnremovableError(
            f"it varies on {entry.vary.decode('latin-1')!r}, with values that the access log has "
            "not shown; name those headers in --vary-headers, and print the configuration again"
        )

    def _guesses(self, entry: CacheFileHeader) -> Iterator[bytes]:
        yield entry.key
        for lines in itertools.product(*(self._lines(name, entry) for name in _varies_on(entry))):
            yield md5(entry.key) + "".join(lines).encode("latin-1")

    def _lines(self, name: str, entry: CacheFileHeader) -> list[str]:
        echoed = ALLOWED_ORIGIN.findall(entry.headers.decode("latin-1")) if name == "origin" else []
        values = ["", *echoed, *reversed(self._values.get(name, {}))]
        return [_line(name, value) for value in values]


def variant_for(entry: CacheFileHeader, headers: Mapping[str, str]) -> bytes:
    """Return the source of the variant that a request would get in place of `entry`."""
    lines = (_line(name, headers.get(name, "")) for name in _varies_on(entry))
    return md5(entry.key) + "".join(lines).encode("latin-1")


def md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


def _varies_on(entry: CacheFileHeader) -> list[str]:
    return _words(entry.vary.decode("latin-1").lower())


def _line(name: str, value: str) -> str:
    return f"{name}:{','.join(_words(value)) if name in LISTS else value}\r\n"


def _words(text: str) -> list[str]:
    return re.findall("[^ ,]+", text)
