"""Plain nginx with `proxy_cache_min_uses`: the model of a driven cache, with no agent."""

from functools import partial

import numpy as np

from operators.edges.cache_model import disk
from operators.edges.cache_model.disk import Disk, Entries, Entry, no_links
from operators.model.arrays import Flags, Ints
from operators.model.compiled import compiled
from operators.settings import Capacity
from operators.stream.record import Rows
from pipeline.evaluation.edge_trace import EdgeTrace
from pipeline.evaluation.outcome import Outcome, PolicyOptions, Simulate


def nginx(edge: EdgeTrace, options: PolicyOptions) -> Simulate:
    return partial(play_plain, edge, min_uses=options.min_uses)


def play_plain(edge: EdgeTrace, capacity: Capacity, min_uses: int) -> Outcome:
    hit, written = np.zeros((2, len(edge)), np.bool_)
    disks = Disk.array(1, capacity=capacity.amount, min_uses=min_uses)
    entries = Entries(Entry.array(edge.items), no_links(1)[None].repeat(edge.items, axis=0))
    _play(edge.item, edge.space(capacity), disks, entries, hit, written)
    return Outcome.on_demand(edge, hit, written)


@compiled
def _play(
    item: Ints, space: Ints, disks: Rows[Disk], entries: Entries[Entry], hit: Flags, written: Flags
) -> None:
    cache = disks[0]
    for row in range(len(item)):
        hit[row] = entries.rows[item[row]].on_disk
        if hit[row]:
            disk.touch(cache, entries, item[row])
        elif space[row] <= cache.capacity:
            written[row] = disk.miss(cache, entries, item[row], space[row], False)
            disk.make_room(cache, entries, cache.capacity, 0.0)
