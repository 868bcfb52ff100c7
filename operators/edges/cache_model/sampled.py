"""Plain nginx in bounded memory, simulated on a sample of the parts.

This is spatial sampling, as in SHARDS (Waldspurger et al., FAST 2015). A hash of its key decides
whether a part is in the sample, so either all of its requests are simulated or none. A part that
stands for n parts has n times its size as its weight, both on the disk and in the counts. The
simulation is exact until the cache has `MAX_PARTS`, and the sample is thinned whenever it does.
"""

import numpy as np

from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import USED, Disk, Entries, Entry
from operators.model.compiled import compiled, inlined
from operators.stream.linked_lists import AFTER
from operators.stream.record import (
    NONE,
    Rows,
)

MAX_PARTS = 16_384
THINNING = 1.25
# Large parts are sampled more often, so that none is scaled up beyond this share of the disk.
MAX_SHARE = 1 / 4096

_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class SampledDisk(Disk):
    stride: float = 1.0  # one part in this many is sampled
    entries: int = 0
    has_evicted: bool = False


class SampledPart(Entry):
    """Its `size` is its weight."""

    own_size: int = 0
    requested_at: float = 0.0


@inlined
def weight_of(cache: SampledDisk, key: int, size: int) -> int:
    """Return the bytes that a part stands for, or 0 if it is not in the sample."""
    if cache.stride == 1 or not size:
        return size
    scale = max(min(cache.stride, cache.capacity * MAX_SHARE / size), 1.0)
    return int(size * scale) if _uniform(key) * scale < 1 else 0


@inlined
def request(
    cache: SampledDisk, parts: Entries[SampledPart], row: int, size: int, now: float
) -> None:
    """Make a sampled part the most recently used, and evict until all fits."""
    part = parts.rows[row]
    if size > cache.capacity:
        return
    part.requested_at = now
    if part.on_disk:
        part.own_size = max(size, part.own_size)  # an aborted response is smaller than its part
        disk.resize(cache, part, weight_of(cache, part.key, part.own_size))
        disk.touch(cache, parts, row)
    else:
        part.own_size = size
        disk.store(cache, parts, row, weight_of(cache, part.key, size))
        cache.entries += 1
    _evict(cache, parts)
    while cache.entries > MAX_PARTS:
        cache.stride *= THINNING
        _resample(cache, parts)


@compiled
def resize(
    caches: Rows[SampledDisk], number: int, parts: Entries[SampledPart], capacity: int
) -> None:
    cache = caches[number]
    cache.has_evicted &= capacity <= cache.capacity
    cache.capacity = capacity
    _resample(cache, parts)


@inlined
def _resample(cache: SampledDisk, parts: Entries[SampledPart]) -> None:
    """Weigh the parts again, and drop those that have left the sample."""
    row = cache.least_recent
    for _ in range(cache.entries):
        part, later = parts.rows[row], parts.links[row, USED, AFTER]
        weight = weight_of(cache, part.key, part.own_size)
        if weight:
            disk.resize(cache, part, weight)
        else:
            _drop(cache, parts, row)
        row = later
    _evict(cache, parts)


@inlined
def _evict(cache: SampledDisk, parts: Entries[SampledPart]) -> None:
    while True:
        row = disk.next_victim(cache, parts, float(cache.capacity), 0.0)
        if row == NONE:
            break
        cache.has_evicted = True
        _drop(cache, parts, row)


@inlined
def _drop(cache: SampledDisk, parts: Entries[SampledPart], row: int) -> None:
    disk.drop(cache, parts, row)
    cache.entries -= 1


@inlined
def _uniform(key: int) -> float:
    """Hash a key to [0, 1) with SplitMix64's finaliser, as numbered parts have consecutive keys."""
    bits = np.uint64(key)
    bits = (bits ^ bits >> np.uint64(30)) * _MIX_1
    bits = (bits ^ bits >> np.uint64(27)) * _MIX_2
    return np.int64(bits >> np.uint64(11)) / 2.0**53
