"""Telling edges of videos that they have never been asked for, so that they can prefetch them."""

from dataclasses import replace

import numpy as np

from operators.model.arrays import Ints
from operators.model.compiled import compiled
from operators.stream.requests import KeyedRequests
from operators.stream.table import NONE, NamedTable
from operators.stream.updates import REFRESH, REQUEST
from operators.videos.excitation import FAN_OUT


def with_offers(
    requests: KeyedRequests, kinds: Ints, videos: NamedTable, edges: NamedTable
) -> tuple[KeyedRequests, Ints]:
    """Return the events and their kinds, with offers of its video to a few edges after each."""
    seen = len(edges)
    edge_rows, _ = edges.add_named(requests.edge_key, requests.edge)
    video_rows, _ = videos.add_named(requests.video_key, requests.video)
    source, edge = np.empty((2, len(requests) * (1 + FAN_OUT)), np.int64)
    count = _plan(videos.field("introduced"), video_rows, edge_rows, kinds, seen, source, edge)
    source, added = source[:count], edge[:count] != NONE
    edge = np.where(added, edge[:count], edge_rows[source])
    events = replace(requests[source], edge_key=edges.records["key"][edge], edge=edges.names(edge))
    return events, np.where(added, np.int8(REFRESH), kinds[source])


@compiled
def _plan(
    introduced: Ints, videos: Ints, edges: Ints, kinds: Ints, seen: int, source: Ints, edge: Ints
) -> int:
    count = 0
    for i, video in enumerate(videos):
        seen = max(seen, edges[i] + 1)
        source[count], edge[count] = i, NONE
        count += 1
        for _ in range(min(FAN_OUT, seen - introduced[video]) if kinds[i] == REQUEST else 0):
            source[count], edge[count] = i, introduced[video]
            introduced[video] += 1
            count += 1
    return count
