"""The operator keyed by edge: updates from every key group in, decisions and intensities out."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from operators.edges.cache import EdgeCache, Published
from operators.records import Tally
from operators.settings import CacheSettings, ModelSettings
from operators.stream.event_time import EventTimeLogic
from operators.stream.snapshots import Snapshot
from operators.stream.updates import Updates
from operators.trained import TrainedModel


class RankedCacheLogic(EventTimeLogic[Updates, Published | Tally]):
    """Holds the caches of one group of edges."""

    def __init__(
        self,
        model: ModelSettings,
        cache: CacheSettings,
        trained: TrainedModel | None,
        timer: Callable[[], float],
        resume: Snapshot | None,
    ) -> None:
        self._new_cache = lambda edge: EdgeCache(edge, model, cache, trained, timer)
        self._caches: dict[str, EdgeCache] = {}
        super().__init__(Updates, resume)
        self._resumed_at: float | None = self.through

    def advance(self, rows: Updates, finished: bool) -> Iterator[Published | Tally]:
        if self._resumed_at is not None:
            for cache in self._caches.values():
                yield from cache.announce(self._resumed_at)
            self._resumed_at = None
        updates = dict(each_edge(rows))
        for edge in sorted(updates.keys() - self._caches.keys()):
            self._caches[edge] = self._new_cache(edge)
            yield from self._caches[edge].announce(float(math.ceil(updates[edge].due[0])))
        nothing = rows[:0]
        for edge, cache in self._caches.items():
            yield from cache.advance(updates.get(edge, nothing), self.through)
            if finished:
                yield from cache.finish(self.through)
            yield cache.score.tally(edge, self.through)

    def snapshot_state(self) -> Snapshot:
        return {edge: cache.snapshot() for edge, cache in self._caches.items()}

    def restore_state(self, snapshot: Snapshot) -> None:
        for edge, stored in snapshot.items():
            self._caches[edge] = self._new_cache(edge)
            self._caches[edge].restore(stored)


def each_edge(updates: Updates) -> Iterator[tuple[str, Updates]]:
    """Yield each edge's updates in time order. Ties stay in the order of the key groups."""
    order = np.argsort(updates.due, kind="stable")
    keys = updates.edge_key[order]
    if len(keys) and (keys != keys[0]).any():
        # Numbering the edges allows a radix sort, which is much quicker than sorting the keys.
        distinct = np.unique(keys)
        numbers = np.searchsorted(distinct, keys).astype(np.min_scalar_type(len(distinct)))
        order = order[np.argsort(numbers, kind="stable")]
        ends = np.cumsum(np.bincount(numbers))
    else:
        ends = np.array([len(keys)])
    for rows in np.split(order, ends[:-1]):
        if len(rows):
            yield updates.edge[rows[0]], updates[rows]
