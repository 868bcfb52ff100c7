"""Plain nginx in bounded memory, simulated on a sample of the parts.

This is spatial sampling, as in SHARDS (Waldspurger et al., FAST 2015). A hash of its key decides
whether a part is in the sample, so either all of its requests are simulated or none. A part that
stands for n parts has n times its size as its weight, both on the disk and in the counts. The
simulation is exact until the cache has `MAX_PARTS` files, or `MAX_KEYS` keys that wait for their
`min_uses`, and the sample is thinned whenever it does.
"""

from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import USED, Disk, Entries, Entry, no_links
from operators.model.arrays import Flags, Ints
from operators.model.compiled import compiled, inlined
from operators.stream.linked_lists import AFTER
from operators.stream.record import NONE, Named, Rows
from operators.stream.snapshots import Persistent
from operators.stream.table import NamedTable, Table, renumber
from operators.stream.updates import Fetches

MAX_PARTS, MAX_KEYS = 16_384, 49_152
THINNING = 1.25
# Large parts are sampled more often, so that none is scaled up beyond this share of the disk.
# Too many keys raise the share. Once it is at its limit, the oldest entry makes way for a new key,
# as it does in a full keys_zone.
FIRST_SHARE, LAST_SHARE = 1 / 4096, 1 / 256

_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@dataclass(frozen=True)
class MeteredFetches(Fetches):
    """Fetches, with how plain nginx fared. That does not depend on the logged hits and misses."""

    # The bytes that a fetch stands for; 0 if it is not sampled, or is expired, uncacheable or late.
    baseline_weight: Ints
    baseline_hit: Flags


class SampledDisk(Disk, Named):
    stride: float = 1.0  # one part in this many is sampled
    max_share: float = FIRST_SHARE
    salt: int = 0  # a part's key less this is hashed, so that several disks can sample alike
    entries: int = 0  # files
    bare_keys: int = 0
    has_evicted: bool = False


class SampledPart(Entry):
    """Its `size` is its weight."""

    own_size: int = 0
    requested_at: float = 0.0


P = TypeVar("P", bound=SampledPart)


class SampledDisks(Persistent, Generic[P]):
    """The tables of several simulated caches."""

    STORED: ClassVar[tuple[str, ...]] = ("edges", "parts")

    def __init__(self, edges: NamedTable[SampledDisk], part: type[P]) -> None:
        self.edges, self.parts = edges, Table(part, links=no_links(1))

    def open(self) -> Entries[P]:
        return Entries(self.parts.records, self.parts.vectors("links"))

    def sweep(self) -> None:
        """Drop the rows of forgotten parts, if they are many."""
        edges, parts = self.edges.records, self.parts.records
        if len(parts) > 2 * (edges["entries"] + edges["bare_keys"]).sum() + MAX_PARTS:
            new_rows = self.parts.keep(parts["on_disk"] | (parts["uses"] > 0))
            for links in (self.parts.vectors("links"), edges["least_recent"]):
                renumber(links, new_rows)


@inlined
def weight_of(cache: SampledDisk, key: int, size: int) -> int:
    """Return the bytes that a part stands for, or 0 if it is not in the sample."""
    if cache.stride == 1 or not size:
        return size
    scale = max(min(cache.stride, cache.capacity * cache.max_share / size), 1.0)
    return int(size * scale) if _uniform(key - cache.salt) * scale < 1 else 0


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
        cache.bare_keys -= part.uses > 0
        is_stored = disk.miss(cache, parts, row, weight_of(cache, part.key, size), False)
        cache.entries += is_stored
        cache.bare_keys += not is_stored
    _evict(cache, parts)
    while cache.entries > MAX_PARTS or cache.bare_keys > MAX_KEYS:
        if cache.entries <= MAX_PARTS and cache.max_share >= LAST_SHARE:
            _drop(cache, parts, cache.least_recent)
            continue
        thin(cache, parts, cache.stride * THINNING, cache.max_share)
        if cache.bare_keys > 0.9 * MAX_KEYS:  # the share kept them in the sample
            thin(cache, parts, cache.stride, cache.max_share * THINNING)


@inlined
def thin(cache: SampledDisk, parts: Entries[SampledPart], stride: float, max_share: float) -> None:
    """Weigh the parts again, and drop those that have left the sample."""
    cache.stride, cache.max_share, row = stride, max_share, cache.least_recent
    for _ in range(cache.entries + cache.bare_keys):
        part, later = parts.rows[row], parts.links[row, USED, AFTER]
        weight = weight_of(cache, part.key, part.own_size)
        if not weight:
            _drop(cache, parts, row)
        elif part.on_disk:
            disk.resize(cache, part, weight)
        row = later
    _evict(cache, parts)


@compiled
def configure(
    caches: Rows[SampledDisk], number: int, parts: Entries[SampledPart], capacity: int, uses: int
) -> None:
    """Take up a capacity and a min_uses, keeping what is stored, as nginx does at a reload."""
    cache = caches[number]
    cache.has_evicted &= capacity <= cache.capacity
    cache.capacity, cache.min_uses = capacity, uses
    thin(cache, parts, cache.stride, cache.max_share)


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
    cache.entries -= parts.rows[row].on_disk
    cache.bare_keys -= not parts.rows[row].on_disk
    disk.drop(cache, parts, row)


@inlined
def _uniform(key: int) -> float:
    """Hash a key to [0, 1) with SplitMix64's finaliser, as numbered parts have consecutive keys."""
    bits = np.uint64(key)
    bits = (bits ^ bits >> np.uint64(30)) * _MIX_1
    bits = (bits ^ bits >> np.uint64(27)) * _MIX_2
    return np.int64(bits >> np.uint64(11)) / 2.0**53
