"""Plain nginx in plain Python, and the meter on its statuses."""

import pickle
from collections import OrderedDict

import numpy as np

from operators.edges.output.savings import Meter
from operators.records import UNSTATED
from operators.settings import CacheSettings
from operators.stream.names import Names
from operators.stream.updates import Fetches
from tests.support.streams import START


def popular(count, catalogue):
    return (np.random.default_rng(0).random(count) ** 3 * catalogue).astype(int)


def nginx_hits(parts, capacity, sizes=100, min_uses=1, stores_at_once=(), emptied_at=None):
    keys, used, hits = OrderedDict(), 0, []  # each key's uses, and the size of its file
    sizes = np.broadcast_to(sizes, len(parts)).tolist()
    for i, (part, size) in enumerate(zip(parts.tolist(), sizes, strict=True)):
        if i == emptied_at:
            keys, used = OrderedDict(), 0
        uses, stored = keys.pop(part, (0, 0))
        hits.append(stored > 0)
        if size > capacity:
            continue
        if not stored and (uses + 1 >= min_uses or part in stores_at_once):
            stored, used = size, used + size
        keys[part] = uses + 1, stored
        while used > capacity:
            used -= keys.popitem(last=False)[1][1]
    return np.array(hits)


def fetches(parts, size=100, status=UNSTATED, per_second=5, edge="A"):
    parts = np.asarray(parts, np.int64)
    names, numbers = np.unique(np.broadcast_to(edge, parts.shape), return_inverse=True)
    return Fetches.with_defaults(
        due=START + np.arange(len(parts)) // per_second,
        video_key=parts // 50,
        edge_key=Names.of(names.tolist()).keys()[numbers],
        part=parts % 50 + 1,
        size=np.broadcast_to(size, parts.shape).astype(np.int64),
        cache_status=np.broadcast_to(status, parts.shape).astype(np.int8),
    )


def meter_of(capacity, resumed=None, edges="A", **settings):
    meter = Meter(CacheSettings(capacity=f"{capacity}B", parts=True, **settings))
    if resumed:
        meter.restore(pickle.loads(pickle.dumps(resumed.snapshot())))
    names = Names.of(list(edges))
    meter.add_edges(names.keys(), names)
    return meter
