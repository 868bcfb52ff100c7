"""The settings of a driven cache, checked."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from operators.settings import HOLD_SECONDS, SHORTEST_HOLD_SECONDS, parse_write_budget
from pipeline.edge.agent.access_log import AccessLogEntry
from pipeline.edge.agent.removal_policy import RemovalRules
from pipeline.edge.common.validation import checked_address, checked_bytes, checked_path, required
from pipeline.edge.settings import EdgeSettings
from pipeline.errors import HrsError
from pipeline.traces.settings import TraceSettings
from pipeline.urls.cache_keys import KeyParser
from pipeline.urls.part_names import PartNamer
from pipeline.urls.video_paths import VideoPaths

SLICE_SIZES = {"proxy-cache": "1MiB", "purge": "whole"}  # without --slice-size
ZONE = re.compile(r"([\w-]+)(?::([1-9]\d*)([km]))?", re.ASCII | re.IGNORECASE)
DIRTY_EXPIRE = Path("/proc/sys/vm/dirty_expire_centisecs")
USUAL_WRITEBACK_SECONDS = 30.0


class Zone(NamedTuple):
    """One proxy_cache_path."""

    number: int
    name: str
    folder: Path
    max_size: int | None
    memory: int | None  # the size of its keys_zone, if --cache-zone states it


class ProxySite:
    """`trace` tells how parts are named."""

    def __init__(self, settings: EdgeSettings, trace: TraceSettings | None = None) -> None:
        self.settings, self.trace = settings, trace or TraceSettings()
        self.slice_size = self.trace.slice_size or SLICE_SIZES[settings.store]
        self.slice_bytes = _slice_bytes(self.slice_size)  # 0 if the cache stores whole files
        self.namer = PartNamer(self.trace.part_query, self.trace.token_pattern)
        self.paths = VideoPaths(settings.video_paths)
        self.keys = KeyParser(settings.video_paths, settings.key_pattern, self.namer)
        self.listen = checked_address("--listen", settings.listen)
        self.purge_address = checked_address(
            "--purge-address", settings.purge_address or self.listen
        )
        self.prefetch_address = checked_address(
            "--prefetch-address", settings.prefetch_address or self.listen
        )
        if settings.metrics_address:
            checked_address("--metrics-address", settings.metrics_address)
        self.access_log = Path(checked_path("--access-log", settings.access_log))
        if settings.write_budget is not None:
            try:
                parse_write_budget(settings.write_budget)
            except ValueError as error:
                raise HrsError(str(error)) from None
        sizes = settings.max_size.split(",") if settings.max_size else []
        self.max_sizes = tuple(checked_bytes("--max-size", size.strip()) for size in sizes)
        self.zones = list(self._zones()) if settings.store == "proxy-cache" else []
        if len(sizes) > 1 and not self.zones:
            raise HrsError("--max-size takes one size with --store purge")
        agent_dir = settings.agent_dir or (f"{self.zones[0].folder}-agent" if self.zones else None)
        self.agent_dir = Path(checked_path("--agent-dir", required("--agent-dir", agent_dir)))
        if any(self.agent_dir.is_relative_to(zone.folder) for zone in self.zones):
            raise HrsError("--agent-dir is inside --cache-dir, where nginx deletes foreign files")

    def rules(self) -> RemovalRules:
        settings = self.settings
        writeback = writeback_seconds() if settings.write_budget and self.zones else 0
        # A spare item stays until room is needed, so a late admit still finds it.
        hold = SHORTEST_HOLD_SECONDS if self.max_sizes and not writeback else HOLD_SECONDS
        return RemovalRules(
            settings.hold_seconds or hold, settings.max_silence, self.max_sizes, writeback
        )

    def meaning(self) -> str:
        """Return the settings that decide which items an index has, and of which videos."""
        settings = self.settings
        own = settings.key_pattern if self.zones else settings.ignore_query
        return repr((settings.store, settings.video_paths, own))

    def naming(self) -> str:
        """Return the settings that decide the names of parts."""
        return repr((self.trace.part_query, self.trace.token_pattern))

    def part_of(self, target: str) -> tuple[str | None, str]:
        """Return the video of a request's target, and the name of its file within the video."""
        target = target.encode("latin-1").decode(errors="replace")
        video = self.paths.video_of(target.partition("?")[0])
        return video, self.namer.name(target, video) if video else ""

    def slices_of(self, file: str, request: AccessLogEntry) -> list[str]:
        """Return the names of the slices that a response was served from."""
        size, first = self.slice_bytes, request.first
        starts = range(first - first % size, first + max(request.bytes, 1), size) if size else ()
        return [f"{file}@{start}" for start in starts]

    def _zones(self) -> Iterator[Zone]:
        names = [name.strip() for name in self.settings.cache_zone.split(",")]
        text = required("--cache-dir", self.settings.cache_dir)
        # With one zone, a comma is part of the folder's name.
        texts = [folder.strip() for folder in text.split(",")] if len(names) > 1 else [text]
        folders = [Path(checked_path("--cache-dir", folder)) for folder in texts]
        sizes = self.max_sizes or [None] * len(names)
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
            yield Zone(number, found[1], folder, size, memory)


def _slice_bytes(text: str) -> int:
    if text in ("1MiB", "whole"):  # the log reader is large, and most agents need none of it
        return 0 if text == "whole" else 1 << 20
    from pipeline.traces.access_logs.parts import slice_bytes

    return slice_bytes(text)


def writeback_seconds() -> float:
    """Return how long the kernel keeps a new file in memory before it writes it to the disk."""
    try:
        return int(DIRTY_EXPIRE.read_text()) / 100
    except OSError:
        return USUAL_WRITEBACK_SECONDS
