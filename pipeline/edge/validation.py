"""Checks of settings that go into nginx's configuration, so that none can inject a directive."""

import re
from pathlib import Path

from operators.settings import parse_capacity
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError

LISTEN = re.compile(r"(?:(?:[\w.*-]+|\[[0-9a-fA-F:]+\]):)?\d{1,5}", re.ASCII)


def required(flag: str, value: str | None) -> str:
    if value is None:
        name = flag[2:].replace("-", "_")
        raise HrsError(f"{flag} is required (or HRS_{name.upper()}, or {name} in --config FILE)")
    return value


def refuse_min_uses(settings: EdgeSettings) -> None:
    if settings.min_uses > 1:
        raise HrsError(
            f"--store {settings.store} cannot choose which misses are stored, so it cannot obey "
            "--min-uses. Use --store proxy-cache, or run the job and the agent without it"
        )


def checked_address(flag: str, text: str) -> str:
    if not (LISTEN.fullmatch(text) and 0 < int(text.rpartition(":")[2]) < 65_536):
        raise HrsError(f"{flag} is {text!r}, but expected PORT or HOST:PORT")
    return text


def checked_path(flag: str, text: str) -> str:
    """Return an absolute path that means the same between quotes in nginx's configuration."""
    if (
        not text
        or not text.isprintable()
        or re.search(r'["$\\]', path := str(Path(text).resolve()))
    ):
        raise HrsError(f'{flag} is {text!r}, but nginx needs a printable path without ", $ or \\')
    return path


def checked_bytes(flag: str, text: str) -> int:
    try:
        amount, in_bytes = parse_capacity(text)
    except ValueError:
        in_bytes = False
    if not in_bytes:
        raise HrsError(f"{flag} is {text!r}, but expected a size with its unit, such as 10GB")
    return amount
