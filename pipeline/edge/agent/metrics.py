"""The agent's metrics and health."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from pipeline.common.units import size_text

STALLED_SECONDS = 60
BACKLOG_SECONDS = 30
GAUGES = {
    "stored_bytes": "Bytes of videos in the cache.",
    "stored_items": "Stored responses that belong to a video.",
    "other_items": "Stored responses that belong to no video, and are left alone.",
    "removing": "1 while decisions are obeyed, 0 while the cache is left to its own LRU.",
    "suspended": "1 while the job asks for no removals, as the cache does worse than LRU.",
    "backlog_bytes": "Bytes that are due for removal, and that the agent has yet to get to.",
}
PUBLISHED_AS = {"stored_bytes": "held_bytes", "stored_items": "held_items"}
COUNTERS = {
    "steps": "Rounds of the main loop.",
    "removals": "Stored responses removed, or only reported under --dry-run.",
    "removed_bytes": "Their bytes.",
    "removal_failures": "Removals that failed.",
    "purged_items": "Stored responses removed by `hrs purge`.",
    "primed_keys": "Under --min-uses, keys counted up so that their next miss is stored.",
    "refreshed_keys": "Wanted keys moved to the head of the cache's own LRU list.",
    "lost_items": "Wanted responses that vanished while the cache had room.",
    "disk_errors": "Errors in reading the cache or the log, or in writing the agent's index.",
    "prefetched_bytes": "Bytes asked for ahead of viewers.",
    "prefetch_failures": "Prefetches that failed.",
}


@dataclass(eq=False)
class AgentStatus:
    stored_bytes: int = 0
    stored_items: int = 0
    other_items: int = 0
    removing: bool = False
    suspended: bool = False
    backlog_bytes: int = 0
    steps: int = 0
    removals: int = 0
    removed_bytes: int = 0
    removal_failures: int = 0
    purged_items: int = 0
    primed_keys: int = 0
    refreshed_keys: int = 0
    lost_items: int = 0
    disk_errors: int = 0
    prefetched_bytes: int = 0
    prefetch_failures: int = 0
    decided_at: float = -math.inf
    error: str | None = "starting"  # why nothing can be removed
    alarm: str | None = None  # harm that the backend has noticed
    # By the monotonic clock: when the main loop last came round, and last had no backlog.
    updated: float = math.inf
    caught_up_at: float = math.inf

    def backlog_seconds(self) -> float:
        return self.updated - self.caught_up_at if self.updated > self.caught_up_at else 0

    def health_error(self) -> str | None:
        if (seconds := time.monotonic() - self.updated) > STALLED_SECONDS:
            return f"the agent has been busy for {seconds:.0f} s"
        if not self.error and (seconds := self.backlog_seconds()) > BACKLOG_SECONDS:
            return f"removals have lagged for {seconds:.0f} s, by {size_text(self.backlog_bytes)}"
        return self.error or self.alarm

    def collect(self) -> Iterator[Metric]:
        for name, meaning in GAUGES.items():
            yield Gauge(f"hrs_edge_{PUBLISHED_AS.get(name, name)}", meaning, getattr(self, name))
        for name, meaning in COUNTERS.items():
            yield Counter(f"hrs_edge_{name}", meaning, getattr(self, name))
        age = time.time() - self.decided_at
        yield Gauge("hrs_edge_decision_age_seconds", "The age of the last decision.", age)
        meaning = "For how long removals have been due faster than the agent makes them."
        yield Gauge("hrs_edge_backlog_seconds", meaning, self.backlog_seconds())

    def registry(self) -> CollectorRegistry:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return registry
