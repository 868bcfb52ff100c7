"""Which videos are worth a refresh: an update sent to an edge because of requests at other edges.

A refresh can only help a video that the edge holds, since a miss brings its own update. This stage
does not know what an edge holds, but it knows how many videos fit, so it skips videos that are too
rare to matter. For example, 200 videos that each get under 1/200 of 1% of the requests cannot
serve more than 1% together.

Prefetching needs more: an edge must learn of videos that nobody has requested there. So each video
is also offered once to every edge.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from operators.model.arrays import Floats, Ints
from operators.model.compiled import compiled, inlined
from operators.model.kernels import kernel
from operators.settings import CacheSettings, ModelSettings, parse_capacity
from operators.stream.record import NONE, Record, Rows
from operators.stream.requests import KeyedRequests
from operators.stream.schedule import DAY
from operators.stream.table import NamedTable
from operators.stream.updates import REFRESH, REQUEST

# One request refreshes at most this many other edges, so its cost does not grow with their number.
FAN_OUT = 4
# The share of the traffic that may go without refreshes, in units of `--refresh-growth`.
UNREFRESHED = 1 / 8


class Traffic(Record):
    """A key group's totals, which decay exponentially over a day."""

    at: float = 0.0
    requests: float = 0.0
    bytes: float = 0.0


class DemandThreshold(NamedTuple):
    """The least demand for which a video is refreshed. The default lets every video pass."""

    share: float = 0.0  # of all traffic, expressed as a multiple of one key group's
    max_videos: int = 1  # the largest capacity of any edge, in videos and in bytes
    max_bytes: int = 0
    default_size: int = 1
    saves_bytes: bool = False

    @classmethod
    def of(cls, model: ModelSettings, cache: CacheSettings) -> Self:
        # Prefetching also ranks videos that are not held, and under --parts any number may fit.
        if cache.prefetch_budget or cache.parts:
            return cls()
        capacities = [*map(parse_capacity, (cache.capacity, *cache.edge_capacity.values()))]
        return cls(
            share=UNREFRESHED * model.refresh_growth * model.key_groups,
            max_videos=max(amount * (not in_bytes) for amount, in_bytes in capacities),
            max_bytes=max(amount * in_bytes for amount, in_bytes in capacities),
            default_size=cache.default_bytes,
            saves_bytes=cache.saves_bytes,
        )


@inlined
def count_request(
    traffic: Rows[Traffic], threshold: DemandThreshold, size: int, now: float
) -> None:
    total = traffic[0]
    decay, total.at = kernel(1 / DAY, now - total.at), now
    total.requests = total.requests * decay + 1
    total.bytes = total.bytes * decay + (size or threshold.default_size)


@inlined
def is_in_demand(
    traffic: Rows[Traffic], threshold: DemandThreshold, size: int, phi: Floats, rates: Floats
) -> bool:
    """True if a video's demand at all edges together reaches the threshold.

    Its request rate is the mean of the estimates that the scales of Φ give. The request that has
    just arrived counts as one per day, or the fastest scale would make every video look popular.
    """
    per_hour, size = 0.0, size or threshold.default_size
    for k in range(len(rates)):
        per_hour += max(phi[k] - 1, 0.0) * rates[k] / len(rates)
    own = (24 * per_hour + 1) * (size if threshold.saves_bytes else 1)
    total = traffic[0].bytes if threshold.saves_bytes else traffic[0].requests
    return own * max(threshold.max_videos, threshold.max_bytes / size) >= threshold.share * total


def with_offers(
    requests: KeyedRequests, kinds: Ints, videos: NamedTable, edges: NamedTable
) -> tuple[KeyedRequests, Ints]:
    """Insert, after each request, REFRESH events that offer its video to up to `FAN_OUT` edges.

    Return the events and their kinds.
    """
    known_edges = len(edges)
    edge_rows, _ = edges.add_named(requests.edge_key, requests.edge)
    video_rows, _ = videos.add_named(requests.video_key, requests.video)
    source, edge = np.empty((2, len(requests) * (1 + FAN_OUT)), np.int64)
    count = _plan_offers(
        videos.field("introduced"), video_rows, edge_rows, kinds, known_edges, source, edge
    )
    source, added = source[:count], edge[:count] != NONE
    edge = np.where(added, edge[:count], edge_rows[source])
    events = replace(requests[source], edge_key=edges.records["key"][edge], edge=edges.names(edge))
    return events, np.where(added, np.int8(REFRESH), kinds[source])


@compiled
def _plan_offers(
    introduced: Ints,
    videos: Ints,
    edges: Ints,
    kinds: Ints,
    known_edges: int,
    source: Ints,
    edge: Ints,
) -> int:
    """Write each event's row in the input, and its edge if it is an offer. Return their count."""
    count = 0
    for i, video in enumerate(videos):
        known_edges = max(known_edges, edges[i] + 1)
        source[count], edge[count] = i, NONE
        count += 1
        for _ in range(min(FAN_OUT, known_edges - introduced[video]) if kinds[i] == REQUEST else 0):
            source[count], edge[count] = i, introduced[video]
            introduced[video] += 1
            count += 1
    return count
