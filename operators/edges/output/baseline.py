"""An edge's baseline: plain nginx with the edge's size and min_uses, compared with the edge's log.

The baseline begins empty, and the real cache may not. The hits that it owes to that are its *head
start*, and no saving.
"""

import numpy as np

from operators.edges.cache_model import disk, sampled
from operators.edges.cache_model.disk import Entries
from operators.edges.cache_model.sampled import SampledDisks, SampledPart
from operators.edges.output import min_uses_check
from operators.edges.output.min_uses_check import COUNTS_SHAPE, Streaks, UsesCheck
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import inlined
from operators.records import EXPIRED, HIT, MISS, UNSTATED
from operators.settings import SHORTEST_HOLD_SECONDS, CacheSettings
from operators.stream.table import NamedTable
from operators.stream.updates import Fetches

LATE_SECONDS = 1.0  # a crowded second delays its rows by less, and that is no lateness
WARM_SHARE = 0.01  # a few hits on unknown parts may just have been logged before their miss


class Baseline(UsesCheck):
    inherited: int = 0  # bytes of the parts that were hits when they were first seen
    early_lead: int = 0  # of a warm cache, on other parts, until the baseline is full


class BaselinePart(SampledPart, Streaks):
    is_inherited: bool = False


class Baselines(SampledDisks[BaselinePart]):
    def __init__(self, kind: type[Baseline], cache: CacheSettings) -> None:
        super().__init__(NamedTable(kind, streaks=np.zeros(COUNTS_SHAPE, np.float32)), BaselinePart)
        self._cache = cache

    def configure(self, number: int, edge: str) -> None:
        """Give a row an edge's present settings."""
        edges, cache = self.edges.records, self._cache
        edges["grace_seconds"][number] = cache.delay + SHORTEST_HOLD_SECONDS
        if edges["min_uses"][number] != (min_uses := cache.min_uses_of(edge)):
            edges["logged_min_uses"][number] = self.edges.vectors("streaks")[number] = 0
        sampled.configure(edges, number, self.open(), cache.capacity_of(edge).amount, min_uses)

    def sizes_of(self, fetches: Fetches) -> Ints:
        is_unknown = (fetches.size == 0) & (fetches.part != 0)
        return np.where(is_unknown, self._cache.default_bytes, fetches.size)


def own_times(fetches: Fetches) -> tuple[Floats, Flags]:
    """Return when each fetch really was, and whether it came late."""
    is_late = (fetches.due - fetches.time > LATE_SECONDS) & (fetches.time != 0)
    return np.where(is_late, fetches.time, fetches.due), is_late


def in_order(sample: Ints, due: Floats, times: Floats) -> Ints:
    """Sort rows as they take effect, but put late ones back in their own order."""
    due, times = due.take(sample), times.take(sample)
    is_timely = np.array_equal(due, times)
    return sample.take(np.argsort(due, kind="stable") if is_timely else np.lexsort((times, due)))


@inlined
def is_warm(cache: Baseline) -> bool:
    """Whether the real cache had files before the baseline began."""
    return cache.inherited > WARM_SHARE * cache.really_missed


@inlined
def play(
    cache: Baseline,
    streaks: Floats,
    parts: Entries[BaselinePart],
    row: int,
    size: int,
    status: int,
    now: float,
) -> tuple[int, int]:
    """Play a sampled request. Return the real cache's lead in bytes, and the head start in that."""
    part = parts.rows[row]
    weight, is_hit = sampled.weight_of(cache, part.key, size), status == HIT
    if not disk.is_known(part):
        part.near_streak, part.is_inherited = 0, is_hit and not cache.has_evicted
        cache.inherited += weight * part.is_inherited
    part.is_inherited &= status != MISS

    lead = head_start = 0
    if status != UNSTATED and status != EXPIRED:
        lead = weight * (int(is_hit) - int(part.on_disk))
        if part.is_inherited:
            head_start = lead
        elif cache.min_uses > 1 and is_warm(cache) and not cache.has_evicted:
            # Its keys had uses too, which no log shows. So only a net loss is certain.
            head_start = max(cache.early_lead + lead, 0) - max(cache.early_lead, 0)
            cache.early_lead += lead
        idle = now - part.requested_at
        if min_uses_check.count(cache, streaks, part, not is_hit, weight, idle):
            min_uses_check.judge(cache, streaks)
    else:
        part.near_streak = 0
    sampled.request(cache, parts, row, size, now)
    return lead, head_start
