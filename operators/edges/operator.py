"""The operator keyed by edge: updates from every key group in, decisions and intensities out."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from operators.edges.group import EdgeGroup, Published
from operators.edges.output.decisions import TopVideos
from operators.edges.output.savings import Meter, OriginTraffic
from operators.edges.output.shields import TierFetches
from operators.edges.output.suspension import Suspension
from operators.migrations import edges_format_1, edges_version_0_1, edges_version_0_2
from operators.records import EdgeTotals
from operators.settings import CacheSettings, ModelSettings
from operators.stream.event_time import EventTimeLogic
from operators.stream.names import Names
from operators.stream.snapshots import Snapshot
from operators.stream.updates import Fetches, Pins, Updates
from operators.trained import TrainedModel

# The page's top videos are listed at most this often, and take at most this share of the time.
TOP_VIDEOS_SECONDS, TOP_VIDEOS_SHARE = 1.0, 0.01

Output = Published | Suspension | EdgeTotals | TopVideos | OriginTraffic


class RankedCacheLogic(EventTimeLogic[Output]):
    """Decides for one key group's edges, and under --parts measures what they serve."""

    def __init__(
        self,
        model: ModelSettings,
        cache: CacheSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        resume: Snapshot | None,
        intensities: bool = True,
    ) -> None:
        self._caches, self._timer = EdgeGroup(model, cache, trained, timer, intensities), timer
        self._meter = Meter(cache) if cache.parts else None
        self._delay, self._top_videos_due = cache.delay, -math.inf
        self._shields = cache.shields
        self._shield_of = {edge: name for name, edges in self._shields.items() for edge in edges}
        super().__init__((Updates, Fetches, Pins, TierFetches), resume)
        self._resumed_at: float | None = self.through

    def advance(self, rows: list[Any], finished: bool) -> Iterator[Output]:
        if self._resumed_at is not None:
            yield from self._caches.resume(self._resumed_at)
            self._resumed_at = None
            if self._meter:  # the state may be from a version that had none
                names = Names.of(self._caches.names)
                self._meter.add_edges(names.keys(), names)
        updates, fetches, pins, tier_fetches = rows
        self._caches.pin(pins)
        suspensions: list[Suspension] = []
        if self._meter:
            self._meter.add_edges(updates.edge_key, updates.edge)
            fetches, suspensions, traffic = self._meter.advance(fetches, tier_fetches)
            yield from traffic
        yield from self._decide(updates, fetches, suspensions)
        if not self._caches.names:
            return
        if finished:
            yield from self._caches.finish(self.through)
        yield from self._totals()
        if (began := self._timer()) >= self._top_videos_due:
            yield from self._caches.top_videos(self.through)
            took = self._timer() - began
            self._top_videos_due = began + max(TOP_VIDEOS_SECONDS, took / TOP_VIDEOS_SHARE)

    def snapshot_state(self) -> Snapshot:
        return self._caches.snapshot() | ({"meter": self._meter.snapshot()} if self._meter else {})

    def restore_state(self, snapshot: Snapshot) -> None:
        if edges_version_0_1.is_old(snapshot):
            snapshot = edges_version_0_1.migrated(snapshot, self.through, self._delay)
        elif edges_version_0_2.is_old(snapshot):
            snapshot = edges_version_0_2.migrated(snapshot, self._delay)
        self._caches.restore(snapshot)
        if self._meter and "meter" in snapshot:
            self._meter.restore(snapshot["meter"])

    def migrated(self, snapshot: Snapshot) -> Snapshot:
        return edges_format_1.migrated(snapshot, self._caches)

    def _decide(
        self, updates: Updates, fetches: Fetches, suspensions: list[Suspension]
    ) -> Iterator[Published | Suspension]:
        """Put each suspension after the decisions of its second, however the input is batched."""
        if suspensions:
            updates = updates[np.argsort(updates.due, kind="stable")]
            fetches = fetches[np.argsort(fetches.due, kind="stable")]
        for suspension in suspensions:
            i, j = (r.due.searchsorted(suspension.time, "right") for r in (updates, fetches))
            yield from self._caches.advance(updates[:i], fetches[:j], float(suspension.time))
            yield suspension
            updates, fetches = updates[i:], fetches[j:]
        yield from self._caches.advance(updates, fetches, self.through)

    def _totals(self) -> list[EdgeTotals]:
        totals = self._caches.totals(self.through)
        measured = self._meter.totals() if self._meter else {}
        for edge in totals:
            edge.measured = measured.get(edge.edge, edge.measured)
            edge.shield, edge.is_shield = self._shield_of.get(edge.edge), edge.edge in self._shields
        return totals
