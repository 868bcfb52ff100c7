"""What plain nginx on both tiers would fetch from the origin.

Plain edges would send their shield other misses than the real ones do. So the shield's key group
gets a copy of its edges' fetches, plays them through baselines of its own, and passes their misses
on to one more: the *chained* shield. All these sample the same parts, and the chained shield's
sample is kept within that of each edge.
"""

from dataclasses import dataclass, replace

import numpy as np

from operators.edges.cache_model import sampled
from operators.edges.cache_model.disk import Entries
from operators.edges.output import baseline
from operators.edges.output.baseline import Baseline, BaselinePart, Baselines
from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled
from operators.records import EXPIRED, HIT, MISS, UNCACHEABLE
from operators.settings import CacheSettings
from operators.stream.key_groups import KeyGroupBatch
from operators.stream.names import Names
from operators.stream.record import Rows
from operators.stream.table import pair_keys
from operators.stream.updates import Fetches

DOUBT_SECONDS = 600.0  # for how long nothing is claimed after a request under a wrong min_uses


@dataclass(frozen=True)
class TierFetches(Fetches):
    """Copies of the fetches at a shield and at its edges. `edge_key` is the shield's."""

    STORED_AS = "TierFetches"

    logged_by: Ints  # the key of the cache that had the request


_NONE = TierFetches(**vars(Fetches.none()), logged_by=np.empty(0, np.int64))


class TierCache(Baseline):
    """The baseline of one of the logs, or the chained shield."""

    chained: int = 0  # the row of the chained shield
    is_shields_log: bool = False
    saved: int = 0  # for a log, the chained shield's when the log last confirmed its min_uses
    # Only for the chained shield:
    doubted_until: float = -np.inf
    began_warm: bool = False


def with_tier_fetches(batch: KeyGroupBatch, cache: CacheSettings) -> KeyGroupBatch:
    """Add `TierFetches` to a batch of updates, fetches and pins."""
    fetches, shields = batch.rows[1], cache.shields
    if not shields:
        return replace(batch, rows=(*batch.rows, _NONE))
    pairs = [(name, edge) for name, edges in shields.items() for edge in (name, *edges)]
    shield_keys, keys = (Names.of([pair[n] for pair in pairs]).keys() for n in (0, 1))
    own = fetches[np.isin(fetches.edge_key, keys)]
    order = keys.argsort()
    columns = vars(own) | {
        "edge_key": shield_keys[order[keys.searchsorted(own.edge_key, sorter=order)]],
        "logged_by": own.edge_key,
        "rendition": Names.blank(len(own)),
    }
    return replace(batch, rows=(*batch.rows, TierFetches(**columns)))


class ShieldMeter(Baselines):
    """Measures one key group's shields."""

    def __init__(self, cache: CacheSettings) -> None:
        super().__init__(TierCache, cache)
        self._shields = cache.shields
        self._name_of = {int(Names.of([name]).keys()[0]): name for name in self._shields}
        self._is_set_up: set[int] = set()

    def advance(self, fetches: TierFetches) -> tuple[Floats, Ints]:
        """Count whole seconds of fetches. Return when origin bytes were saved, and how many."""
        for key in {*np.unique(fetches.edge_key).tolist()} - self._is_set_up:
            self._set_up(key)
        f, caches = fetches, self.edges.records
        numbers = self.edges.find(pair_keys(f.logged_by, f.edge_key))
        keys, sizes = pair_keys(f.part, f.video_key), self.sizes_of(f)
        times, _ = baseline.own_times(f)
        sample: Ints = np.empty(len(f), np.int64)
        sample = sample[: _sample(caches, numbers, keys, sizes, f.cache_status, sample)]
        sample = baseline.in_order(sample, f.due, times)
        numbers, keys, times = numbers.take(sample), keys.take(sample), times.take(sample)
        rows, _ = self.parts.add(keys + caches["salt"][numbers])
        chained_rows, _ = self.parts.add(keys + caches["salt"][caches["chained"][numbers]])
        requests = numbers, rows, chained_rows, sizes.take(sample), f.cache_status.take(sample)
        saved = np.zeros(len(sample), np.int64)
        _simulate(caches, self.edges.vectors("streaks"), self.open(), *requests, times, saved)
        self.sweep()
        return times, saved

    def saved(self, shield_keys: Ints) -> Ints:
        """Return the origin bytes saved behind each of these caches: 0 unless it is a shield."""
        return np.append(self.edges.records["saved"], 0)[self.edges.find(shield_keys)]

    def _set_up(self, key: int) -> None:
        """Add or configure a shield's rows. That of the chained shield has the shield's own key."""
        self._is_set_up.add(key)
        if (shield := self._name_of.get(key)) is None:
            return  # its rows were waiting at a restart that dropped it
        logs = [shield, *self._shields[shield]]
        keys = np.append(key, pair_keys(Names.of(logs).keys(), np.full(len(logs), key)))
        numbers, new = self.edges.add_named(keys, Names.of([shield, *logs]))
        caches = self.edges.records
        caches["saved"][numbers[new]] = caches["saved"][numbers[0]]
        caches["salt"][numbers] = pair_keys(np.zeros_like(keys), keys)
        caches["chained"][numbers], caches["is_shields_log"][numbers[1]] = numbers[0], True
        for number, name in zip(numbers.tolist(), [shield, *logs], strict=True):
            self.configure(number, name)
        is_driven = not {*logs} <= {*self._cache.control_edges}
        caches["doubted_until"][numbers[0]] = -np.inf if is_driven else np.inf


@compiled
def _sample(
    caches: Rows[TierCache], numbers: Ints, keys: Ints, sizes: Ints, statuses: Ints, sample: Ints
) -> int:
    """List the requests that are sampled, and return their number."""
    count = 0
    for i, number in enumerate(numbers):
        if number >= 0 and statuses[i] != UNCACHEABLE:
            cache = caches[number]
            sample[count] = i
            count += sampled.weight_of(cache, keys[i] + cache.salt, sizes[i]) > 0
    return count


@compiled
def _simulate(
    caches: Rows[TierCache],
    streaks: Floats,
    parts: Entries[BaselinePart],
    numbers: Ints,
    rows: Ints,
    chained_rows: Ints,
    sizes: Ints,
    statuses: Ints,
    times: Floats,
    saved: Ints,
) -> None:
    """The saving is the chained shield's misses less the real shield's, on the same sample."""
    for i, row in enumerate(rows):
        cache, part, status, now = caches[numbers[i]], parts.rows[row], statuses[i], times[i]
        shield, chained_part = caches[cache.chained], parts.rows[chained_rows[i]]
        if not sampled.weight_of(cache, part.key, sizes[i]):
            continue
        share = cache.max_share * cache.capacity / shield.capacity
        if cache.stride > shield.stride or (cache.stride > 1 and share > shield.max_share):
            stride, share = max(cache.stride, shield.stride), max(share, shield.max_share)
            sampled.thin(shield, parts, stride, share)
        is_miss = not part.on_disk or status == EXPIRED
        _, head_start = baseline.play(cache, streaks[numbers[i]], parts, row, sizes[i], status, now)
        if cache.logged_min_uses:
            shield.doubted_until = max(shield.doubted_until, now + DOUBT_SECONDS)
            shield.saved = min(shield.saved, cache.saved)
        elif cache.has_min_uses_confirmed:
            cache.saved = shield.saved

        weight, lead = sampled.weight_of(shield, chained_part.key, sizes[i]), 0
        if cache.is_shields_log:
            shield.began_warm, lead = baseline.is_warm(cache), -weight * (status == MISS)
        elif weight and is_miss and not (status == HIT and head_start):
            lead = weight * (not chained_part.on_disk)
            sampled.request(shield, parts, chained_rows[i], sizes[i], now)
        if now > shield.doubted_until and (shield.has_evicted or not shield.began_warm):
            saved[i] = lead
            shield.saved += lead
