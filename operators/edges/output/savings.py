"""Under --parts: what each edge really served, by its log, and what plain nginx would have served.

The log's misses are counted in full. The baseline's are those, plus the real cache's lead on a
sample of the parts. Where the two caches agree, sampling thus adds no error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from operators.edges.cache_model import sampled
from operators.edges.cache_model.disk import Entries
from operators.edges.cache_model.sampled import MeteredFetches
from operators.edges.output import baseline, suspension
from operators.edges.output.baseline import Baseline, BaselinePart, Baselines
from operators.edges.output.shields import ShieldMeter, TierFetches
from operators.edges.output.suspension import Suspension, Watch
from operators.model.arrays import Flags, Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE, UNSTATED, Measured
from operators.settings import CacheSettings
from operators.stream.names import Names
from operators.stream.record import Rows
from operators.stream.schedule import DAY
from operators.stream.snapshots import Snapshot
from operators.stream.table import pair_keys
from operators.stream.updates import Fetches

# Transit is billed by the 95th percentile of a month's five-minute averages.
BILLING_SECONDS = 300
BILLED_INTERVALS = int(30 * DAY / BILLING_SECONDS)


class MeteredEdge(Watch, Baseline):
    """`Measured` explains most of these fields."""

    requested: int = 0
    logged: int = 0
    hit: int = 0
    expired: int = 0
    uncacheable: int = 0
    late: int = 0
    control_origin: int = 0
    lru_missed: int = 0
    lru_missed_logged: int = 0
    head_start: int = 0
    unclaimed: int = 0
    control_error: int = 0
    tiers_saved: int = 0
    is_refilling: bool = False
    unconfirmed: int = 0  # claimed since the log last confirmed the min_uses
    is_shield: bool = False
    is_shielded: bool = False


@dataclass(frozen=True)
class OriginTraffic:
    """Bytes to add to consecutive billing intervals, which are numbered from 1970."""

    first: int
    real: Ints
    saved: Ints


class Meter(Baselines):
    """Measures one key group's edges. The results do not depend on how fetches are batched."""

    STORED = ("edges", "parts", "shields")
    OPTIONAL = ("shields",)

    def __init__(self, cache: CacheSettings) -> None:
        super().__init__(MeteredEdge, cache)
        self.shields = ShieldMeter(cache)
        self._shielded = {edge for edges in cache.shields.values() for edge in edges}
        self._names: list[str] = []

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._set_up_edges()

    def add_edges(self, keys: Ints, names: Names) -> None:
        """Call before `advance` is given an edge's fetches. Known edges are ignored."""
        self.edges.add_named(keys, names)
        if len(self.edges) > len(self._names):
            self._set_up_edges()

    def advance(
        self, fetches: Fetches, tier_fetches: TierFetches | None = None
    ) -> tuple[MeteredFetches, list[Suspension], list[OriginTraffic]]:
        """Count whole seconds of fetches. The suspensions that they cause are in time order."""
        f, edges = fetches, self.edges.records
        weights, hits = np.zeros(len(f), np.int64), np.zeros(len(f), np.bool_)
        metered = MeteredFetches(**vars(f), baseline_weight=weights, baseline_hit=hits)
        traffic: list[OriginTraffic] = []
        if tier_fetches:
            times, saved = self.shields.advance(tier_fetches)
            traffic += _by_interval(times, np.zeros_like(saved), saved)
        if not len(f):
            return metered, [], traffic

        numbers, sizes = self.edges.find(f.edge_key), self.sizes_of(f)
        keys = pair_keys(f.part, pair_keys(f.video_key, f.edge_key))
        times, is_late = baseline.own_times(f)
        requests = numbers, sizes, f.cache_status, is_late
        sample: Ints = np.empty(len(f), np.int64)
        fetched, saved = np.zeros((2, len(f)), np.int64)
        sample = sample[: _count(edges, *requests, keys, sample, fetched)]
        sample = baseline.in_order(sample, f.due, times)
        rows, until = self.parts.add(keys.take(sample))[0], np.zeros(len(sample))
        streaks, results = self.edges.vectors("streaks"), (weights, hits, saved, until)
        _simulate(edges, streaks, self.open(), sample, rows, *requests, f.due, times, *results)
        self.sweep()
        suspensions = [
            Suspension(
                self._names[numbers[i]],
                math.ceil(f.due[i]),
                int(end),
                bool(edges["is_control"][numbers[i]]),
            )
            for i, end in zip(sample[until > 0], until[until > 0], strict=True)
        ]
        return metered, suspensions, [*traffic, *_by_interval(times, fetched, saved)]

    def totals(self) -> dict[str, Measured]:
        edges = self.edges.records
        edges["is_refilling"] = suspension.is_refilling(edges)
        edges["tiers_saved"] = self.shields.saved(np.ascontiguousarray(edges["key"]))
        rows = zip(*(edges[name].tolist() for name in Measured._fields), strict=True)
        return dict(zip(self._names, map(Measured._make, rows), strict=True))

    def _set_up_edges(self) -> None:
        known, edges, cache = len(self._names), self.edges.records, self._cache
        self._names += self.edges.names(slice(known, None)).tolist()
        for number, name in enumerate(self._names[known:], known):
            if edges["min_uses"][number] != cache.min_uses_of(name):
                edges["unconfirmed"][number] = edges["has_min_uses_confirmed"][number] = 0
            self.configure(number, name)
            edges["is_control"][number] = name in cache.control_edges
            edges["is_shield"][number] = name in cache.shield
            edges["is_shielded"][number] = name in self._shielded


def _by_interval(times: Floats, real: Ints, saved: Ints) -> Iterator[OriginTraffic]:
    if real.any() or saved.any():
        intervals = (times / BILLING_SECONDS).astype(np.int64)
        first = max(intervals.min(), intervals.max() - BILLED_INTERVALS)
        intervals = np.maximum(intervals - first, 0)  # older ones are no longer billed
        sums = (np.bincount(intervals, sizes).astype(np.int64) for sizes in (real, saved))
        yield OriginTraffic(int(first), *sums)


@compiled
def _count(
    edges: Rows[MeteredEdge],
    numbers: Ints,
    sizes: Ints,
    statuses: Ints,
    is_late: Flags,
    keys: Ints,
    sample: Ints,
    fetched: Ints,
) -> int:
    """Add up what the log says. List the requests that are sampled, and return their number."""
    count = 0
    for i, number in enumerate(numbers):
        edge, size, status = edges[number], sizes[i], statuses[i]
        missed = size * (status != UNSTATED and status != HIT)
        edge.requested += size
        edge.logged += size * (status != UNSTATED)
        edge.hit += size * (status == HIT)
        edge.expired += size * (status == EXPIRED)
        edge.uncacheable += size * (status == UNCACHEABLE)
        edge.late += size * (status != UNSTATED and is_late[i])
        edge.control_origin += missed * edge.is_control
        edge.lru_missed += size * (status == MISS)
        edge.lru_missed_logged += size * (status == MISS)
        fetched[i] = 0 if edge.is_shielded else missed
        if status != UNCACHEABLE and sampled.weight_of(edge, keys[i], size):
            sample[count] = i
            count += 1
    return count


@compiled
def _simulate(
    edges: Rows[MeteredEdge],
    streaks: Floats,
    parts: Entries[BaselinePart],
    sample: Ints,
    rows: Ints,
    numbers: Ints,
    sizes: Ints,
    statuses: Ints,
    is_late: Flags,
    due: Floats,
    times: Floats,
    weights: Ints,
    hits: Flags,
    saved: Ints,
    until: Floats,
) -> None:
    """Play the sample in its order, and set `until` where a suspension is announced."""
    for place, i in enumerate(sample):
        row, number, status = rows[place], numbers[i], statuses[i]
        edge, part = edges[number], parts.rows[row]
        weight = sampled.weight_of(edge, part.key, sizes[i])
        if not weight:
            continue  # the sample was thinned within this batch
        hits[i], last = part.on_disk, part.requested_at
        lead, head_start = baseline.play(
            edge, streaks[number], parts, row, sizes[i], status, times[i]
        )
        if status == UNSTATED:
            # Misses are counted, not hits: hits crowd on a few parts, which a sample may lack.
            edge.lru_missed += 0 if hits[i] else weight
        if status != EXPIRED and not is_late[i]:
            weights[i] = weight
            if status != UNSTATED:
                saved[i] = _claim(edge, lead, head_start)
                suspension.compare(edge, weight, status == HIT, hits[i], last, due[i])
        until[place] = suspension.announce(edge, due[i])


@inlined
def _claim(edge: MeteredEdge, lead: int, head_start: int) -> int:
    """Book the real cache's lead on one request. Return what that saves at the origin."""
    edge.lru_missed += lead
    edge.lru_missed_logged += lead
    edge.head_start += head_start
    lead -= head_start
    edge.control_error += lead * edge.is_control
    if edge.logged_min_uses:
        edge.unclaimed += edge.unconfirmed
    if edge.logged_min_uses or edge.has_min_uses_confirmed:
        edge.unconfirmed = 0
    if edge.logged_min_uses or edge.is_control or edge.is_shield:
        edge.unclaimed += lead
        return 0
    edge.unconfirmed += lead
    return 0 if edge.is_shielded else lead
