"""The settings of a driven cache, checked. Each backend adds its own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from operators.settings import HOLD_SECONDS, SHORTEST_HOLD_SECONDS, parse_write_budget
from pipeline.edge.agent.backend import CacheBackend, Check
from pipeline.edge.agent.index import CacheIndex, Wants
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.removal_policy import RemovalRules
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.settings import EdgeSettings
from pipeline.edge.validation import checked_address, checked_bytes, checked_path
from pipeline.errors import HrsError
from pipeline.traces.settings import TraceSettings
from pipeline.urls.cache_keys import split_key
from pipeline.urls.video_paths import VideoPaths


class Site(ABC):
    """`trace` tells how the log is read, and how parts are named."""

    usual_slice_size: str  # without --slice-size
    sees_files = False  # the index is made from the cache's own files, and not from its log
    agent_dir: Path

    def __init__(self, settings: EdgeSettings, trace: TraceSettings) -> None:
        if trace.per_host:
            raise HrsError("--per-host: the agent tells videos by their paths alone")
        # Beside a pattern, templates only say what to prefetch.
        trace = replace(trace, video_paths=()) if trace.video_pattern else trace
        self.settings, self.trace = settings, trace
        self.slice_size = trace.slice_size or self.usual_slice_size
        self.slice_bytes = _slice_bytes(self.slice_size)  # 0 if the cache stores whole files
        self.paths = VideoPaths(settings.video_paths, settings.video_pattern)
        self.namer = self.paths.namer(trace.part_query, trace.token_pattern)
        self.listen = checked_address("--listen", settings.listen)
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

    @abstractmethod
    def open_cache(self, index: CacheIndex, wants: Wants, status: AgentStatus) -> CacheBackend: ...

    @abstractmethod
    def index_fingerprint(self) -> str:
        """Return the settings that decide which items an index has, and of which videos."""

    def connection_checks(self) -> Iterator[Check]:
        """Check that the cache obeys the agent."""
        yield from ()

    def cache_checks(self, index: CacheIndex, requests: list[ServedRequest]) -> Iterator[Check]:
        """Check the cache against a loaded index and the last requests for videos."""
        yield from ()

    def writeback_seconds(self) -> float:
        """Return the time within which a removed miss never reaches the disk, if that matters."""
        return 0

    def rules(self) -> RemovalRules:
        settings, writeback = self.settings, self.writeback_seconds()
        # A spare item stays until room is needed, so a late admit still finds it.
        grace = SHORTEST_HOLD_SECONDS if self.max_sizes and not writeback else HOLD_SECONDS
        return RemovalRules(
            settings.hold_seconds or grace, settings.max_silence, self.max_sizes, writeback
        )

    def video_rules(self) -> object:
        """Return the settings that decide the video of a path, for `index_fingerprint`."""
        paths, pattern = self.settings.video_paths, self.settings.video_pattern
        return (paths, pattern) if pattern else paths

    def naming(self) -> str:
        """Return the settings that decide the names of parts."""
        return repr((self.trace.part_query, self.trace.token_pattern))

    def part_of(self, target: str) -> tuple[str | None, str]:
        """Return the video of a request's target, and the name of its file within the video."""
        target = target.encode("latin-1").decode(errors="replace")
        video = self.paths.video_of(target.partition("?")[0])
        return video, self.namer.name(target, video) if video else ""

    def parts_of(self, request: ServedRequest) -> tuple[str | None, list[str]]:
        """Return a request's video, and the names of the parts that it was served from."""
        if not request.key:
            video, file = self.part_of(request.target)
            return video, self.slices_of(file, request) or [file]
        target, first_byte = split_key(request.key)
        video = self.paths.video_of(target.partition("?")[0])
        file = self.namer.name(target, video) if video else ""
        whole = file if first_byte is None else f"{file}@{first_byte}"
        return video, self.slices_of(file, request) or [whole]

    def slices_of(self, file: str, request: ServedRequest) -> list[str]:
        """Return the names of the slices that a response was served from."""
        return [f"{file}@{start}" for start in request.slices(self.slice_bytes)]


def _slice_bytes(text: str) -> int:
    if text in ("1MiB", "whole"):  # the log reader is large, and most agents need none of it
        return 0 if text == "whole" else 1 << 20
    from pipeline.traces.access_logs.parts import slice_bytes

    return slice_bytes(text)
