"""The caches that can be driven. Each knows how its cache stores and removes."""

from typing import TYPE_CHECKING

from pipeline.edge.settings import EdgeSettings
from pipeline.traces.settings import TraceSettings

if TYPE_CHECKING:
    from pipeline.edge.agent.site import Site


def site_of(settings: EdgeSettings, trace: TraceSettings | None = None) -> "Site":
    """Check the settings of a cache that the agent drives. The files store has its own loop."""
    from pipeline.edge.backends.nginx.site import NginxSite
    from pipeline.edge.backends.purge import PurgeSite

    kinds: dict[str, type[Site]] = {"proxy-cache": NginxSite, "purge": PurgeSite}
    return kinds[settings.store](settings, trace or TraceSettings())
