"""Under --min-uses: makes nginx store what is wanted, and evict the rest."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from hrs_cache import CacheMirror
from operators.records import MISS
from pipeline.edge.agent.client import AGENT
from pipeline.edge.agent.index import CacheIndex, CacheItem, on_disk
from pipeline.edge.agent.metrics import AgentStatus
from pipeline.edge.agent.served import ServedRequest
from pipeline.edge.backends.nginx.control import ControlClient
from pipeline.edge.backends.nginx.entries import read_entry
from pipeline.edge.backends.nginx.priming import MOST_MISSES, Primer
from pipeline.edge.backends.nginx.variants import variant_for

if TYPE_CHECKING:
    from pipeline.edge.backends.nginx.site import NginxSite

MOST_KEYLESS = 20  # requests in a row


class Admission:
    """A key is primed in every zone, as only nginx knows which one it would choose."""

    def __init__(
        self, site: "NginxSite", index: CacheIndex, control: ControlClient, status: AgentStatus
    ) -> None:
        self._site, self._index, self._control, self._status = site, index, control, status
        self._primer = Primer(index, site.keys, site.slice_bytes, site.trace.position_pattern)
        self._stored_bytes: Counter[int] = Counter()  # by zone, since the last `take_growth`
        self._new_keys = 0  # likewise, at most
        self._variants: list[tuple[CacheItem, dict[str, str]]] = []  # that missed
        self._keyless = 0

    def on_store(self, item: CacheItem) -> None:
        self._stored_bytes[item.zone] += on_disk(item.bytes)
        if item.video:
            self._primer.on_store(item.video, item.part or "")

    def on_requests(self, requests: list[ServedRequest]) -> None:
        """Call once the index has what they stored."""
        uses = []
        for request in requests:
            if request.key:
                self._keyless = 0
                uses += (own := list(self._primer.uses_of(request)))
                self._new_keys += sum(use.may_have_missed for use in own) if own else 1
                if own and request.cache_status == MISS and len(self._variants) < MOST_MISSES:
                    copies = self._index.of_part(own[0].video, own[0].part)
                    if copies and copies[-1].stored < time.time() - 1:
                        self._variants.append((copies[0], request.headers))
            elif request.cache_status == MISS and request.agent != AGENT:
                self._keyless += bool(self._site.part_of(request.target)[0])
        self._primer.on_uses(uses)

    def on_reset(self) -> None:
        self._primer.on_reset()

    def fault(self) -> str | None:
        """Say why wanted parts are stored no sooner than others."""
        min_uses = self._site.settings.min_uses
        if self._control.min_uses != min_uses:
            return (
                f"nginx's lines were not printed for --min-uses {min_uses}. Print them again with "
                "it (--print-config or --print-additions, or `hrs setup`), and reload nginx"
            )
        if self._keyless >= MOST_KEYLESS:
            return (
                "--min-uses needs the cache's keys in the log. Where videos are served, set "
                "$hrs_cache_key as the head of the printed lines says, and reload nginx"
            )
        return None

    def prime(self, mirror: CacheMirror, changed: Iterable[str]) -> None:
        wanted, unwanted = self._primer.due(mirror, changed)
        wanted += self._wanted_variants(mirror)
        self._new_keys += len(wanted)
        self._status.primed_keys += len(wanted)
        for zone in self._site.zones:
            self._control.count(zone.number, wanted, self._site.settings.min_uses - 1)
            self._control.refresh(zone.number, unwanted)

    def take_growth(self) -> tuple[Counter[int], int]:
        """Return the bytes stored in each zone since the last call, and the keys added."""
        growth = self._stored_bytes, self._new_keys
        self._stored_bytes, self._new_keys = Counter(), 0
        return growth

    def refresh_primed(self, rounds: float, mirror: CacheMirror) -> None:
        keys = self._primer.to_refresh(rounds, mirror)
        self._status.refreshed_keys += len(keys)
        for zone in self._site.zones:
            self._control.count(zone.number, keys)

    def _wanted_variants(self, mirror: CacheMirror) -> list[bytes]:
        """A stored part misses if the request needs another variant, which has its own uses."""
        missed, self._variants = self._variants, []
        sources = set()
        for item, headers in missed:
            path = f"{self._site.zones[item.zone].folder}/{item.name}"
            if item.is_wanted(mirror.wants) and (entry := read_entry(path)) and entry.vary:
                sources.add(variant_for(entry, headers))
        return list(sources)
