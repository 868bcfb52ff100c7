"""nginx's cache zones, from the settings."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pipeline.edge.settings import EdgeSettings
from pipeline.edge.validation import checked_path, required
from pipeline.errors import HrsError

ZONE = re.compile(r"([\w.-]+)(?::([1-9]\d*)([km]))?", re.ASCII | re.IGNORECASE)
MAX_SIZE = 10 * 10**9  # without --max-size
BYTES_PER_KEY = 150  # 128, and nginx keeps an eighth of a zone free once it has been full


class Zone(NamedTuple):
    """One proxy_cache_path."""

    number: int
    name: str
    folder: Path
    max_size: int | None
    memory: int | None  # the size of its keys_zone, if --cache-zone states it
    min_uses: int = 1


def zones_of(settings: EdgeSettings, max_sizes: tuple[int, ...]) -> Iterator[Zone]:
    names = [name.strip() for name in settings.cache_zone.split(",")]
    text = required("--cache-dir", settings.cache_dir)
    # With one zone, a comma is part of the folder's name.
    texts = [folder.strip() for folder in text.split(",")] if len(names) > 1 else [text]
    folders = [Path(checked_path("--cache-dir", folder)) for folder in texts]
    sizes = max_sizes or [None] * len(names)
    for flag, count in [("--cache-dir", len(set(folders))), ("--max-size", len(sizes))]:
        if count != len(names):
            raise HrsError(
                f"{flag} needs one value for each of the {len(names)} in --cache-zone, and "
                f"has {count}"
            )
    for number, (name, folder, size) in enumerate(zip(names, folders, sizes, strict=False)):
        if not (found := ZONE.fullmatch(name)):
            raise HrsError(
                f"--cache-zone has {name!r}, but expected NAME or NAME:SIZE as in keys_zone, "
                "such as video:200m"
            )
        memory = int(found[2]) << (10 if found[3] in "kK" else 20) if found[2] else None
        yield Zone(number, found[1], folder, size, memory, settings.min_uses)


def keys_per_file(min_uses: int) -> float:
    """Allow for keys with no file: those that were removed, or that have had too few uses."""
    return 1.5 if min_uses == 1 else min(3 * min_uses, 30)


def with_printed_sizes(zone: Zone) -> Zone:
    """Fill in the default sizes.

    A megabyte of keys_zone holds 7,000 keys. Three per gigabyte are enough for parts of 60 kB and
    the removed keys beside them. Beyond 200 GB, one per gigabyte is enough for parts of 250 kB.
    Under --min-uses there is also room for the keys with no file, beside parts of 1 MB.
    """
    max_size = zone.max_size or MAX_SIZE
    gigabytes = max_size // 10**9
    megabytes = 16 + gigabytes + 2 * min(gigabytes, 200)
    keys = keys_per_file(zone.min_uses) * max_size / 10**6
    megabytes = max(megabytes, 16 + math.ceil(keys * BYTES_PER_KEY / (1 << 20)))
    return zone._replace(max_size=max_size, memory=zone.memory or megabytes << 20)
