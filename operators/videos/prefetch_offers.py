"""Telling edges of videos that they have never been asked for, so that they can prefetch them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from operators.model.arrays import Ints
from operators.model.compiled import compiled
from operators.stream.names import Names
from operators.stream.requests import KeyedRequests
from operators.stream.snapshots import Stored
from operators.stream.table import NONE, Table
from operators.stream.updates import REFRESH, REQUEST
from operators.videos.excitation import FAN_OUT, Videos


class _NoColumns(NamedTuple):
    pass


class Introducer(Stored):
    """Each request introduces its video to a few more of the edges that the key group has seen."""

    STORED = ("edges",)

    def __init__(self) -> None:
        self.edges = Table(_NoColumns())

    def extend(
        self, requests: KeyedRequests, kinds: Ints, videos: Table[Videos]
    ) -> tuple[KeyedRequests, Ints]:
        """Return the events and their kinds, with each request's introductions after it."""
        seen = len(self.edges)
        edge_rows = self.edges.rows(requests.edge_key, requests.edge.texts())
        video_rows = videos.rows(requests.video_key, requests.video.texts())
        source, edge = np.empty((2, len(requests) * (1 + FAN_OUT)), np.int64)
        count = _plan(videos.columns.introduced, video_rows, edge_rows, kinds, seen, source, edge)
        source, added = source[:count], edge[:count] != NONE
        edge = np.where(added, edge[:count], edge_rows[source])
        events = replace(
            requests[source], edge_key=self.edges.keys[edge], edge=Names.of(self.edges.names[edge])
        )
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
