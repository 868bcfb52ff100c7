"""Network addresses: reading those of settings, and keeping viewers' out of messages."""

import re

ADDRESS = re.compile(
    r"(?<![\d.])\d{1,3}(\.\d{1,3}){3}|(?<![\da-f:])[\da-f:]*::[\da-f:]*|([\da-f]{1,4}:){7}[\da-f]+",
    re.IGNORECASE | re.ASCII,
)


def hide_addresses(text: str, mark: str = "ADDRESS") -> str:
    return ADDRESS.sub(mark, text)


def split_address(address: str, flag: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65_536):
        raise ValueError(f"{flag}: {address!r} does not end in a port number")
    return host.strip("[]") or "127.0.0.1", int(port)
