"""The settings of nginx's proxy_cache, checked."""

from collections.abc import Iterator
from pathlib import Path

from pipeline.edge.agent.backend import CacheBackend, Check
from pipeline.edge.agent.index import CacheIndex, Wants
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.agent.site import Site
from pipeline.edge.backends.nginx import checks
from pipeline.edge.backends.nginx.cache import NginxCache
from pipeline.edge.backends.nginx.zones import zones_of
from pipeline.edge.settings import EdgeSettings
from pipeline.edge.validation import checked_path
from pipeline.errors import HrsError
from pipeline.traces.settings import TraceSettings
from pipeline.urls.cache_keys import KeyParser

DIRTY_EXPIRE = Path("/proc/sys/vm/dirty_expire_centisecs")
USUAL_WRITEBACK_SECONDS = 30.0


class NginxSite(Site):
    usual_slice_size = "1MiB"
    sees_files = True

    def __init__(self, settings: EdgeSettings, trace: TraceSettings) -> None:
        super().__init__(settings, trace)
        self.keys = KeyParser(self.paths, settings.key_pattern, self.namer)
        self.zones = list(zones_of(settings, self.max_sizes))
        agent_dir = settings.agent_dir or f"{self.zones[0].folder}-agent"
        self.agent_dir = Path(checked_path("--agent-dir", agent_dir))
        if any(self.agent_dir.is_relative_to(zone.folder) for zone in self.zones):
            raise HrsError("--agent-dir is inside --cache-dir, where nginx deletes foreign files")

    def open_cache(self, index: CacheIndex, wants: Wants, status: AgentStatus) -> CacheBackend:
        return NginxCache(self, index, wants, status)

    def index_fingerprint(self) -> str:
        return repr((self.settings.store, self.video_rules(), self.settings.key_pattern))

    def connection_checks(self) -> Iterator[Check]:
        yield checks.of_control(self)

    def cache_checks(self, index: CacheIndex, requests: list[ServedRequest]) -> Iterator[Check]:
        return checks.of_cache(self, index, requests)

    def writeback_seconds(self) -> float:
        return writeback_seconds() if self.settings.write_budget else 0


def writeback_seconds() -> float:
    """Return how long the kernel keeps a new file in memory before it writes it to the disk."""
    try:
        return int(DIRTY_EXPIRE.read_text()) / 100
    except OSError:
        return USUAL_WRITEBACK_SECONDS
